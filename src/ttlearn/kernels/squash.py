"""Standardising the numbers of a table in one pass."""

import numpy as np

from ttlearn.kernels.jit import serial

LARGEST = 1e100  # standard deviations, whose square is still finite


@serial
def squash(X: np.ndarray, centres: np.ndarray, spreads: np.ndarray, limit: float) -> None:
    """Replace the first columns of X by z / sqrt(1 + (z / limit)^2), for their standard scores z.

    A gap becomes 0.
    """
    for row in X:
        for k in range(len(centres)):
            z = 0.0 if np.isnan(row[k]) else (row[k] - centres[k]) / spreads[k]
            z = min(max(z, -LARGEST), LARGEST)
            row[k] = z / np.hypot(1, z / limit)
