"""Samples that are fetched or made a slice at a time, and never all held."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Stream:
    """The rows of an array, which may be memory-mapped. A subclass makes copies of them.

    Sample ``copy * len(X) + row`` is that copy of that row, and copy 0 is the row itself.
    """

    X: Any
    first_row: int = 0  # of a part: where it starts in the whole
    copies: int = 1  # of each row, itself included

    def __len__(self) -> int:
        return len(self.X) * self.copies

    def __getitem__(self, span: slice) -> np.ndarray:
        """Return the features of a run of samples."""
        copies, rows = np.divmod(np.arange(*span.indices(len(self))), len(self.X))
        return self.samples(rows, copies)

    @property
    def nbytes(self) -> int:
        return int(self.X.nbytes)

    @property
    def sample_shape(self) -> tuple[int, ...] | None:
        """The shape of a sample as a picture, if it is known."""
        return None

    def part(self, rows: range) -> Self:
        """Return the stream of some consecutive rows."""
        return replace(self, X=self.X[rows.start : rows.stop], first_row=rows.start)

    def samples(self, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Return one row of features for each pair of a row and a copy's number."""
        return self.X[rows]
