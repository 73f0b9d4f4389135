"""Integrals over sliding windows of a trajectory."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import Legendre, Polynomial, legendre
from scipy import sparse

BUMP = Polynomial([1, 0, -1]) ** 6
EXACT_DEGREE = 12  # A window integrates polynomials up to this degree exactly, at any spacing.
OVERLAP = 8  # This many windows cover each row.
MOST_WINDOWS = 4000
WIDEST_GAP = 0.2  # A window may have a gap of this share of its length.
WIDEST_STEPS = 4.2  # It may also have a gap of this many mean steps, as random times often do.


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
    allowed_gaps = max(WIDEST_GAP, min(0.4, WIDEST_STEPS / width)) * spans
    clear = np.diff(times[points]).max(axis=1) <= allowed_gaps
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
