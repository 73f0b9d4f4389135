"""Rows of a table or a matrix that are pictures: their shape, and the order of their colours."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError, Request, Samples

log = logging.getLogger(__name__)

LEAST_IMAGE_SIDE = 8
LEAST_LIKENESS = 0.2  # the correlation of neighbouring pixels
PLANES_ROUGHNESS = 0.8  # of the interleaved reading's, under which the colours lie in planes


def _some_rows(X: Any) -> np.ndarray | None:
    if any(dtype.kind not in "biuf" for dtype in getattr(X, "dtypes", [])):
        return None
    return np.asarray(X[:: max(1, len(X) // 1000)], np.float64)


def _looks_like_images(X: Any, shape: tuple[int, int, int]) -> bool:
    """Tell whether each value resembles the one below it more than one half a row away."""
    rows = _some_rows(X)
    if rows is None:
        return False
    rows = rows - rows.mean(axis=0)
    line = shape[1] * shape[2]
    below, along = (
        np.sum(rows[:, lag:] * rows[:, :-lag]) for lag in (line, shape[1] // 2 * shape[2])
    )
    return bool(below > max(along, LEAST_LIKENESS * np.sum(rows**2)))


def interleaved(X: Any) -> Any:
    """Turn rows of all red, then all green, then all blue into rows with the channels last."""
    rows = np.asarray(X).reshape(len(X), 3, -1).transpose(0, 2, 1).reshape(len(X), -1)
    return pd.DataFrame(rows, columns=X.columns) if isinstance(X, pd.DataFrame) else rows


def _roughness(rows: np.ndarray, shape: tuple[int, int, int]) -> float:
    pictures = rows.reshape(-1, *shape)
    return float(sum(np.square(np.diff(pictures, axis=axis)).sum() for axis in (1, 2)))


def _as_pictures(samples: Samples, shape: tuple[int, int, int]) -> Samples:
    """Give flat rows this shape, with their colours in the order that makes smoother pictures."""
    rows = _some_rows(samples.X) if shape[2] == 3 and not samples.shape else None
    if rows is not None and _roughness(interleaved(rows), shape) < PLANES_ROUGHNESS * _roughness(
        rows, shape
    ):
        source = replace(samples.source, has_planes=True)
        samples = replace(samples, X=interleaved(samples.X), source=source)
    return replace(samples, shape=shape)


def with_shape(samples: Samples, request: Request, path: Path) -> Samples:
    """Return the samples with the shape that was asked for, or that of square pictures."""
    found = _with_shape(samples, request, path)
    if found.source.has_planes:
        log.info("Each row holds one colour plane after another.")
    return found


def _with_shape(samples: Samples, request: Request, path: Path) -> Samples:
    shape = request.shape
    width = samples.X.shape[1]
    if shape:
        channels = width // (shape[0] * shape[1])
        if shape[0] * shape[1] * channels != width or list(shape[2:]) not in ([], [channels]):
            raise DataError(f"{path} has {width:,} values per sample, not dataset.shape={shape}.")
        return _as_pictures(samples, (shape[0], shape[1], channels))
    for channels in () if samples.shape else (1, 3):
        side = math.isqrt(width // channels)
        if side >= LEAST_IMAGE_SIDE and side * side * channels == width:
            pictures = _as_pictures(samples, (side, side, channels))
            if request.mixed and not _looks_like_images(pictures.X, (side, side, channels)):
                continue
            log.info("Taking each row as a %dx%d image; dataset.shape=table would not.", side, side)
            return pictures
    return samples
