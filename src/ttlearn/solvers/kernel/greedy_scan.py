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
WRONG_SIDE = 4.0


def margins(outputs: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The true class's score less the best other's."""
    rows = np.arange(len(Y))
    true = Y.argmax(axis=1)
    own = outputs[rows, true]
    others = outputs.copy()
    others[rows, true] = -np.inf
    return own - others.max(axis=1) if Y.shape[1] > 1 else own


def scattered(positions: np.ndarray, count: int) -> np.ndarray:
    """A permutation of range(count) that needs no table: steps of the golden ratio."""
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
    def __init__(self, share: Share, kernel: Kernel, dtype: Any, classes: bool, block: int) -> None:
        self.share = share
        self.kernel = kernel
        self.dtype = dtype
        self.classes = classes
        self.block = block
        self.panels: list[Prepared] = []
        self.taken = np.zeros(0, np.int64)

    def add_support(self, names: np.ndarray, X: np.ndarray) -> None:
        """``names`` are not to be offered again."""
        self.taken = np.concatenate([self.taken, names])
        if len(X):
            self.panels.append(Prepared(self.kernel, X, self.dtype))

    def _own(self, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of ``names`` that this share holds, and their rows in it."""
        rows = names % self.share.all_rows - self.share.stream.first_row
        own = (rows >= 0) & (rows < len(self.share.Y))
        return names[own], rows[own]

    def fetch(self, names: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        names, rows = self._own(names)
        if not len(names):
            return names, None
        return names, dense_samples(self.share.stream.samples(rows, names // self.share.all_rows))

    def scan(
        self, start: int, stop: int, weights: np.ndarray | None, offset: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Of that stretch of the scattered order, the ``count`` most needed samples and their need;
        and how many were scored. With no model yet, the first are the most needed."""
        total = self.share.all_rows * self.share.stream.copies
        scored = 0
        best = np.zeros(0, np.int64)
        needs = np.zeros(0)
        for first in range(start, stop, self.block):
            positions = np.arange(first, min(first + self.block, stop))
            everyone = scattered(positions, total)
            names, rows = self._own(everyone)
            fresh = (self.share.weights[rows] > 0) & ~np.isin(names, self.taken)
            names = names[fresh]
            rows = rows[fresh]
            if not len(names):
                continue
            if weights is None:
                need = -positions[np.isin(everyone, names)].astype(float)
            else:
                samples = Prepared(self.kernel, self.fetch(names)[1], self.dtype)  # type: ignore[arg-type]
                need = self._need(samples.scores(self.panels, weights) + offset, names, rows)
                scored += len(names)
            best = np.concatenate([best, names])
            needs = np.concatenate([needs, need])
            kept = np.lexsort((best, -needs))[:count]
            best = best[kept]
            needs = needs[kept]
        return best, needs, scored

    def _need(self, outputs: np.ndarray, names: np.ndarray, rows: np.ndarray) -> np.ndarray:
        Y = self.share.Y[rows]
        if self.classes:
            beyond = margins(outputs, Y) - BEST_MARGIN
            return np.where(beyond > 0, -beyond, WRONG_SIDE * beyond)
        # A draw in proportion to the error. The largest errors alone would be the outliers.
        errors = np.sqrt(self.share.weights[rows] * np.sum((outputs - Y) ** 2, axis=1))
        chances = (names * 0.7548776662466927 + 0.5) % 1
        return errors / -np.log(np.maximum(chances, 1e-300))
