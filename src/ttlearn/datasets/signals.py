"""Samples that are signals or volumes. A network gets their shape, and other methods a table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ttlearn.datasets.dataset import DataError, Samples
from ttlearn.datasets.formats.series import signal_grid


def with_grid(samples: Samples, shape: Sequence[int], path: Path) -> Samples:
    """Give the samples the shape [length], with any number of channels, or one of four axes."""
    width = samples.X.shape[1]
    grid = signal_grid(shape[0], max(1, width // shape[0])) if len(shape) == 1 else tuple(shape)
    if math.prod(grid) != width:
        raise DataError(f"{path} has {width:,} values per sample, not dataset.shape={list(shape)}.")
    X = samples.X
    if len(grid) == 4 and samples.shape == (grid[3], grid[2], 1) != (grid[2], grid[3], 1):
        X = np.reshape(X, (-1, grid[3], grid[2])).mT.reshape(-1, width)  # channels came first
    return replace(samples, X=X, shape=None, source=replace(samples.source, grid=grid))
