"""What the solvers ask of a kernel and of a tensor-product basis."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from ttlearn.kernels.gram import Operand, general_operand


class Kernel(BaseEstimator):
    """A similarity k(x, y) that kernel MANDy can work with.

    It is a scikit-learn object so that a search can reach its settings, as in ``basis__alpha``.
    """

    #: k(x, x) = 1 for every x, so float32 has range enough.
    unit_diagonal = False

    def resolve(self, X: np.ndarray) -> Self:
        """Check the settings, and return a copy with those that depend on the data filled in."""
        raise NotImplementedError

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> Operand:
        """Prepare ``X`` for the Gram kernels. ``general`` rules out their faster special forms."""
        raise NotImplementedError

    def reach(self) -> float | np.ndarray:
        """Return how far a feature may lie outside the training data before f(x) means nothing."""
        return math.inf

    def matching_operands(self, X: np.ndarray, Y: np.ndarray) -> tuple[Operand, Operand]:
        """Prepare X and Y in float64 and in the same form, as a Gram block needs."""
        first = self.operand(X, np.float64)
        second = self.operand(Y, np.float64)
        if first.rows.kind == second.rows.kind:
            return first, second
        return self.operand(X, np.float64, True), self.operand(Y, np.float64, True)


class Basis(Kernel):
    """A map from a sample to one short vector per mode, whose tensor product is its features."""

    def local_vectors(self, X: np.ndarray) -> Iterator[np.ndarray]:
        """Yield, for each mode in turn, an array of shape (mode size, samples)."""
        raise NotImplementedError

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        """Return the formula of each entry of each mode."""
        raise NotImplementedError

    def mode_sizes(self, X: np.ndarray) -> list[int]:
        """Return the length of each mode's local vector."""
        return [len(vectors) for vectors in self.local_vectors(X[:1])]

    def dimension(self, X: np.ndarray) -> int:
        """Return the number of tensor-product features."""
        return math.prod(self.mode_sizes(X))

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> Operand:
        offsets = np.cumsum([0, *self.mode_sizes(X)])
        values = np.empty((len(X), offsets[-1]), dtype)
        for start, vectors in zip(offsets, self.local_vectors(X), strict=False):
            values[:, start : start + len(vectors)] = vectors.T
        if not self.unit_diagonal:
            with np.errstate(over="ignore", invalid="ignore"):
                diagonal = np.add.reduceat(values**2, offsets[:-1], axis=1).prod(axis=1)
            if not np.isfinite(diagonal).all():
                raise ValueError(
                    f"The kernel of {self!r} overflows on this data. Scale the features down, "
                    "or use a bounded basis such as Trigonometric."
                )
        return general_operand(values, offsets, dtype)
