"""What conjugate gradients and their preconditioner do with stored Gram panels.

A panel is a block of rows of the lower triangle, of shape (strips, rows, samples per strip).
"""

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import parallel, serial

TILE = 8


@serial
def _add_product(
    tile: np.ndarray, transposed: bool, vectors: np.ndarray, out: np.ndarray, part: np.ndarray
) -> None:
    """``out += tile @ vectors``, or with the tile's transpose. Short sums, then float64."""
    height, width = tile.shape
    across, along = (1, width) if transposed else (width, 1)
    count, depth = (width, height) if transposed else (height, width)
    columns = vectors.shape[1]
    for first in range(0, count, TILE):
        for column in range(0, columns, simd.lanes(tile)):
            total = simd.full(tile, 0.0, TILE)
            for k in range(depth):
                entries = simd.broadcast(tile, first * across + k * along, across, TILE)
                total = simd.fma(entries, simd.load(vectors, k * columns + column, 0, TILE), total)
            simd.store(part, first * columns + column, columns, total)
    source, target = part.reshape(-1), out.reshape(-1)
    for k in range(count * columns):
        target[k] += source[k]


@parallel
def add_panel_product(
    panel: np.ndarray, top: int, vectors: np.ndarray, out: np.ndarray, workers: int
) -> None:
    """Add the share of G @ vectors that comes from the panel and from its mirror image."""
    strips, height, size = panel.shape
    own = np.zeros((workers, height, out.shape[1]))
    for worker in prange(workers):
        part = np.empty((max(height, size), out.shape[1]), panel.dtype)
        for s in range(worker * strips // workers, (worker + 1) * strips // workers):
            left = s * size
            _add_product(panel[s], False, vectors[left:], own[worker], part)
            if left < top:
                _add_product(panel[s], True, vectors[top:], out[left:], part)
    for worker in range(workers):
        for i in range(height):
            for column in range(out.shape[1]):
                out[top + i, column] += own[worker, i, column]


@parallel
def column_maxima(panel: np.ndarray, out: np.ndarray) -> None:
    """``out[s, j]`` is the largest entry of column j of strip s, or 0."""
    for s in prange(len(panel)):
        largest = out[s]
        largest[:] = 0
        for r in range(panel.shape[1]):
            entries = panel[s, r]
            for j in range(len(entries)):
                largest[j] = entries[j] if entries[j] > largest[j] else largest[j]
