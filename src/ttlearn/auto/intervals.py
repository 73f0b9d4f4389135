"""Prediction intervals, from the held-out errors of rows with similar predictions."""

import math
from collections.abc import Sequence

import numpy as np

MOST_LEVELS = (
    10  # The predictions are split into at most this many levels, each with its quantiles.
)
LEAST_TAIL = 5  # A level needs this many independent rows beyond each end of the interval.
LEAST_ROWS = 50  # A level needs this many independent rows in all.


def _check_coverage(rows: int, coverage: float) -> None:
    if coverage * (rows + 1) / rows > 1:
        raise ValueError(
            f"{rows} held-out rows cannot back a coverage of {coverage:g}. Ask for at most "
            f"{math.floor(1000 * rows / (rows + 1)) / 1000}, or fit on more rows."
        )


def half_widths(errors: np.ndarray, weights: np.ndarray, coverage: float) -> np.ndarray:
    """Return each output's conformal quantile of absolute errors, for models that kept no signs."""
    _check_coverage(len(errors), coverage)
    level = coverage * (len(errors) + 1) / len(errors)
    return np.quantile(errors, level, axis=0, method="inverted_cdf", weights=weights)


def error_bounds(
    predicted: np.ndarray,
    held_out: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    effective_size: float,
    coverage: float,
    parts: Sequence[np.ndarray] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Return what to add to one output's predictions for the lower and the upper ends.

    The held-out rows are sorted by their prediction into overlapping windows. Each window gives
    the conformal quantiles of its signed errors, and a new prediction interpolates between them.
    Both ends are then stretched until each of the ``parts`` of those rows has the coverage too.
    """
    _check_coverage(len(errors), coverage)
    tail = (1 - coverage) / 2
    levels = int(np.clip(effective_size // max(LEAST_ROWS, LEAST_TAIL / tail), 1, MOST_LEVELS))
    order = np.argsort(held_out, kind="stable")
    size = len(order) // levels
    # A new row is one more among those of a window, so reach a little further into each tail.
    independent = effective_size / levels
    upper = min(1, (1 - tail) * (independent + 1) / independent)
    starts = np.linspace(0, len(order) - size, 2 * levels - 1).astype(int)
    windows = [order[start : start + size] for start in starts]
    centres = np.array([np.median(held_out[window]) for window in windows])
    quantiles = np.array(
        [
            np.quantile(
                errors[rows], [1 - upper, upper], method="inverted_cdf", weights=weights[rows]
            )
            for rows in windows
        ]
    )

    def bounds(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = (np.interp(at, centres, end) for end in quantiles.T)
        return np.minimum(low, 0), np.maximum(high, 0)

    low, high = bounds(held_out)
    reach = np.where(errors < 0, low, high)
    # No stretching moves an end that lies on the prediction.
    needed = np.divide(errors, reach, out=np.zeros_like(errors), where=reach != 0)
    factors = (
        np.quantile(needed[part], coverage, method="inverted_cdf", weights=weights[part])
        for part in parts
    )
    stretch = max([1.0, *factors])
    low, high = bounds(predicted)
    return stretch * low, stretch * high
