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


@serial
def _replace_least(values: np.ndarray, names: np.ndarray, value: float, name: int) -> None:
    """Put a value in the place of the root of a min-heap."""
    node = 0
    while 2 * node + 1 < len(values):
        child = 2 * node + 1
        if child + 1 < len(values) and values[child + 1] < values[child]:
            child += 1
        if values[child] >= value:
            break
        values[node], names[node] = values[child], names[child]
        node = child
    values[node], names[node] = value, name


@parallel
def find_neighbours(panel: np.ndarray, top: int, first: int, neighbours: np.ndarray) -> None:
    """For each row i, the columns in [first, i) with the largest entries. Gaps are left alone."""
    strips, _, size = panel.shape
    for group in prange(-(-len(neighbours) // 32)):
        start = group * 32
        stop = min(start + 32, len(neighbours))
        best = np.full((32, neighbours.shape[1]), -np.inf)
        for s in range(first // size, strips):
            for r in range(start, stop):
                entries, heap = panel[s, r], best[r - start]
                least = panel.dtype.type(heap[0])
                better = np.int32(0)
                for j in range(size):
                    better |= np.int32(entries[j] > least)
                if better:
                    for j in range(max(0, first - s * size), min(size, top + r - s * size)):
                        if entries[j] > heap[0]:
                            _replace_least(heap, neighbours[r], entries[j], s * size + j)


@serial
def _inverse_factor_row(matrix: np.ndarray, floor: float, row: np.ndarray) -> None:
    """The last row of L^-1, where L L^T = matrix. Rounding may not push a pivot under floor."""
    size = len(matrix)
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest / matrix[j, j] if j < i else np.sqrt(max(rest, floor))
    row[:] = 0
    row[-1] = 1
    for i in range(size - 1, -1, -1):
        row[i] /= matrix[i, i]
        for k in range(i):
            row[k] -= row[i] * matrix[i, k]


@parallel
def inverse_factor_rows(
    grams: np.ndarray, groups: np.ndarray, low_rank: np.ndarray, shifts: np.ndarray, out: np.ndarray
) -> None:
    """Rows of a sparse inverse Cholesky factor of G + diag(shifts) - low_rank low_rank^T.

    Each group lists a sample's neighbours, with -1 for none, and then the sample itself.
    """
    size = groups.shape[1]
    for g in prange(len(groups)):
        gathered = np.empty((size, low_rank.shape[1]), low_rank.dtype)
        for i in range(size):
            source, target = low_rank[groups[g, i]], gathered[i]
            for k in range(len(source)):
                target[k] = source[k]
        explained = np.dot(gathered, gathered.T)
        matrix = np.zeros((size, size))
        for i in range(size):
            if groups[g, i] < 0:
                matrix[i, i] = 1
                continue
            for j in range(i + 1):
                if groups[g, j] >= 0:
                    matrix[i, j] = np.float64(grams[g, i, j]) - explained[i, j]
            matrix[i, i] += shifts[groups[g, i]]
        _inverse_factor_row(matrix, shifts[groups[g, -1]], out[g])
