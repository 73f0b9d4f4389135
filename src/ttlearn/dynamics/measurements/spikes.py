"""Single wrong readings: first told from their neighbours, and then from a simulated path."""

import numpy as np
from scipy import ndimage

from ttlearn.dynamics.measurements.noise import NORMAL_MEDIAN, difference_weights, differences
from ttlearn.dynamics.settings import NOISE

SIGMAS = 5  # A spike is off by this many standard deviations of the noise.
LEAST_SHARE = 0.005  # A departure under this share of a variable's range does no harm.
NEIGHBOURHOOD = 31  # The noise is taken to be of one size over this many rows.
ISOLATED = 2.5  # A spike is this many times as far off as its neighbours.


def _outliers(sizes: np.ndarray) -> np.ndarray:
    """Mark the sizes that noise cannot give, by its level nearby and by its level overall."""
    nearby = ndimage.median_filter(sizes, (NEIGHBOURHOOD, 1), mode="mirror")
    return sizes > SIGMAS * np.maximum(nearby, np.median(sizes, axis=0)) / NORMAL_MEDIAN


def _roughness(values: np.ndarray, times: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return the size of the sixth difference about each row, or 0 near the end of a run."""
    sizes = np.zeros(values.shape)
    starts = np.flatnonzero(runs[NOISE.order :] == runs[: -NOISE.order])
    stencil = difference_weights(times, starts, NOISE.order)
    sizes[starts + NOISE.order // 2] = np.abs(differences(values, *stencil))
    return sizes


def spikes_among_neighbours(values: np.ndarray, times: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Mark the rows that are far off a smooth curve through the others.

    A sharp feature of the motion is no spike, as its neighbours stay rough without it.
    """
    sizes = _roughness(values, times, runs)
    window = NOISE.order + 1
    is_peak = sizes == ndimage.maximum_filter1d(sizes, window, axis=0)
    is_candidate = is_peak & _outliers(sizes) & (sizes > LEAST_SHARE * np.ptp(values, axis=0))
    kept = ~is_candidate.any(axis=1)
    remaining = np.zeros(values.shape)
    remaining[kept] = _roughness(values[kept], times[kept], runs[kept])
    nearby = ndimage.maximum_filter1d(remaining, window, axis=0)
    return (is_candidate & (sizes > ISOLATED * nearby) & (nearby > 0)).any(axis=1)


def spikes_about_path(values: np.ndarray, path: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Mark the rows that a simulated path misses by far, while it meets the rows around them."""
    errors = np.abs(values - path)
    sizes = errors / sigmas
    is_isolated = sizes > ISOLATED * ndimage.median_filter(sizes, (5, 1), mode="mirror")
    is_large = errors > LEAST_SHARE * np.ptp(path, axis=0)
    return (_outliers(sizes) & is_isolated & is_large).any(axis=1)
