"""Kernel MANDy on a support that grows by the samples which the model so far gets most wrong."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import default_rng
from scipy import special

from ttlearn.basis import Kernel
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.progress import progress_bar, report_round
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.splits import split, units_of
from ttlearn.runtime.stream import Stream
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.runtime.workers import WorkerPool, start_pool
from ttlearn.solvers.kernel.greedy_scan import BLOCK_VALUES, Scanner, Share, margins
from ttlearn.solvers.kernel.growing_factor import GrowingFactor, factor_bytes
from ttlearn.solvers.kernel.nystrom import least_squares_on, nystrom_bytes
from ttlearn.solvers.kernel.prepared import Prepared, kernel_scores
from ttlearn.solvers.report import Solution, SolverReport

log = logging.getLogger(__name__)

PANEL = 1024
SLICE = 12  # panels' worth of samples, at least, are scored for each panel that is added
ROUNDS = 16  # that one pass over a long stream takes, unless max_support says
LEAST_HELD_FROM = 256
MOST_HELD_OUT = 3000
GROWTH = 1.15  # of the support, over which the held-out error must fall by tol
FEW_MISTAKES = 0.1  # a lower error rate counts as this, since users judge in percentage points
SOFT_MARGIN = 0.1  # over which a sample passes from right to wrong in the smoothed error rate
FLOORS = {4: 1e-4, 8: 1e-10}  # the least ridge by item size, times k(x, x)
LEAST_EXPECTED = 4  # rows of a class in the first panel; a rarer class is put there
CLASS_SEEDS = 16  # rows of it, at most
MOST_REFIT_FLOPS = 1e12


@dataclass(frozen=True)
class Settings:
    ridge: float
    tol: float
    max_support: int | None
    classes: bool


class _Support:
    """The samples that the model keeps, with the Cholesky factor of their Gram matrix."""

    def __init__(self, kernel: Kernel, dtype: np.dtype, ridge: float, heaviest: float) -> None:
        self.kernel = kernel
        self.dtype = dtype
        self.ridge = ridge
        self.heaviest = heaviest
        self.panels: list[Prepared] = []
        self.factor = GrowingFactor(dtype)
        self.seen: set[int] = set()

    def __len__(self) -> int:
        return sum(map(len, self.panels))

    def unseen(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Mark the rows that repeat no earlier sample, and remember them for the next call."""
        new = np.zeros(len(X), bool)
        for k, key in enumerate(map(hash, map(bytes, np.hstack([X, Y]) + 0.0))):
            new[k] = key not in self.seen
            self.seen.add(key)
        return new

    def add(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Add samples to the support, and return the dual weights of the whole support."""
        new = Prepared(self.kernel, X, self.dtype)
        top = 0
        earlier = np.empty((len(self), len(new)), self.dtype)
        for panel in self.panels:
            panel.cross(new, earlier[top : top + len(panel)])
            top += len(panel)
        corner = new.cross(new)
        floor = FLOORS[self.dtype.itemsize] * np.where(corner.diagonal() > 0, corner.diagonal(), 1)
        self.factor.extend(
            earlier, corner, np.maximum(self.ridge, floor * self.heaviest) / weights, Y
        )
        self.panels.append(new)
        return self.factor.solve()


def _fetch(pool: WorkerPool, indices: np.ndarray) -> np.ndarray:
    """Collect the features of the samples with these indices from the workers, in that order."""
    found, parts = zip(*(pair for pair in pool.ask("fetch", indices) if len(pair[0])), strict=True)
    fetched = np.concatenate(found)
    order = np.argsort(fetched)
    return np.concatenate(parts)[order[np.searchsorted(fetched[order], indices)]]


def _error(outputs: np.ndarray, Y: np.ndarray, weights: np.ndarray, classes: bool) -> float:
    """Return the mean squared error or, for classes, a smoothed error rate.

    The smoothed rate changes much more steadily than the count of mistakes does.
    """
    if classes:
        return float(np.average(special.expit(-margins(outputs, Y) / SOFT_MARGIN), weights=weights))
    return float(np.average(np.sum((outputs - Y) ** 2, axis=1), weights=weights))


def _most_support(budget: int, width: int, panel: int, itemsize: int, block: int) -> int:
    """Return the largest support, in whole panels, that fits in ``budget`` bytes."""

    def needed(size: int) -> int:
        features = width * (8 + 8 * itemsize + 8) * (size + block + MOST_HELD_OUT)
        return factor_bytes(size, panel, itemsize) + features + 4 * panel**2 * itemsize

    require_memory(needed(panel), budget, "solver='greedy'", "Raise the limit.")
    size = panel
    while needed(size + panel) <= budget:
        size += panel
    return size


def _class_seeds(Y: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
    """Return the rows of the classes that a random first panel of ``most`` might miss.

    A class with no sample in the support looks mislabelled, and so would never be chosen.
    """
    counted = np.flatnonzero(weights)
    labels = Y[counted].argmax(axis=1)
    counts = np.bincount(labels)
    rare = np.flatnonzero((counts > 0) & (counts * most < LEAST_EXPECTED * len(counted)))
    each = int(np.clip(most // (2 * max(len(rare), 1)), 1, CLASS_SEEDS))
    seeds = [counted[labels == label][some_rows(counts[label], each)] for label in rare]
    return np.concatenate([counted[:0], *seeds])[:most]


def _held_out(stream: Stream, Y: np.ndarray, weights: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the rows whose error decides when to stop. Small data sets have none."""
    counted = np.setdiff1d(np.flatnonzero(weights), seeds, assume_unique=True)
    count = min(len(counted) // 10, MOST_HELD_OUT) if len(counted) >= LEAST_HELD_FROM else 0
    if not count:
        return counted[:0]
    units = units_of(stream.X, Y)
    counted = counted[~np.isin(units[counted], units[seeds])]
    if not len(counted):
        return counted
    parts = split(
        pd.factorize(units[counted])[0], [count, max(len(counted) - count, 1)], default_rng(0)
    )
    return counted[parts == 0]


@dataclass(frozen=True)
class _Plan:
    dtype: np.dtype
    wanted: int  # the most support that was asked for
    affordable: int  # and that fits in memory
    panel: int  # samples added per round
    stretch: int  # samples scanned per round
    block: int  # samples scored at a time


def _plan(kernel: Kernel, total: int, width: int, settings: Settings, budget: int) -> _Plan:
    single = kernel.unit_diagonal and (settings.classes or settings.ridge >= 10 * FLOORS[4])
    dtype = np.dtype(np.float32 if single else np.float64)
    wanted = min(settings.max_support or total, total)
    panel = wanted
    if total >= LEAST_HELD_FROM:
        panel = int(np.clip(wanted // 512 * 64, min(64, wanted), PANEL))
    block = max(panel, min(SLICE * PANEL, total, BLOCK_VALUES // width, budget // (400 * width)))
    affordable = _most_support(budget, width, panel, dtype.itemsize, block)
    rounds = max(1, wanted // panel - 1) if settings.max_support else ROUNDS
    stretch = min(total, max(SLICE * panel, -(-total // rounds)))
    return _Plan(dtype, wanted, affordable, panel, stretch, block)


def _reason_to_stop(
    history: list[tuple[int, float]], plan: _Plan, settings: Settings, total: int
) -> str:
    """Return why the support should stop growing, or "" if it should go on.

    ``history`` holds each size of the support so far, with the least held-out error up to it.
    """
    size, error = history[-1]
    if size >= plan.wanted:
        return "max_support was reached" if size < total else "every sample is in the support"
    earlier = [
        found
        for earlier_size, found in history
        if GROWTH * earlier_size <= size >= earlier_size + 2 * plan.panel
    ]
    reference = max(error, FEW_MISTAKES) if settings.classes else error
    if settings.tol and earlier and earlier[-1] - error <= settings.tol * reference:
        return "the held-out error stopped falling"
    return "memory_limit allows no more" if size + plan.panel > plan.affordable else ""


def _most_needed(pool: WorkerPool, start: int, stop: int, model: tuple, count: int) -> tuple:
    """Return the indices of the ``count`` most needed samples, and the number that were scored."""
    with one_blas_thread():
        found, needs, scored = zip(*pool.ask("scan", start, stop, *model, count), strict=True)
    indices = np.concatenate(found)
    return indices[np.lexsort((indices, -np.concatenate(needs)))[:count]], sum(scored)


def solve_greedy(
    kernel: Kernel,
    stream: Stream,
    Y: np.ndarray,
    offset: np.ndarray,
    sample_weights: np.ndarray | None,
    settings: Settings,
    budget: int,
) -> Solution:
    """Fit Y - offset on a support that grows one panel at a time.

    Y and the weights have one entry for each row of the stream, which all copies of that row share.
    """
    rows = len(Y)
    total = len(stream)
    classes = settings.classes
    given = np.ones(rows) if sample_weights is None else sample_weights
    # Each output near 1, so that all count alike and stay within float32.
    units = np.ones(1) if classes else np.ldexp(1.0, np.frexp(np.abs(Y - offset).max(axis=0))[1])
    if not classes:
        Y = Y / units
        offset = offset / units
    width = stream.samples(np.flatnonzero(given)[:1], np.zeros(1, int)).shape[1]
    plan = _plan(kernel, total, width, settings, budget - Y.nbytes)
    seeds = _class_seeds(Y, given, plan.panel) if classes else np.zeros(0, np.int64)
    held = _held_out(stream, Y, given, seeds)
    weights = given.copy()
    weights[held] = 0

    def worker_arguments(k: int, count: int) -> tuple:
        of_worker = slice(k * rows // count, (k + 1) * rows // count)
        share = Share(stream.part(range(rows)[of_worker]), Y[of_worker], weights[of_worker], rows)
        return share, kernel, plan.dtype, classes, plan.block * count

    pool = start_pool(Scanner, worker_arguments)
    support = _Support(kernel, plan.dtype, settings.ridge, weights.max())
    validation = Prepared(kernel, _fetch(pool, held), plan.dtype) if len(held) else None
    history: list[tuple[int, float]] = []
    duals = None
    position = 0
    scanned = 0
    idle = 0  # samples scanned since one was last chosen
    least_error = np.nan
    reason = ""
    with progress_bar("Greedy support", min(plan.wanted, plan.affordable)) as bar:
        while not reason:
            room = min(plan.panel, plan.wanted - len(support))
            span = plan.stretch if len(support) else min(total, 3 * plan.panel)
            chosen, scored = _most_needed(pool, position, position + span, (duals, offset), room)
            if not position:
                chosen = np.concatenate([seeds, chosen[~np.isin(chosen, seeds)]])[:room]
            position += span
            scanned += scored
            idle += span
            if not len(chosen):
                reason = "every distinct sample is in the support" if idle >= total else ""
                continue
            X = _fetch(pool, chosen)
            idle = 0
            new = support.unseen(X, Y[chosen % rows])
            pool.tell("add_support", chosen, X[new])
            if not new.any():
                continue
            kept = chosen[new] % rows
            duals = support.add(X[new], Y[kept] - offset, weights[kept])
            outputs = validation.scores(support.panels, duals) + offset if validation else Y[:0]
            error = _error(outputs, Y[held], given[held], classes) if validation else np.nan
            if not error > least_error or not settings.tol:  # NaN, if none are held out, is kept
                least_error = error
                best = (len(support.panels), duals, outputs)
            history.append((len(support), least_error))
            log.debug("Support %d: held-out error %.5f.", len(support), error)
            report_round(len(history), support=len(support), held_out_error=error)
            bar.update(len(support) - bar.n)
            reason = _reason_to_stop(history, plan, settings, total)
        bar.update(bar.total - bar.n)

    count, duals, outputs = best
    X = np.concatenate([own.X for own in support.panels[:count]])
    moved = pool.bytes_moved
    del support, pool
    refits = total * len(X) ** 2 <= MOST_REFIT_FLOPS and nystrom_bytes(len(X)) <= budget
    if validation and not classes and stream.copies == 1 and refits:
        # The support's own targets are noisy, and all the others can average that out.
        refitted = least_squares_on(kernel, X, stream, Y - offset, settings.ridge, weights)
        found = kernel_scores(kernel, validation.X, X, refitted) + offset
        if _error(found, Y[held], given[held], classes) < least_error:
            duals = refitted
            outputs = found
    reason += f"; {len(X):,} of {total:,} samples are kept, after scoring {scanned:,}"
    report = SolverReport(
        "greedy", reason, False, len(history), None, moved // len(history) or None
    )
    left_out = (Y[held] - offset) * units, (outputs - offset) * units
    return Solution(report, X, duals.astype(np.float64) * units, left_out=left_out)
