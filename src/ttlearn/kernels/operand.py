"""All that the kernel solvers ask of a kernel: a block of G, and G times a matrix.

Numba, a PyTorch device and a user's function each answer in their own way. Only ``block`` is
required of them. Everything else here follows from it, and is overridden to be faster.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ttlearn.kernels import sparse_gram

PANEL = 256  # rows of G that are stored or recomputed together


class Factor:
    """The Cholesky factor L of a Gram matrix with a shifted diagonal."""

    size: int
    trace: float  # of the Gram matrix

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """Solve for the first len(targets) samples, whose factor is the leading block of L."""
        raise NotImplementedError

    def inverse_diagonal(self, rows: np.ndarray) -> np.ndarray:
        """Return the given entries of the diagonal of (L L^T)^-1."""
        units = np.zeros((self.size, len(rows)))
        units[rows, np.arange(len(rows))] = 1
        return self.solve(units)[rows, np.arange(len(rows))]

    def reciprocal_condition(self) -> float:
        """Estimate the smallest eigenvalue over the mean one, by inverse iteration."""
        probe = self.solve(np.random.default_rng(0).standard_normal((self.size, 1)))
        growth = np.linalg.norm(self.solve(probe / np.linalg.norm(probe)))
        return float(self.size / self.trace / growth)


class GramOperand:
    """Samples that are prepared to be the rows or the columns of a Gram block."""

    dtype: np.dtype

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def nbytes(self) -> int:
        """The host's memory that the prepared samples take."""
        raise NotImplementedError

    @property
    def form(self) -> Hashable:
        """Only operands of one form can meet in a block. Any samples can take the general one."""
        return None

    @property
    def is_general(self) -> bool:
        return True

    def block(
        self, columns: Any, rows: range, span: range, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return k(self[rows], columns[span]). ``span`` starts on a multiple of PANEL."""
        raise NotImplementedError

    def times(self, support: Any, weights: np.ndarray) -> np.ndarray:
        """Return k(self, support) @ weights."""
        return self.cross(support) @ weights

    def cross(self, columns: Any) -> np.ndarray:
        """Return the whole matrix k(self, columns)."""
        return self.block(columns, range(len(self)), range(len(columns)))

    def symmetric(self) -> np.ndarray:
        """Return the whole Gram matrix."""
        return self.cross(self)

    def take(self, rows: np.ndarray) -> "GramOperand":
        """Return the operand of these samples. ``groups`` needs it, unless it is overridden."""
        raise NotImplementedError

    def groups(self, groups: np.ndarray, upper_only: bool = False) -> np.ndarray:
        """Return the Gram matrix of each row of sample indices, as (len(groups), size, size).

        With ``upper_only``, what is below the diagonal may be left undefined.
        """
        return np.array([self.take(rows).symmetric() for rows in groups])

    def diagonal(self) -> np.ndarray:
        """Return k(x, x) for each sample."""
        spans = (range(top, min(top + PANEL, len(self))) for top in range(0, len(self), PANEL))
        return np.concatenate([self.block(self, span, span).diagonal().copy() for span in spans])

    def triangle(self, rounded: bool = False) -> "Triangle":
        """Return the way to store panels of their Gram matrix. ``rounded`` allows 16 bits."""
        return Triangle(self)

    def factor(self, shifts: np.ndarray, budget: int) -> Factor | None:
        """Return the factor of G + diag(shifts), or None to leave that to the host's LAPACK."""
        return None


class Triangle:
    """The lower triangle of a Gram matrix, in panels whose layout only this class knows.

    The panel at ``top`` has PANEL rows from there, and all columns up to their last.
    """

    def __init__(self, columns: GramOperand) -> None:
        self.columns = columns
        self.entry_bytes: float = columns.dtype.itemsize

    def room(self, budget: int) -> int:
        """Return the bytes for stored panels, if the host has ``budget`` bytes to spare."""
        return budget

    def allocate(self, top: int) -> Any:
        """Return space for the panel at ``top``, or for any above it."""
        return np.empty(PANEL * (top + PANEL), self.columns.dtype)

    def fill(self, samples: Any, first: int, top: int, space: Any) -> Any:
        """Return the panel at ``top``, in ``space``. Its rows start at ``samples[first]``."""
        rows = range(first, min(first + PANEL, len(samples)))
        panel = space[: len(rows) * (top + len(rows))].reshape(len(rows), -1)
        return samples.block(self.columns, rows, range(top + len(rows)), panel)

    def column_maxima(self, panel: Any, top: int) -> np.ndarray:
        """Return the largest entry of each column before ``top``, or 0 if that is more."""
        return panel[:, :top].max(axis=0, initial=0)

    def large_entries(self, panel: Any, top: int, cutoff: float) -> tuple[np.ndarray, ...]:
        """Return the entries above ``cutoff`` and left of the diagonal, as compressed rows."""
        return sparse_gram.compress_panel(panel[None], top, cutoff)

    def multiply(self, panels: Iterable[tuple[int, Any]], vectors: np.ndarray) -> np.ndarray:
        """Return the share of G @ vectors that these panels and their mirror images make."""
        out = np.zeros(vectors.shape)
        add_products(panels, vectors.astype(self.columns.dtype), out)
        return out


def add_products(panels: Iterable[tuple[int, Any]], vectors: Any, out: Any) -> None:
    """Add plain panels and their mirror images, times ``vectors``, to an array or a tensor."""
    for top, panel in panels:
        bottom = top + len(panel)
        out[top:bottom] += panel @ vectors[:bottom]
        out[:top] += (vectors[top:bottom].T @ panel[:, :top]).T
