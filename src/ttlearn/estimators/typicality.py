"""How typical a sample is of a density's training data.

The likelihood alone cannot say: a plain picture is likely under any model. So it is set beside the
sample's length under zlib, which knows nothing of the training data.
"""

import zlib
from dataclasses import dataclass

import numpy as np

LEAST_VARIANCE = 1e-3  # of the standardised pair, along any direction


def compressed_lengths(codes: np.ndarray) -> np.ndarray:
    return np.array([len(zlib.compress(row.tobytes())) for row in codes], float)


@dataclass(frozen=True, eq=False)
class Typicality:
    """A normal distribution of (log-likelihood, length), and held-out samples' distances in it."""

    centre: np.ndarray
    whitening: np.ndarray
    distances: np.ndarray

    @classmethod
    def learn(cls, pairs: np.ndarray) -> "Typicality":
        """Learn from held-out samples. Wild ones would widen it, so they do not count."""
        centre = np.median(pairs, axis=0)
        spreads = np.maximum(np.quantile(np.abs(pairs - centre), 0.75, axis=0), 1)
        scaled = (pairs - centre) / spreads
        usual = scaled[np.abs(scaled).max(axis=1) <= max(5, np.abs(scaled).max(axis=1).min())]
        variances, axes = np.linalg.eigh(usual.T @ usual / len(usual))
        whitening = axes / np.sqrt(variances + LEAST_VARIANCE) / spreads[:, None]
        return cls(centre, whitening, cls(centre, whitening, np.zeros(0)).distance(pairs))

    def distance(self, pairs: np.ndarray) -> np.ndarray:
        return np.hypot(*((pairs - self.centre) @ self.whitening).T)

    def threshold(self, share: float) -> float:
        """Return the distance that this share of new, usual samples is expected to exceed."""
        return float(np.quantile(self.distances, 1 - share, method="weibull"))
