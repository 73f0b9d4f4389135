"""Random samples of rows."""

import numpy as np


def some_rows(count: int, most: int) -> np.ndarray:
    """Return all of ``count`` rows, or a fixed random choice of ``most`` of them, in order."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def held_out_rows(count: int, share: float, rng: np.random.RandomState) -> np.ndarray:
    """Return a mask that marks a random ``share`` of ``count`` rows, and at least one."""
    held = rng.permutation(count) < max(1, round(share * count))
    if held.all():
        raise ValueError("validation_fraction leaves no sample to train on. Lower it.")
    return held
