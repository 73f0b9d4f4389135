"""Random samples of rows."""

import numpy as np


def some_rows(count: int, most: int) -> np.ndarray:
    """Return all of ``count`` rows, or a fixed random choice of ``most`` of them, in order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
