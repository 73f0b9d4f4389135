"""Kernels of the distance in each column. They have no finite feature space."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ttlearn.basis.bandwidth import AUTO_BANDWIDTH, Alpha, Bandwidth, variances
from ttlearn.kernels.gram import Operand, distance_operand, gaussian_operand
from ttlearn.runtime.array_api import Array, like, matmul, namespace, positive_part, take
from ttlearn.runtime.checks import check_count

ORIGIN_SAMPLES = 1000
NO_CAP = 1e4  # on one column's share of the exponent: the kernel is zero long before
# |x|^2 + |y|^2 - 2 x.y is faster than the differences, but cancels. Up to this |x|^2 it costs the
# exponent less than 1e-5 in float32, and 1e-12 in float64.
MOST_SQUARED_NORM = {4: 50.0, 8: 2000.0}
MOST_DIFFERENCED = 32  # features, beyond which the formula of a Gaussian kernel expands too


class _Distance(Bandwidth):
    squared: bool
    #: Subtracted first, so that a shift of the data changes nothing. A median keeps zeros zero.
    origin_: np.ndarray | float = 0.0

    def __init__(self, alpha: Alpha = "auto", categorical: Sequence[int] = ()) -> None:
        self.alpha = alpha
        self.categorical = categorical

    def resolve(self, X: np.ndarray, weights: np.ndarray | None = None) -> Self:
        if isinstance(self.categorical, str) or not np.iterable(self.categorical):
            raise ValueError(f"categorical must list column positions; got {self.categorical!r}.")
        for column in self.categorical:
            check_count("Each of categorical", column, least=0)
            if column >= X.shape[1]:
                raise ValueError(
                    f"categorical names column {column}, but the data has only {X.shape[1]} "
                    "features, numbered from 0."
                )
        resolved = super().resolve(X, weights)
        sample = X[:: max(1, len(X) // ORIGIN_SAMPLES)]
        resolved.origin_ = np.quantile(sample, 0.5, axis=0, method="lower")
        return resolved

    def _spreads(self, X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return each column's variance or, for a category, half the chance of a mismatch."""
        spreads = variances(X, weights)
        for column in self.categorical:
            counts = np.bincount(np.unique(X[:, column], return_inverse=True)[1], weights)
            spreads[column] = max(0.0, 1 - np.sum((counts / counts.sum()) ** 2)) / 2
        return spreads

    def factors(self, features: int) -> np.ndarray:
        """Return what each column is multiplied by, once ``origin_`` is subtracted."""
        return np.full(features, self.alphas / math.sqrt(2) if self.squared else self.alphas)

    def scaled(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled columns, and a cap for each.

        Their (squared) differences, each cut off at its cap, add up to -log k(x, y).
        """
        categories = list(self.categorical)
        if (X[:, categories] % 1).any():
            raise ValueError("A categorical column must hold whole numbers. Number its categories.")
        factors = self.factors(X.shape[1])
        caps = np.full(X.shape[1], NO_CAP)
        caps[categories] = factors[categories] ** (2 if self.squared else 1)
        scaled = X - self.origin_
        scaled *= factors
        return scaled, caps

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        first, second = (_Distance.operand(self, rows, np.float64, True) for rows in (X, Y))
        return first.cross(second)

    def formula(self, X: Array, support: Array) -> Array:
        """Return k(X, Y) in the library of X. ``support`` is the first of ``scaled(Y)``."""
        xp = namespace(X)
        if xp is np:
            self.scaled(X)  # which checks the categories
        factors = self.factors(X.shape[1])
        rows = (X - like(self.origin_, X)) * like(factors, X)
        if self.squared and not len(self.categorical) and X.shape[1] > MOST_DIFFERENCED:
            norms = [xp.sum(side * side, axis=1, keepdims=True) for side in (rows, support)]
            return xp.exp(-positive_part(norms[0] + norms[1].T - 2 * (matmul(rows, support.T))))
        exponents: Array = 0.0
        for k, factor in enumerate(factors.tolist()):
            distances = xp.abs(take(rows, np.array([k]), 1) - take(support, np.array([k]), 1).T)
            if k in self.categorical:
                distances = factor * xp.astype(distances > factor / 2, X.dtype)
            exponents = exponents + (distances * distances if self.squared else distances)
        return xp.exp(-exponents)

    def reach(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            reach = (3.0 if self.squared else 4.5) / self.alphas  # the kernel is then 0.01
        if len(self.categorical):
            reach = np.full(np.shape(self.origin_), reach)
            reach[list(self.categorical)] = math.inf
        return reach

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> Operand:
        scaled, caps = self.scaled(X)
        if self.squared and not general and not len(self.categorical):
            largest = np.einsum("ij,ij->i", scaled, scaled).max()
            if largest < MOST_SQUARED_NORM[np.dtype(dtype).itemsize]:
                return gaussian_operand(scaled, 1.0, dtype)
        return distance_operand(scaled, caps, self.squared, dtype)


class GaussianKernel(_Distance):
    """The kernel exp(-sum of alpha^2 (x - y)^2 / 2).

    Trigonometric(alpha) matches it for nearby samples. Only kernel MANDy takes it.

    Parameters
    ----------
    alpha : float, one float per feature, or "auto"
        "auto" is 2 / sqrt(total variance) of the training data.
    categorical : sequence of int, default=()
        The positions of the columns that hold whole-number codes. Any two different codes are at
        distance 1.
    """

    squared = True

    def _automatic_alpha(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        return AUTO_BANDWIDTH / (math.sqrt(self._spreads(X, weights).sum()) or 1.0)


class LaplaceKernel(_Distance):
    """The kernel ``exp(-sum of alpha |x - y|)``.

    It follows steps and kinks better than a smooth kernel does. Only kernel MANDy takes it.

    Parameters
    ----------
    alpha : float, one float per feature, or "auto"
        "auto" is 1 / (the sum of the features' standard deviations) in the training data.
    categorical : sequence of int, default=()
        The positions of the columns that hold whole-number codes. Any two different codes are at
        distance 1.
    """

    squared = False

    def _automatic_alpha(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        return 1 / (float(np.sqrt(self._spreads(X, weights)).sum()) or 1.0)
