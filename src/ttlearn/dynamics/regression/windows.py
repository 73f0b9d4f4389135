"""Integrals over sliding windows of a trajectory, and the noise and time scale that set them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy import sparse

BUMP = Polynomial([1, 0, -1]) ** 6
EXACT_DEGREE = 12  # of the polynomials that a window integrates exactly, however uneven its times
LEAST_WIDTH = 7
USUAL_WIDTH = 21
OVERLAP = 8  # windows that cover each point
MOST_WINDOWS = 4000
WIDEST_GAP = 0.2  # of a window,
WIDEST_STEPS = 4.2  # or in its mean steps: random times often have such a gap
DIFFERENCES = 6
LEAST_NOISE = 1e-5  # of a variable's range: a simulation's own smooth errors must not become terms
LEAST_REPEATS = 3


def sixth_differences(values: np.ndarray, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the divided differences of seven rows from each start, scaled to keep noise's size."""
    points = starts[:, None] + np.arange(DIFFERENCES + 1)
    local = (times[points] - times[points[:, :1]]) / np.ptp(times[points], axis=1)[:, None]
    weights = 1 / (local[:, :, None] - local[:, None, :] + np.eye(DIFFERENCES + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.column_stack([(weights * column[points]).sum(axis=1) for column in values.T])


def noise_levels(values: np.ndarray, times: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Return each column's standard deviation about a smooth curve."""
    starts = np.flatnonzero(owners[DIFFERENCES:] == owners[:-DIFFERENCES])
    differences = sixth_differences(values, times, starts[:: len(starts) // 20_000 + 1])
    return np.median(np.abs(differences), axis=0) / 0.6745


def noise_floors(values: np.ndarray) -> np.ndarray:
    """Return the least noise that each reading is taken to have.

    Readings that repeat are rounded. A run of equal ones shares one rounding error, so together
    they count as one reading.
    """
    floors = np.maximum(LEAST_NOISE * np.ptp(values, axis=0), 1e-13 * np.abs(values).max(axis=0))
    floors = np.tile(np.where(floors > 0, floors, 1e-13), (len(values), 1))
    for floor, column in zip(floors.T, values.T, strict=True):
        changes = np.abs(np.diff(column))
        if changes.any() and np.count_nonzero(changes == 0) >= LEAST_REPEATS:
            levels = np.cumsum(np.append(0, changes > 0))
            quantum = np.quantile(changes[changes > 0], 0.02)
            np.maximum(floor, quantum * np.sqrt(np.bincount(levels)[levels] / 12), out=floor)
    return floors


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


@dataclass(frozen=True)
class Windows:
    """Sliding windows. ``means[k] @ x`` is each one's bump-weighted mean of x's kth derivative."""

    means: list[sparse.csr_array]
    starts: np.ndarray
    width: int
    duration: float  # of a typical one


def _weights(s: np.ndarray, order: int) -> list[np.ndarray]:
    """Return quadrature weights for the bump and its derivatives, at points s in [-1, 1].

    s has the shape (windows, width). The weights are the trapezoid rule's, changed as little as
    makes them exact on polynomials.
    """
    degree = min(EXACT_DEGREE, max(s.shape[1] // 2, min(s.shape[1] - 1, 6)))
    V = legendre.legvander(s, degree)
    shares = np.gradient(s, axis=1)
    spread = (shares * (1 - s**2) ** 2 + 1e-9)[:, :, None] * V
    gram = V.transpose(0, 2, 1) @ spread
    found = []
    for bump in ((BUMP / BUMP.integ(lbnd=-1)(1)).deriv(k) for k in range(order + 1)):
        moments = np.pad(bump.convert(kind=Legendre).coef, (0, degree))[: degree + 1]
        weights = shares * bump(s)
        missing = moments * 2 / (2 * np.arange(degree + 1) + 1) - (weights[:, None] @ V)[:, 0]
        found.append(weights + (spread @ np.linalg.solve(gram, missing[:, :, None]))[:, :, 0])
    return found


def slide(times: np.ndarray, owners: np.ndarray, width: int, order: int) -> Windows | None:
    """Return windows that stay within a trajectory and clear of long gaps, or None if none do."""
    stride = max(1, width // OVERLAP, len(times) // MOST_WINDOWS)
    edges = np.flatnonzero(np.diff(owners, prepend=-1, append=-1))
    ranges = [np.arange(a, b - width + 1, stride) for a, b in pairwise(edges)]
    points = np.concatenate(ranges)[:, None] + np.arange(width)
    spans = np.ptp(times[points], axis=1)
    clear = (
        np.diff(times[points]).max(axis=1)
        <= max(WIDEST_GAP, min(0.4, WIDEST_STEPS / width)) * spans
    )
    if not clear.any():
        return None
    points = points[clear]
    spans = spans[clear, None]
    s = 2 * (times[points] - times[points[:, :1]]) / spans - 1
    blocks = [_weights(part, order) for part in np.array_split(s, -(-s.size // 200_000))]
    layout = points.ravel(), np.arange(len(points) + 1) * width
    means = [
        sparse.csr_array(
            ((np.vstack(weights) * (-2 / spans) ** k).ravel(), *layout), (len(points), len(times))
        )
        for k, weights in enumerate(zip(*blocks, strict=True))
    ]
    return Windows(means, points[:, 0], width, float(np.median(spans)))
