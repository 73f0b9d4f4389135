"""ARR that finds its own ranks.

Each mode's entries are orthonormalised on the data, so that a core's singular values are sizes of
functions and can be set against the residual. Every bond keeps a channel for the constant, through
which a new term can enter anywhere, and is offered the direction that the residual asks for.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ttlearn.kernels import contractions
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.loop import BondRule, compute_right_stacks, half_sweep, qr_dropping_r
from ttlearn.solvers.sweeps.rounds import Watcher
from ttlearn.solvers.sweeps.stacks import RescaledChain
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import Stack, pad_samples

MOST_RANK = 12
MOST_HALF_SWEEPS = 60  # of growing, and again of polishing
CUTS = 0.5, 0.15, 0.05  # of the error; the next is taken when the sweeps stall
PATIENCE = 3  # half-sweeps, at each cut
GAIN = 0.95  # a half-sweep makes progress if the held-out error falls below this share of the best
EXACT = 1e-14
FIRST_ERROR = 0.1  # stands in for the held-out error before there is one


@dataclass(frozen=True)
class Samples:
    vectors: Sequence[np.ndarray]
    target: np.ndarray
    roots: np.ndarray  # of the weights


@dataclass(frozen=True)
class AdaptiveFit:
    train: TensorTrain
    orthonormal: TensorTrain  # the same function, of the orthonormalised entries
    losses: list[float]
    validation_losses: list[float]


def orthonormalising(vectors: np.ndarray) -> np.ndarray:
    """Return a lower triangular T that makes the rows of T @ vectors orthonormal in the mean.

    A row that depends on the earlier ones becomes zero.
    """
    sizes = np.array([linalg.norm(row) or 1.0 for row in vectors])
    units = vectors / sizes[:, None]
    kept = list(range(len(vectors)))
    while kept:
        R = np.asarray(np.linalg.qr(units[kept].T, mode="r"))
        pivots = np.pad(np.abs(R.diagonal()), (0, len(kept) - len(R)))
        if pivots.min() > 1e-10:
            break
        del kept[int(np.argmax(pivots <= 1e-10))]
    T = np.zeros((len(vectors), len(vectors)))
    if kept:
        T[np.ix_(kept, kept)] = linalg.solve_triangular(R, np.diag(1 / sizes[kept]), trans="T")
    return T * math.sqrt(vectors.shape[1])


@dataclass(frozen=True)
class _Step:
    """The train after a half-sweep, and its root mean square errors."""

    train: TensorTrain
    residual: float
    held_out_error: float


class _Sweeper:
    """Rescaled stacks, least squares to full precision, and bonds that grow and shrink."""

    def __init__(self, samples: Samples, start: TensorTrain | None) -> None:
        self.count = len(samples.target)
        self.constants = [_unit(mode.mean(axis=1)) for mode in samples.vectors]
        self.roots = pad_samples(samples.roots[None])[0]
        self.target = samples.target * samples.roots
        self.residual = self.target
        self.everyone = np.arange(self.count, dtype=np.uint32)
        self.spare = Stack(self.count, MOST_RANK + 2)
        if start is None:
            cores = [constant[None, :, None] for constant in self.constants]
        else:
            cores = start.right_orthonormalize().cores
        vectors = [pad_samples(mode) for mode in samples.vectors]
        self.chain = RescaledChain(cores, vectors, self.count, MOST_RANK + 2)
        compute_right_stacks(self.chain)

    def _solve(self, chain: RescaledChain, site: int) -> np.ndarray:
        """The local solver. It keeps the weighted residual that the best core leaves."""
        left = chain.stacks[site]
        right = chain.stacks[site + 1]
        vectors = chain.vectors[site]
        sizes = left.lengths * right.lengths * math.exp(left.log_scale + right.log_scale)
        weighted = pad_samples(np.zeros((len(vectors), self.count)))
        counted, nonzero = contractions.weigh(sizes * self.roots, vectors, 1e-100, weighted)
        factors = left.units, weighted, right.units
        values, axes = np.linalg.eigh(contractions.normal_matrix(*factors, counted, nonzero, None))
        axes = axes[:, values > 1e-13 * values[-1]]
        values = values[values > 1e-13 * values[-1]]
        core = np.zeros([len(factor) for factor in factors])
        self.residual = self.target
        for _ in range(2):  # the second round wins back the digits that squaring lost
            padded = pad_samples(self.residual[None])
            rhs = contractions.project(*factors, padded, self.everyone).ravel()
            core += (axes @ (rhs @ axes / values)).reshape(core.shape)
            self.spare.extend(left, vectors, core)
            found = (self.spare.values() * right.values()).sum(axis=0)
            self.residual = self.target - found * self.roots[: self.count]
        return core

    def _joint(self, stack: Stack, site: int) -> np.ndarray:
        vectors = self.chain.vectors[site][:, : self.count]
        return (stack.values()[:, None] * vectors).reshape(-1, self.count)

    def _adapt_bond(self, chain: RescaledChain, site: int, core: np.ndarray, cut: float) -> None:
        """The bond rule: keep the constant, ``core``, and one new direction, all orthonormal.

        Directions of ``core`` with a singular value under ``cut`` are dropped.
        """
        constant = np.kron(np.eye(len(core))[0], self.constants[site])
        matrix = core.reshape(len(constant), -1)
        U, sizes, _ = np.linalg.svd(matrix - np.outer(constant, constant @ matrix), False)
        kept = np.column_stack([constant, U[:, sizes > cut][:, :MOST_RANK]])
        if kept.shape[1] < len(constant):
            weighted_residual = self.residual * self.roots[: self.count]
            pull = self._joint(chain.stacks[site], site) * weighted_residual
            gradient = pull @ self._joint(chain.stacks[site + 2], site + 1).T
            new = np.linalg.svd(gradient - kept @ (kept.T @ gradient), False)[0][:, :1]
            kept = np.hstack([kept, new])
        chain.cores[site] = np.linalg.qr(kept)[0].reshape(*core.shape[:2], -1)

    def half_sweep(self, cut: float | None) -> tuple[TensorTrain, float]:
        """Return the new train and its root mean square residual. With no cut, ranks stay."""
        rule: BondRule = qr_dropping_r if cut is None else partial(self._adapt_bond, cut=cut)
        half_sweep(self.chain, self._solve, rule)
        self.chain.mirror()
        self.constants.reverse()
        return TensorTrain(self.chain.cores_in_order()), _size(self.residual)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / norm if (norm := linalg.norm(vector)) > 1e-8 else np.eye(len(vector))[0]


def _size(values: np.ndarray) -> float:
    return float(linalg.norm(values) / math.sqrt(len(values)))


def _error(train: TensorTrain, samples: Samples) -> float:
    return _size((train.evaluate(samples.vectors) - samples.target) * samples.roots)


def _half_sweeps(
    sweeper: _Sweeper, held: Samples, cuts: Sequence[float], error: float = FIRST_ERROR
) -> Iterator[_Step]:
    """Yield each half-sweep's outcome until the error stalls. With no cuts, the ranks stay."""
    stage = 0
    mark = math.inf
    idle = 0
    for _ in range(MOST_HALF_SWEEPS):
        cut = max(cuts[stage] * error, EXACT) if cuts else None
        train, residual = sweeper.half_sweep(cut)
        error = _error(train, held)
        yield _Step(train, residual, error)
        idle += 1
        if error < GAIN * mark:
            mark = error
            idle = 0
        if error < 10 * EXACT:
            return
        if idle == PATIENCE:
            stage += 1
            idle = 0
            # Lower cuts cure a train that is too small, and not one that fits its noise.
            if stage >= len(cuts) or not error < 3 * residual:
                return


def _best(steps: Sequence[_Step]) -> _Step:
    return min(steps, key=lambda step: step.held_out_error)


class RankSearch:
    """A fit to ``seen``, with ranks that grow for as long as the error on ``held`` falls.

    Whatever is no larger than that error is then rounded away, including the spare channels, and
    the train is polished at the ranks that remain.
    """

    def __init__(self, seen: Samples, held: Samples, start: TensorTrain | None = None) -> None:
        self.changes = [orthonormalising(mode) for mode in seen.vectors]
        self.unit = _size(seen.target) or 1.0
        self.seen = self._orthonormalised(seen)
        self.held = self._orthonormalised(held)
        self.steps: list[_Step] = []
        self.result: TensorTrain | None = None
        self.starts: list[_Step] = []
        if start is not None:
            train = self._in_orthonormal_entries(start, seen)
            self.starts = [_Step(train, _error(train, self.seen), _error(train, self.held))]

    def _orthonormalised(self, samples: Samples) -> Samples:
        vectors = list(map(np.matmul, self.changes, samples.vectors))
        return Samples(vectors, samples.target / self.unit, samples.roots)

    def _in_orthonormal_entries(self, train: TensorTrain, seen: Samples) -> TensorTrain:
        pairs = zip(seen.vectors, self.seen.vectors, strict=True)
        inverses = [entries @ units.T / len(seen.target) for entries, units in pairs]
        return (_change_entries(train, inverses) / self.unit).round(EXACT, MOST_RANK)

    def half_sweeps(self) -> Iterator[None]:
        """Carry out the search, with a pause after each half-sweep."""
        start = self.starts[0].train if self.starts else None
        error = min([FIRST_ERROR, *(step.held_out_error for step in self.starts)])
        for step in _half_sweeps(_Sweeper(self.seen, start), self.held, CUTS, error):
            self.steps.append(step)
            yield
        grown = _best([*self.steps, *self.starts])
        first_polished = len(self.steps)
        rounded = _rounded(grown.train, grown.held_out_error)
        for step in _half_sweeps(_Sweeper(self.seen, rounded), self.held, ()):
            self.steps.append(step)
            yield
        lean = _best(self.steps[first_polished:])
        self.result = grown.train
        if lean.held_out_error <= max(1.1 * grown.held_out_error, 100 * EXACT):
            self.result = _rounded(lean.train, lean.held_out_error / 1000)

    def fit(self) -> AdaptiveFit:
        """Return the result, or before the end the train that is best so far."""
        train = (self.result or _best([*self.steps, *self.starts]).train) * self.unit
        errors = [(step.residual, step.held_out_error) for step in self.steps]
        with np.errstate(over="ignore"):
            losses, validation_losses = np.square(np.multiply(errors, self.unit)).T.tolist()
        return AdaptiveFit(_change_entries(train, self.changes), train, losses, validation_losses)


def _change_entries(train: TensorTrain, matrices: Sequence[np.ndarray]) -> TensorTrain:
    pairs = zip(train.cores, matrices, strict=True)
    return TensorTrain(np.einsum("aic,ij->ajc", core, matrix) for core, matrix in pairs)


def fit_adaptive(seen: Samples, held: Samples, start: TensorTrain | None = None) -> AdaptiveFit:
    """Carry out a ``RankSearch`` to its end."""
    search = RankSearch(seen, held, start)
    for _ in search.half_sweeps():
        pass
    return search.fit()


def fit_adaptive_outputs(
    seen: Sequence[Samples],
    held: Sequence[Samples],
    starts: Sequence[TensorTrain] | None,
    watcher: Watcher | None,
) -> list[AdaptiveFit]:
    """Fit one output after another. With a watcher, all take a sweep before any takes the next."""
    problems = list(itertools.zip_longest(seen, held, starts or ()))
    if watcher is None:
        fits = []
        with one_blas_thread(), progress_bar("ARR", len(problems)) as bar:
            for problem in problems:
                fits.append(fit_adaptive(*problem))
                bar.update()
        return fits
    searches = [RankSearch(*problem) for problem in problems]
    under_way = [search.half_sweeps() for search in searches]
    for sweep in itertools.count(1):
        with one_blas_thread():
            taken = [len(list(itertools.islice(halves, 2))) for halves in under_way]
        if not any(taken) or watcher(sweep, [search.fit() for search in searches]):
            break
    return [search.fit() for search in searches]


def _rounded(train: TensorTrain, error: float) -> TensorTrain:
    """Round away what is no larger than a few times a small error, at each bond."""
    share = min(10 * error, math.sqrt(error) / 100) + 100 * EXACT
    return train.round(min(share * math.sqrt(len(train.shape)), 0.5))
