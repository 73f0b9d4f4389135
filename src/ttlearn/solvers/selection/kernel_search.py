"""Kernel MANDy's automatic basis and ridge, by leave-one-out errors on a few rows."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ttlearn.basis import Basis, Kernel, Trigonometric
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.selection.leave_one_out import leave_one_out
from ttlearn.solvers.selection.rows import TrialRows, are_pixels, tamed

# A trial takes half of the rows within these bounds, so that ten of them cost about two fits.
LEAST_ROWS, MOST_ROWS = 300, 2000
MOST_EXACT_ROWS = 3000  # it takes up to so many, to have more rows than a basis has features
ENTRY_BYTES = 40
FIRST_RIDGE = 0.1  # of the mean of G's diagonal
RIDGE_STEP = 5.0
RIDGE_STEPS = range(-14, 6)  # down to 2e-11, which stands for 0
AUTOMATIC_RIDGE_STEPS = range(-10, 6)
REAL_GAIN = 0.998  # a step must bring the error under this share of the last
EXACT = 1e-10  # of the targets' squares: an error under this shows data without noise
TABLE_DEGREE = 8  # cos^8 is near a Gaussian, and reaches far before it wraps round
WIDTH_STEPS = range(-3, 4)  # each doubles the inverse bandwidth

Point = tuple[int, int]  # the steps of the bandwidth, and of the ridge


class Choice(NamedTuple):
    basis: Trigonometric
    ridge: float
    error: float = math.nan  # the share of the targets' squares that the trial left unexplained


def search_rows(counted: TrialRows, budget: int, least: int = 0) -> TrialRows:
    count = max(min(max(len(counted) // 2, LEAST_ROWS), MOST_ROWS), least)
    needed = ENTRY_BYTES * min(len(counted), 50) ** 2
    require_memory(needed, budget, "Choosing the ridge", "Use fewer samples, or give a number.")
    return counted.distinct(min(count, math.isqrt(budget // ENTRY_BYTES)))


def _error(G: np.ndarray, rows: TrialRows, centres: bool, ridge: float) -> float:
    """Return the mean squared leave-one-out error, over that of predicting 0 or the mean."""
    if not np.ptp(rows.Y, axis=0).any():  # constant targets favour no setting
        return 1.0
    Y = rows.Y - centres * np.average(rows.Y, 0, rows.weights)
    Y = Y / (np.abs(Y).max() or 1.0)
    try:
        outputs = leave_one_out(G, Y, ridge * (G.diagonal().mean() or 1.0) / rows.weights)
    except np.linalg.LinAlgError:
        return math.inf
    squares = rows.weights @ np.square(Y).sum(axis=1)
    return float(rows.weights @ np.square(outputs - Y).sum(axis=1) / (squares or 1.0))


def _ridge(steps: int) -> float:
    return FIRST_RIDGE * RIDGE_STEP**steps


def _descend(
    error: Callable[[Point], float], moves: list[Point], widths: range, ridges: range
) -> Point:
    """Go along each move for as long as the error falls, and else the other way."""
    best = 0, 0
    for wider, larger in moves:
        start = best
        for way in (1, -1):
            while True:
                tried = best[0] + way * wider, best[1] + way * larger
                is_inside = tried[0] in widths and tried[1] in ridges
                if not (is_inside and error(tried) < REAL_GAIN * error(best)):
                    break
                best = tried
            if best != start:
                break
    return best


@one_blas_thread()
def choose_ridge(kernel: Kernel, counted: TrialRows, centres: bool, budget: int) -> float:
    """Return the ridge of least error. It is 0 if the data shows no noise."""
    features = kernel.dimension(counted.X) if isinstance(kernel, Basis) else math.inf
    rows = search_rows(counted, budget, int(1.3 * features) if features < MOST_EXACT_ROWS else 0)
    G = kernel.operand(rows.X, np.float64).symmetric()
    if _error(G, rows, False, _ridge(RIDGE_STEPS[0])) < EXACT:
        return 0.0
    error = functools.cache(lambda point: _error(G, rows, centres, _ridge(point[1])))
    _, steps = _descend(error, [(0, -1)], range(1), RIDGE_STEPS)
    # With fewer rows than features, exact data shows only in that no ridge does as well.
    floor = 0, RIDGE_STEPS[0]
    if not kernel.unit_diagonal and REAL_GAIN * error(floor) <= error((0, steps)):
        return 0.0
    return 0.0 if steps == floor[1] else rows.usual * _ridge(steps) * float(G.diagonal().mean())


def robust_trigonometric(counted: TrialRows) -> Trigonometric | None:
    """Return the paper's basis for pixels, with an alpha that no wild value sways. Else None."""
    X = counted.some(MOST_ROWS).X
    return Trigonometric().resolve(tamed(X, share_a_unit=True)) if are_pixels(X) else None


@one_blas_thread()
def choose_kernel(counted: TrialRows, centres: bool, ridge: float | None, budget: int) -> Choice:
    """Return a resolved basis and a ridge. A table's columns get an alpha each."""
    pixels = robust_trigonometric(counted)
    if pixels is None:
        X = tamed(counted.some(MOST_ROWS).X, share_a_unit=False)
        ranges = np.ptp(X, axis=0)
        varies = ranges > 1e-12 * np.abs(X).max(axis=0)
        inverse_ranges = np.divide(1, ranges, out=np.zeros_like(ranges), where=varies)
        spreads = np.where(varies, (X * inverse_ranges).std(axis=0), 1)
        usual = 1 / (spreads * math.sqrt(TABLE_DEGREE * max(1, varies.sum())))
    elif ridge is not None:
        return Choice(pixels, ridge)

    def basis(steps: int) -> Trigonometric:
        if pixels is not None:
            return pixels
        angles = np.minimum(2.0**steps * usual, 0.95 * math.pi / 2)  # over each column's range
        return Trigonometric(angles * inverse_ranges, TABLE_DEGREE)

    rows = search_rows(counted, budget)
    gram = functools.lru_cache(2)(lambda k: basis(k).operand(rows.X, np.float64).symmetric())

    @functools.cache
    def error(point: Point) -> float:
        tried = _ridge(point[1]) if ridge is None else max(ridge / rows.usual, _ridge(-14))
        return _error(gram(point[0]), rows, centres, tried)

    moves = [(0, -1)] if pixels else [(0, -1), (1, 1), (0, -1)] if ridge is None else [(1, 0)]
    width, steps = _descend(error, moves, WIDTH_STEPS, AUTOMATIC_RIDGE_STEPS)
    ridge_found = rows.usual * _ridge(steps) if ridge is None else ridge
    return Choice(basis(width), ridge_found, error((width, steps)))


def noise_share(counted: TrialRows, budget: int) -> float:
    """Return the share of the targets' variance that a small kernel model cannot explain.

    Kernels are blind to some laws, such as parity. So it is 0 where many rows show the kernel
    nothing at all.
    """
    rows = counted.some(2 * LEAST_ROWS)
    Y = tamed(rows.Y, share_a_unit=False)
    deviations = Y.std(axis=0)
    rows = replace(rows, Y=Y / np.where(deviations > 0, deviations, 1))
    error = choose_kernel(rows, True, None, budget).error
    return 0.0 if error >= 1 and counted.usual * len(counted) > LEAST_ROWS else min(error, 1.0)
