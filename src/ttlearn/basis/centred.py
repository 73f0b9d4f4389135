"""The basis that suits a ridge on the train's norm."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from ttlearn.basis.bandwidth import Alpha, Bandwidth, variances
from ttlearn.basis.base import Basis, column_blocks, modes_of
from ttlearn.runtime.array_api import Array, chebyshev, like, matmul, namespace
from ttlearn.runtime.checks import check_count, check_number

CENTRED_BANDWIDTH = 2.6  # alpha times the square root of the total variance
MOST_SPREAD = 1.0  # of alpha x in a single feature
DECAY = 0.6  # of the entries' sizes, from one degree to the next
MOST_TRIMMINGS = 10
BLOCK_ROWS = 2048


def centred_alpha(spreads: np.ndarray) -> float:
    """Return the automatic alpha for features with these variances."""
    if not spreads.any():
        return 1.0
    return min(CENTRED_BANDWIDTH / math.sqrt(spreads.sum()), MOST_SPREAD / math.sqrt(spreads.max()))


class Centred(Bandwidth, Basis):
    """A basis with the mode [1, z] for each coordinate x, where z = alpha (x - training mean).

    A product of such vectors is near 1 for a usual sample, whatever the origin of the data, so a
    ridge favours terms in few features over terms in many. With ``alpha="auto"``, ARR under any
    loss but the paper's also chooses whether the features share alpha, the degree and the radius.

    Parameters
    ----------
    alpha : float, one float per feature, or "auto"
        "auto" is 2.6 / sqrt(total variance) of the training data, but at most 1 over the largest
        standard deviation of a feature.
    degree : int, optional
        Each degree k above 1 adds a bounded entry, the Chebyshev polynomial T_k(tanh(u / 2)) of the
        standardised feature u. It is scaled to 0.6^(k - 1) times the size of z.
    radius : float, optional
        A sample whose vector of all z is longer than this is moved toward the mean until it is not.
        Otherwise its product would grow exponentially. Such samples do not count for the mean and
        the automatic alpha.
    """

    unit_diagonal = False
    mean_: np.ndarray
    deviations_: np.ndarray

    def __init__(
        self, alpha: Alpha = "auto", degree: int | None = None, radius: float | None = None
    ) -> None:
        self.alpha = alpha
        self.degree = degree
        self.radius = radius

    def resolve(self, X: np.ndarray, weights: np.ndarray | None = None) -> Self:
        if self.degree is not None:
            check_count("degree", self.degree)
        if self.radius is not None:
            check_number("radius", self.radius, zero=False)
        resolved = self._fitted_to(X, weights)
        counted = weights
        left_out = 0
        for _ in range(MOST_TRIMMINGS if self.radius else 0):
            is_usual = resolved.shrinkage(X) == 1
            if not is_usual.any():  # a few rows have pulled the mean away from all the others
                distances = resolved._lengths(X)
                is_usual = distances <= np.median(distances)
            if np.count_nonzero(~is_usual) == left_out:
                break
            left_out = int(np.count_nonzero(~is_usual))
            counted = is_usual * (1.0 if weights is None else weights)
            if isinstance(self.alpha, str) and not variances(X, counted).any():
                break  # the rows that differ at all are rare, and so not wild
            resolved = self._fitted_to(X, counted)
        return resolved

    def _fitted_to(self, X: np.ndarray, weights: np.ndarray | None) -> Self:
        resolved = super().resolve(X, weights)
        resolved.mean_ = X.mean(axis=0) if weights is None else weights @ X / weights.sum()
        if resolved._higher_degrees():
            resolved.deviations_ = np.sqrt(variances(X, weights))
        return resolved

    def _automatic_alpha(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        return centred_alpha(variances(X, weights))

    def _higher_degrees(self) -> range:
        return range(2, (self.degree or 1) + 1)

    def reach(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 3 / self.alphas

    def _lengths(self, X: Array) -> Array:
        """Return the length of each sample's vector of all z."""
        xp = namespace(X)
        squared_alphas = like(np.full(X.shape[1], self.alphas**2), X)
        blocks = np.split(X, range(BLOCK_ROWS, len(X), BLOCK_ROWS)) if xp is np else [X]
        with np.errstate(over="ignore"):
            squares = [
                matmul(xp.square(rows - like(self.mean_, X)), squared_alphas) for rows in blocks
            ]
        return xp.sqrt(xp.concat(squares))

    def shrinkage(self, X: Array) -> Array:
        """Return the factor on each sample's distance from the mean: 1 within the radius."""
        xp = namespace(X)
        if self.radius is None:
            return xp.ones_like(X[:, 0])
        return float(self.radius) / xp.maximum(self._lengths(X), like(self.radius, X))

    def coordinates(self, X: np.ndarray) -> np.ndarray:
        """Return z, in an array of the shape of X."""
        return self.alphas * (X - self.mean_) * self.shrinkage(X)[:, None]

    def local_vectors(self, X: Array) -> Iterator[Array]:
        xp = namespace(X)
        X = np.asarray(X, float) if xp is np else X
        shrinkage = self.shrinkage(X)
        alphas = np.full(X.shape[1], self.alphas)[:, None]
        for span, columns in column_blocks(X):
            offsets = (columns - like(self.mean_[span, None], X)) * shrinkage
            entries = [xp.ones_like(offsets), like(alphas[span], X) * offsets]
            if degrees := self._higher_degrees():
                deviations = self.deviations_[span, None]
                squashed = xp.tanh(offsets / like(np.where(deviations, 2 * deviations, 1), X))
                for n, polynomial in zip(degrees, chebyshev(squashed, degrees[-1]), strict=True):
                    sizes = alphas[span] * deviations * DECAY ** (n - 1)
                    entries.append(like(sizes, X) * polynomial)
            yield from modes_of(span, entries)

    def _size(self, feature: int, degree: int) -> float:
        alpha = self.alphas[feature] if self.alphas.ndim else self.alphas
        return float(alpha * self.deviations_[feature] * DECAY ** (degree - 1))

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        names = []
        for k, alpha in enumerate(np.full(len(variables), self.alphas)):
            offset = f"({variables[k]} {-self.mean_[k]:+.4g})"
            names.append(["1", f"{alpha:.4g} {offset}"])
            for n in self._higher_degrees():
                squashed = f"tanh({offset} / {2 * self.deviations_[k] or 1.0:.4g})"
                names[k].append(f"{self._size(k, n):.4g} T{n}({squashed})")
        return names
