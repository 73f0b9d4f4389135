"""Smoothed states and their derivatives, from local polynomials, and the data's time scale."""

import math

import numpy as np

WINDOWS = (5, 3), (7, 5), (9, 4), (15, 4), (31, 4), (63, 4)  # rows, and the polynomial's degree
TRIAL_ROWS = 2000
BLOCK_ROWS = 10_000
LEAST_WIDTH = 7  # A window of the weak form has at least this many rows.
USUAL_WIDTH = 21


def _local_fits(
    times: np.ndarray, values: np.ndarray, runs: np.ndarray, rows: np.ndarray, window: tuple
) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of order 0 to 2 at these rows, and the leave-one-out errors."""
    width, degree = window
    first = np.searchsorted(runs, runs[rows])[:, None]
    end = np.searchsorted(runs, runs[rows], "right")[:, None]
    members = np.maximum(first, np.minimum(rows[:, None] - width // 2, end - width))
    members = members + np.arange(width)
    is_inside = members < end
    members = np.minimum(members, end - 1)
    offsets = times[members] - times[rows, None]
    spans = np.abs(offsets).max(axis=1, keepdims=True) + 1e-300
    powers = np.polynomial.polynomial.polyvander(offsets / spans, degree) * is_inside[:, :, None]
    # The ridge grows with the power, so a run with too few rows gets a lower degree.
    gram = powers.transpose(0, 2, 1) @ powers + np.diag(1e-14 * 30.0 ** np.arange(degree + 1))
    inverse = np.linalg.inv(gram)[:, :3]
    coefficients = inverse @ (powers.transpose(0, 2, 1) @ (values[members] - values[rows, None]))
    errors = coefficients[:, 0] / np.maximum(1 - inverse[:, 0, :1], 1e-3)
    derivatives = np.array([coefficients[:, k] * math.factorial(k) / spans**k for k in range(3)])
    derivatives[0] += values[rows]
    return derivatives, errors


def smoothed(times: np.ndarray, values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return (3, rows, variables): the values, their rates and their accelerations.

    Each variable gets the window that best predicts a row from the others. ``runs`` must rise.
    """
    usual_length = int(np.median(np.bincount(runs)[runs]))
    windows = [window for window in WINDOWS if window[0] <= usual_length] or [(usual_length, 2)]
    rows = np.arange(len(times))
    trial = rows[:: len(rows) // TRIAL_ROWS + 1]
    errors = [_local_fits(times, values, runs, trial, window)[1] for window in windows]
    best = np.abs(errors).mean(axis=1).argmin(axis=0)
    out = np.empty((3, *values.shape))
    for choice in np.unique(best):
        columns = np.flatnonzero(best == choice)
        for block in np.array_split(rows, len(rows) // BLOCK_ROWS + 1):
            found = _local_fits(times, values[:, columns], runs, block, windows[choice])[0]
            out[:, block[:, None], columns] = found
    return out


def window_width(states: np.ndarray, owners: np.ndarray, noise: np.ndarray) -> int:
    """Return the number of rows in a window.

    It is three times the lag at which the fastest variable's autocorrelation has fallen to a half.
    """
    lengths = np.bincount(owners)
    typical = int(np.median(lengths[owners]))
    most = min(typical, max(len(states) // 25, min(USUAL_WIDTH, len(states) // 8), LEAST_WIDTH))
    signal = states.var(axis=0) - noise**2
    lag = 2
    clear = signal > noise**2
    while 3 * lag < most and clear.any():
        moves = (states[lag:] - states[:-lag])[owners[lag:] == owners[:-lag]]
        if (np.mean(moves**2, axis=0) - 2 * noise**2 > signal)[clear].any():
            break
        lag += max(1, lag // 8)
    return min(most, max(3 * lag, USUAL_WIDTH))
