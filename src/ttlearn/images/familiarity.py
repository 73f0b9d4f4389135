"""Telling pictures that are plainly unlike the training ones, as with light and dark swapped."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.images.base import BLOCK_PIXELS
from ttlearn.runtime.sampling import some_rows

CELLS = 6  # along each side
LEAST_PICTURES = 20
MOST_PICTURES = 2000
MOST_PIXELS = 30_000_000  # of the pictures that are learned from
FOLDS = 4
SHRINKAGE = 0.05  # of the cells' mean variance, added to each
FAR = 2.5  # times the distance that 99% of the training pictures stay within
INVERSE_NEARER = 2.0  # times, for a picture that is farther than 90% of them

ADVICE = "Check whether light and dark are swapped, and that the units are the same."


def _cell_means(X: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the mean of each channel in each cell of a coarse grid, a block at a time."""
    weights = []
    for side in shape[:2]:
        members = np.arange(side) * min(side, CELLS) // side == np.arange(min(side, CELLS))[:, None]
        weights.append(members / members.sum(axis=1, keepdims=True))
    step = max(1, BLOCK_PIXELS // int(np.prod(shape)))
    parts = []
    for top in range(0, X.shape[0], step):
        rows = np.asarray(X[top : top + step], np.float64).reshape(
            -1, shape[0], shape[1] * shape[2]
        )
        bands = (weights[0] @ rows).reshape(-1, shape[1], shape[2])
        parts.append((bands.transpose(0, 2, 1) @ weights[1].T).reshape(len(rows), -1))
    return np.vstack(parts)


def _whitening(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre, and the matrix that turns offsets from it into Mahalanobis lengths."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(means.T)))
    floor = max(SHRINKAGE * variances.mean(), 1e-12)
    return means.mean(axis=0), axes / np.sqrt(np.maximum(variances, 0) + floor)


@dataclass(frozen=True)
class Familiarity:
    """A normal distribution of the training pictures' brightness on a coarse grid.

    ``low`` and ``span`` give the pixels' range. ``usual`` and ``rare`` are the distances that 90%
    and 99% of the pictures stayed within, when they were held out.
    """

    shape: tuple[int, ...]
    low: float
    span: float
    centre: np.ndarray
    whitening: np.ndarray
    usual: float
    rare: float

    @classmethod
    def learn(cls, X: Any, shape: tuple[int, ...]) -> "Familiarity | None":
        """Learn from rows of pixels. Too few pictures, or too many channels, give None."""
        if X.shape[0] < LEAST_PICTURES or shape[2] > 4:
            return None
        count = max(100, min(MOST_PICTURES, MOST_PIXELS // int(np.prod(shape))))
        some = np.asarray(getattr(X, "iloc", X)[some_rows(X.shape[0], count)])
        low = float(some.min())
        span = float(some.max()) - low or 1.0
        means = (_cell_means(some, shape) - low) / span
        distances = np.empty(len(means))
        for fold in range(FOLDS):
            is_held = np.arange(len(means)) % FOLDS == fold
            centre, whitening = _whitening(means[~is_held])
            distances[is_held] = np.linalg.norm((means[is_held] - centre) @ whitening, axis=1)
        usual, rare = np.quantile(distances, [0.9, 0.99]).tolist()
        return cls(tuple(shape), low, span, *_whitening(means), usual, rare)

    def unfamiliar(self, X: Any) -> np.ndarray:
        """Mark the pictures that are far from all others, or whose negatives are much nearer."""
        means = (_cell_means(X, self.shape) - self.low) / self.span
        upright, inverse = (
            np.linalg.norm((each - self.centre) @ self.whitening, axis=1)
            for each in (means, 1 - means)
        )
        is_inverted = (upright > self.usual) & (upright > INVERSE_NEARER * inverse)
        return is_inverted | (upright > FAR * self.rare)
