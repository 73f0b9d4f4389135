"""The shape of a tree's samples: as it is given, or as their correlations show it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ttlearn.runtime.checks import check_count
from ttlearn.runtime.stream import Stream

LEAST_SIDE = 6
LOOKED_AT_ROWS = 300
LEAST_LIKENESS = 0.12  # by which neighbours must be more alike than features far apart


def check_shape(shape: Any) -> None:
    if isinstance(shape, str) or not np.iterable(shape) or not 1 <= len([*shape]) <= 4:
        raise ValueError(
            "shape must be (length,), (height, width[, channels]) or (depth, height, width"
            f"[, channels]); got {shape!r}."
        )
    for side in shape:
        check_count("Each entry of shape", side)


def as_rows(X: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Return a stack of pictures as rows, with the shape of one. Rows stay, and have no shape."""
    if isinstance(X, Stream):
        return X, X.sample_shape
    if isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) > 1:
        X = np.asarray(X)
    if hasattr(X, "columns") or getattr(X, "ndim", 2) <= 2:
        return X, None
    X = np.asanyarray(X)
    return X.reshape(len(X), math.prod(X.shape[1:])), X.shape[1:]


def check_same_shape(given: Sequence[int] | None, expected: Sequence[int] | None) -> None:
    """Refuse two known shapes that differ by more than axes of length 1."""
    if given is None or not expected:
        return
    if [side for side in given if side > 1] != [side for side in expected if side > 1]:
        raise ValueError(
            f"The samples have shape {tuple(given)}, where {expected} is expected. "
            "Transpose or resize them."
        )


def _likeness(signs: np.ndarray, distance: int) -> float:
    """Return the correlation of features that lie so far apart."""
    return float(np.mean(signs[:, distance:] * signs[:, :-distance]) / np.mean(signs**2))


def guess_shape(X: np.ndarray) -> tuple[int, ...] | None:
    """Return the shape of square grey or RGB pictures, if the rows look like such.

    In a picture, a pixel is more like the one below it than like those half a row before or after
    that one. In a table or a signal, which may have 64 columns too, it is not.
    """
    width = X.shape[1]
    for channels in (1, 3):
        side = math.isqrt(width // channels)
        if side < LEAST_SIDE or side * side * channels != width:
            continue
        rows = X[:: -(-len(X) // LOOKED_AT_ROWS)]
        signs = np.sign(rows - np.median(rows, axis=0))  # which wild values cannot sway
        signs -= signs.mean(axis=0)
        if not signs.any():
            return None
        layouts = {(side, side, channels): channels, (channels, side, side): 1}
        gains = {}
        for shape, step in layouts.items():
            below = _likeness(signs, step * side)
            apart = max(_likeness(signs, step * (side + way * (side // 2))) for way in (-1, 1))
            gains[shape] = below - apart
        shape = max(gains, key=gains.__getitem__)
        if gains[shape] > LEAST_LIKENESS:
            return shape if channels > 1 else (side, side)
    return None
