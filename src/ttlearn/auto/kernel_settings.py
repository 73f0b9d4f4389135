"""A table kernel's column weights and ridge, chosen on a few thousand rows."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ttlearn.auto.rows import Rows
from ttlearn.auto.validation import Validation
from ttlearn.runtime.threads import one_kernel_thread
from ttlearn.solvers.selection.column_weights import DistanceKernel, learn_weights, weighted_kernel


class ScaleSearch(NamedTuple):
    """The search for a kernel's width and ridge, designed on the tables of results/tables.md."""

    least_folded_rows: int = 12  # With fewer rows, the weights are learned on all of them.
    step: float = 3.0  # Each step multiplies the ridge, or all the weights, by this.
    least_ridge: float = 1e-7
    most_steps: int = 4  # The search takes at most this many steps in one direction.
    real_gain: float = 0.998  # A step must bring the error under this share of the last.
    even_total: float = 3.0  # The weights of a kernel that learns none add up to this.
    even_ridge: float = 0.5  # Such a kernel starts from this ridge.


SEARCH = ScaleSearch()


@dataclass(frozen=True)
class KernelSettings:
    kind: type[DistanceKernel]
    weights: np.ndarray
    categorical: Sequence[int]
    ridge: float

    @property
    def kernel(self) -> DistanceKernel:
        return weighted_kernel(self.kind, self.weights, self.categorical)

    def gram(self, X: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        chosen = self.weights if weights is None else weights
        kernel = weighted_kernel(self.kind, chosen, self.categorical)
        return kernel.operand(X, np.float64).symmetric()


def learn_by_fold(
    kind: type[DistanceKernel],
    X: np.ndarray,
    rows: Rows,
    trains: Sequence[np.ndarray],
    categorical: Sequence[int],
    most: int,
) -> tuple[KernelSettings, list[np.ndarray]]:
    """Learn column weights on up to ``most`` rows of each set of training rows.

    Returns their geometric mean as settings, and each set's own weights.
    """
    outputs = max(1, int(np.linalg.matrix_rank(rows.Y - rows.Y[0], rtol=1e-8)))
    logs = []
    for fold, train in enumerate(trains):
        train = train if len(rows) >= SEARCH.least_folded_rows else np.arange(len(rows))
        # Each fold starts elsewhere, so that together they see more rows.
        seen = np.roll(train, -fold * len(train) // len(trains))[:most]
        found = learn_weights(kind, X[seen], rows.Y[seen], rows.weights[seen], categorical, outputs)
        logs.append(np.log(np.append(*found)))
    mean = np.exp(np.mean(logs, axis=0))
    by_fold = [np.exp(fold_logs[:-1]) for fold_logs in logs]
    return KernelSettings(kind, mean[:-1], categorical, mean[-1]), by_fold


def even_settings(
    kind: type[DistanceKernel], width: int, categorical: Sequence[int]
) -> KernelSettings:
    return KernelSettings(
        kind, np.full(width, SEARCH.even_total / width), categorical, SEARCH.even_ridge
    )


@one_kernel_thread()
def search_scale(
    start: KernelSettings, X: np.ndarray, rows: Rows, validation: Validation
) -> tuple[float, float, np.ndarray]:
    """Choose a common factor on the weights, and the ridge, by the held-out error.

    More rows than the weights were learned on can bear a narrower kernel, with less signal at
    any one point and so a larger ridge. Returns both, and the held-out outputs that they give.
    """
    held = validation.held
    gram: Callable[[int], np.ndarray] = functools.lru_cache(1)(
        lambda narrower: start.gram(X, SEARCH.step**narrower * start.weights)
    )

    def ridge(larger: int) -> float:
        return max(start.ridge * SEARCH.step**larger, SEARCH.least_ridge)

    @functools.cache
    def outputs(narrower: int, larger: int) -> np.ndarray:
        return validation.kernel_outputs(gram(narrower), rows, ridge(larger))[held]

    def error(point: tuple[int, int]) -> float:
        return rows[held].error(outputs(*point))

    moves = [(1, 1), (0, -1), (0, 1)]
    if not validation.is_independent:
        # The likelihood takes shared errors for signal, so its kernel may be too narrow.
        moves += [(-1, 0), (0, 1)]
    best = 0, 0
    for move in moves:
        for _ in range(SEARCH.most_steps):
            tried = best[0] + move[0], best[1] + move[1]
            if SEARCH.real_gain * error(best) <= error(tried):
                break
            best = tried
    return SEARCH.step ** best[0], ridge(best[1]), outputs(*best)
