"""Samples that are fetched or made a slice at a time, and never all held."""

import math
from collections.abc import Callable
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


@dataclass(frozen=True, eq=False)
class PictureFiles:
    """Rows of pixels that stay in their files until ``numpy.asarray`` asks for some of them.

    ``digests`` tell the rows apart without decoding them, and ``read`` decodes a list of files.
    """

    files: np.ndarray
    digests: np.ndarray
    picture_shape: tuple[int, int, int]
    read: Callable[[Any], np.ndarray]
    ndim = 2

    def __len__(self) -> int:
        return len(self.files)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.files), math.prod(self.picture_shape)

    def __getitem__(self, rows: Any) -> Any:
        """Return some of the rows, still in their files; or for a single number, its pixels."""
        if isinstance(rows, int | np.integer):
            return self.read([self.files[rows]])[0]
        return replace(self, files=self.files[rows], digests=self.digests[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.read(list(self.files)), dtype)
