"""Refusing pictures that are plainly in other units than a model's training pictures."""

from typing import Any

import numpy as np

from ttlearn.runtime.sampling import some_rows

MEASURED_PICTURES = 500
PLAIN_FACTOR = 20  # beyond the dimmest or the brightest training picture


def _peaks(X: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return some of the pictures, and the largest size in each of those that is not blank."""
    some = np.asarray(X[some_rows(len(X), MEASURED_PICTURES)])
    rows = some.reshape(len(some), -1)
    peaks = np.maximum(rows.max(axis=1).astype(float), -rows.min(axis=1).astype(float))
    return some, peaks[peaks > 0]


def brightness_of(X: Any) -> np.ndarray | None:
    """Return the peak of a dim, of a usual and of a bright picture. Blank ones give None."""
    peaks = _peaks(X)[1]
    return np.quantile(peaks, [0.01, 0.5, 0.99], method="nearest") if len(peaks) else None


def check_units(X: Any, brightness: np.ndarray | None) -> None:
    """Refuse the pictures if a usual one is far outside what ``brightness_of`` found."""
    if brightness is None:
        return
    some, peaks = _peaks(X)
    if not len(peaks):
        return
    dim, usual, bright = brightness
    peak = float(np.median(peaks) if len(peaks) > 1 else peaks[0])
    if peak > PLAIN_FACTOR * bright:
        remedy = f"Divide them by about {peak / usual:.3g}"
    elif peak < dim / PLAIN_FACTOR and (peak <= 1 or (some % 1).any()):
        # Whole numbers above 1 are a night scene, which can be that dark in any units.
        remedy = f"Multiply them by about {usual / peak:.3g}"
    else:
        return
    raise ValueError(
        f"These pictures are in other units than the training pictures: a usual one reaches "
        f"{peak:.3g}, and not {usual:.3g}. {remedy}."
    )
