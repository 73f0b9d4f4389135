"""Measurement noise, from differences of neighbouring rows, which remove the smooth signal."""

import numpy as np
from scipy import ndimage

from ttlearn.dynamics.settings import NOISE

NORMAL_MEDIAN = 0.6745  # The median size of a standard normal number.


def difference_weights(times: np.ndarray, starts: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
    """Return the rows and weights of a divided difference at each start. It keeps noise's size."""
    rows = starts[:, None] + np.arange(order + 1)
    local = (times[rows] - times[rows[:, :1]]) / np.ptp(times[rows], axis=1)[:, None]
    weights = 1 / (local[:, :, None] - local[:, None, :] + np.eye(order + 1)).prod(axis=2)
    return rows, weights / np.linalg.norm(weights, axis=1, keepdims=True)


def differences(values: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.column_stack([(weights * column[rows]).sum(axis=1) for column in values.T])


def noise_levels(values: np.ndarray, times: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation about a smooth curve. Spikes do not sway it."""
    starts = np.flatnonzero(runs[NOISE.order :] == runs[: -NOISE.order])
    stencil = difference_weights(times, starts[:: len(starts) // 20_000 + 1], NOISE.order)
    return np.median(np.abs(differences(values, *stencil)), axis=0) / NORMAL_MEDIAN


def noise_variances(errors: np.ndarray, readings: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the noise's variance in each of a fit's errors. It may grow with the reading.

    The fit has removed most of the signal, so second differences at ``starts`` remove the rest.
    """
    rows = starts[:, None] + np.arange(3)
    weights = difference_weights(np.arange(3.0), np.zeros(1, int), 2)[1]
    squares = differences(errors, rows, weights) ** 2
    variances = np.zeros(errors.shape)
    for k in np.flatnonzero(squares.any(axis=0)):
        # With its neighbours, a row's weight hardly depends on its own noise.
        sizes = ndimage.convolve1d(readings[:, k] ** 2, np.ones(3), mode="mirror")
        shares = np.array([0, *NOISE.proportional_shares])
        shapes = 1 - shares + np.outer(sizes / (sizes.mean() or 1.0), shares)
        expected = differences(shapes, rows, weights**2)
        levels = np.mean(squares[:, k, None] / expected, axis=0)
        # Neighbouring differences overlap, so each is half an observation.
        deviances = np.log(levels * expected).sum(axis=0) / 2
        best = np.argmin(deviances + NOISE.proportional_gain * (shares > 0))
        variances[:, k] = levels[best] * shapes[:, best]
    return variances


def noise_floors(values: np.ndarray) -> np.ndarray:
    """Return the least noise that each reading is taken to have.

    Readings that repeat are rounded. A run of equal ones shares one rounding error, so together
    they count as one reading.
    """
    floors = np.maximum(
        NOISE.least_share * np.ptp(values, axis=0), 1e-13 * np.abs(values).max(axis=0)
    )
    floors = np.tile(np.where(floors > 0, floors, 1e-13), (len(values), 1))
    for floor, column in zip(floors.T, values.T, strict=True):
        changes = np.abs(np.diff(column))
        if changes.any() and np.count_nonzero(changes == 0) >= 3:
            levels = np.cumsum(np.append(0, changes > 0))
            quantum = np.quantile(changes[changes > 0], 0.02)
            np.maximum(floor, quantum * np.sqrt(np.bincount(levels)[levels] / 12), out=floor)
    return floors
