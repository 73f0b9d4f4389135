"""The samples of a descent, as float32 rows of their leaves' entries."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import joblib
import numpy as np
from scipy import sparse

from ttlearn.basis import Standardised
from ttlearn.kernels.arrays import aligned_zeros, round_up
from ttlearn.kernels.tree.layout import LINE
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream

SLICE_VALUES = 2_000_000  # made or read at a time
HASHED_SAMPLES = 20  # of a stream, whose moves and transformer they stand for


def entry_table(basis: Standardised, X: Any) -> np.ndarray:
    """Return a row of whole cache lines for each sample."""
    width = round_up(len(basis.mean_) * basis.entries_each, LINE)
    table = aligned_zeros((X.shape[0], width), np.float32)
    basis.write_entries(X.toarray() if sparse.issparse(X) else X, table)
    return table


@dataclass(frozen=True)
class Slice:
    """Samples in the order in which they are visited: ``table[rows]``, with targets and weights."""

    table: np.ndarray
    rows: np.ndarray
    Y: np.ndarray
    weights: np.ndarray


class Samples:
    """Some rows of a stream, with their copies. Sample ``copy * len(rows) + k`` is of ``rows[k]``.

    The entries are computed once if they take at most ``cache_bytes``, and otherwise a slice at a
    time. The weights are scaled to a mean of 1.
    """

    def __init__(
        self,
        basis: Standardised,
        stream: Stream,
        Y: np.ndarray,
        weights: np.ndarray | None,
        cache_bytes: int,
    ) -> None:
        self.basis = basis
        self.stream = stream
        self.Y = Y
        self.copies = stream.copies
        weights = np.ones(len(Y)) if weights is None else weights
        self.rows = np.flatnonzero(weights)
        self.mean_weight = float(weights[self.rows].mean())
        self.weights = weights / self.mean_weight
        self.width = entry_table(basis, self._fetch(self.rows[:1], 0 * self.rows[:1])).shape[1]
        self.slice_size = max(1, SLICE_VALUES // self.width)
        self.table = None
        if self.copies == 1 and 4 * self.width * len(Y) <= cache_bytes:
            self.table = aligned_zeros((len(Y), self.width), np.float32)
            for top in range(0, len(Y), self.slice_size):
                span = slice(top, top + self.slice_size)
                part = stream.X[span] if type(stream) is Stream else stream[span]
                basis.write_entries(part, self.table[span])

    def __len__(self) -> int:
        return len(self.rows) * self.copies

    @property
    def total_weight(self) -> float:
        return len(self) * self.mean_weight

    def _fetch(self, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        return np.asarray(self.stream.samples(rows, copies))

    def subset(self, is_kept: np.ndarray, copies: int) -> Self:
        """Return the samples of the marked ones of ``rows``, with so many copies of each."""
        subset = copy.copy(self)
        subset.rows = self.rows[is_kept]
        subset.copies = copies
        return subset

    def take(self, numbers: np.ndarray) -> Slice:
        copies, places = np.divmod(numbers, len(self.rows))
        rows = self.rows[places]
        if self.table is not None:
            return Slice(self.table, rows, self.Y[rows], self.weights[rows])
        order = np.argsort(rows)  # a file is read from front to back
        table = entry_table(self.basis, self._fetch(rows[order], copies[order]))
        return Slice(table, np.argsort(order), self.Y[rows], self.weights[rows])

    def digest(self) -> str:
        """Return a hash of all the data."""
        some = self.take(some_rows(len(self), HASHED_SAMPLES))
        whole = np.asarray(self.stream.X) if self.table is None else self.table
        parts = whole, some.table[some.rows], self.Y, self.weights, self.rows, self.copies
        return joblib.hash(parts, "sha1")
