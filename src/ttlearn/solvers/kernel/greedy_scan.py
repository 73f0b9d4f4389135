"""The greedy solver's search for the samples that it needs most. It runs where the data is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.basis.gram import dense_samples
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.kernel.prepared import Prepared

BLOCK_VALUES = 3_000_000  # of features, scored at a time
# A sample far on the wrong side is more likely mislabelled than instructive.
BEST_MARGIN = -0.25
WRONG_SIDE = 4.0  # how much faster the need falls below that margin than above it
# Its multiples fill [0, 1) evenly, and give a sample the same draw on any number of workers.
IRRATIONAL_STEP = 0.7548776662466927


def margins(outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return, for each sample, the true class's score minus the best score of another class."""
    rows = np.arange(len(Y))
    true = Y.argmax(axis=1)
    of_truth = outputs[rows, true]
    others = outputs.copy()
    others[rows, true] = -np.inf
    return of_truth - others.max(axis=1) if Y.shape[1] > 1 else of_truth


def scattered(positions: np.ndarray, count: int) -> np.ndarray:
    """Return some entries of a fixed permutation of range(count).

    It steps by the golden ratio, which mixes the samples well and needs no table.
    """
    stride = next(
        s for s in range(round(0.618034 * count), 2 * count + 1) if math.gcd(s, count) == 1
    )
    if count < 2**31:
        return positions % count * stride % count
    return (positions.astype(object) * stride % count).astype(np.int64)


@dataclass(frozen=True)
class Share:
    """Some rows of the training data, with all their copies."""

    stream: Stream
    Y: np.ndarray
    weights: np.ndarray  # 0 for rows that are held out or do not count
    all_rows: int

    @property
    def nbytes(self) -> int:
        return self.stream.nbytes + self.Y.nbytes + self.weights.nbytes


class Scanner:
    """A worker that scores its share of the samples with the model so far.

    A sample's index is ``copy * all_rows + row``.
    """

    def __init__(self, share: Share, kernel: Kernel, dtype: Any, classes: bool, block: int) -> None:
        self.share = share
        self.kernel = kernel
        self.dtype = dtype
        self.classes = classes
        self.block = block
        self.panels: list[Prepared] = []
        self.taken = np.zeros(0, np.int64)

    def add_support(self, indices: np.ndarray, X: np.ndarray) -> None:
        """Extend the support by X, and never offer the samples with these indices again."""
        self.taken = np.concatenate([self.taken, indices])
        if len(X):
            self.panels.append(Prepared(self.kernel, X, self.dtype))

    def _own(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the indices that this share holds, and their rows in it."""
        rows = indices % self.share.all_rows - self.share.stream.first_row
        is_here = (rows >= 0) & (rows < len(self.share.Y))
        return indices[is_here], rows[is_here]

    def fetch(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return those of the indices that this share holds, and the samples' features."""
        indices, rows = self._own(indices)
        if not len(indices):
            return indices, None
        return indices, dense_samples(
            self.share.stream.samples(rows, indices // self.share.all_rows)
        )

    def scan(
        self, start: int, stop: int, weights: np.ndarray | None, offset: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Score the samples from ``start`` to ``stop`` in the scattered order.

        Returns the indices of the ``count`` most needed ones, their needs, and the number that were
        scored. While there is no model yet, the first samples count as the most needed.
        """
        total = self.share.all_rows * self.share.stream.copies
        scored = 0
        best = np.zeros(0, np.int64)
        needs = np.zeros(0)
        for first in range(start, stop, self.block):
            positions = np.arange(first, min(first + self.block, stop))
            everyone = scattered(positions, total)
            indices, rows = self._own(everyone)
            fresh = (self.share.weights[rows] > 0) & ~np.isin(indices, self.taken)
            indices = indices[fresh]
            rows = rows[fresh]
            if not len(indices):
                continue
            if weights is None:
                need = -positions[np.isin(everyone, indices)].astype(float)
            else:
                samples = Prepared(self.kernel, self.fetch(indices)[1], self.dtype)  # type: ignore[arg-type]
                need = self._need(samples.scores(self.panels, weights) + offset, indices, rows)
                scored += len(indices)
            best = np.concatenate([best, indices])
            needs = np.concatenate([needs, need])
            kept = np.lexsort((best, -needs))[:count]
            best = best[kept]
            needs = needs[kept]
        return best, needs, scored

    def _need(self, outputs: np.ndarray, indices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return how much the model would gain from each sample, on an arbitrary scale."""
        Y = self.share.Y[rows]
        if self.classes:
            beyond = margins(outputs, Y) - BEST_MARGIN
            return np.where(beyond > 0, -beyond, WRONG_SIDE * beyond)
        # A draw in proportion to the error. The largest errors alone would be the outliers.
        errors = np.sqrt(self.share.weights[rows] * np.sum((outputs - Y) ** 2, axis=1))
        chances = (indices * IRRATIONAL_STEP + 0.5) % 1
        return errors / -np.log(np.maximum(chances, 1e-300))
