"""The basis that suits a margin loss."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from ttlearn.basis.bandwidth import Alpha, Bandwidth, variances
from ttlearn.basis.base import Basis

CENTRED_BANDWIDTH = 2.6  # alpha times the square root of the total variance
MOST_SPREAD = 1.0  # of alpha x in a single feature


class Centred(Bandwidth, Basis):
    """A basis with the mode [1, alpha (x - mean)] for each coordinate x and its training mean.

    A product of such vectors is near 1 for a usual sample, whatever the origin of the data, so a
    ridge favours terms in few features over terms in many.

    Parameters
    ----------
    alpha : float, one float per feature, or "auto"
        "auto" is 2.6 / sqrt(total variance) of the training data, but at most 1 over the largest
        standard deviation of a feature.
    """

    unit_diagonal = False
    mean_: np.ndarray

    def __init__(self, alpha: Alpha = "auto") -> None:
        self.alpha = alpha

    def resolve(self, X: np.ndarray, weights: np.ndarray | None = None) -> Self:
        resolved = super().resolve(X, weights)
        resolved.mean_ = X.mean(axis=0) if weights is None else weights @ X / weights.sum()
        return resolved

    def _automatic_alpha(self, X: np.ndarray, weights: np.ndarray | None) -> float:
        spreads = variances(X, weights)
        if not spreads.any():
            return 1.0
        return min(
            CENTRED_BANDWIDTH / math.sqrt(spreads.sum()), MOST_SPREAD / math.sqrt(spreads.max())
        )

    def reach(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 3 / self.alphas

    def local_vectors(self, X: np.ndarray) -> Iterator[np.ndarray]:
        alphas = np.full(X.shape[1], self.alphas)
        for alpha, mean, column in zip(alphas, self.mean_, X.T, strict=True):
            yield np.array([np.ones(len(X)), alpha * (column - mean)])

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        terms = zip(np.full(len(variables), self.alphas), variables, self.mean_, strict=True)
        return [["1", f"{alpha:.4g} ({x} {-mean:+.4g})"] for alpha, x, mean in terms]
