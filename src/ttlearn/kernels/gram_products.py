"""What conjugate gradients and their preconditioner do with stored Gram panels.

A panel is a block of rows of the lower triangle, of shape (strips, rows, samples per strip).
"""

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import parallel, serial

OUTPUTS = 5  # that meet PAIR registers of a tile at a time
PAIR = 2
SHORT_SUM = 16  # strips, after which a sum goes on in float64


@serial
def _add_row_sums(tile: np.ndarray, vectors: np.ndarray, left: int, sums: np.ndarray) -> None:
    """Add ``tile[r] . vectors[c, left:]`` to ``sums[c, r]``, whose lanes are summed later."""
    height, size = tile.shape
    lanes = simd.lanes(tile)
    length = vectors.shape[1]
    step = height * lanes
    for r in range(0, height, PAIR):
        for c in range(0, len(vectors), OUTPUTS):
            at = c * step + r * lanes
            s0 = simd.load(sums, at, lanes, PAIR)
            s1 = simd.load(sums, at + step, lanes, PAIR)
            s2 = simd.load(sums, at + 2 * step, lanes, PAIR)
            s3 = simd.load(sums, at + 3 * step, lanes, PAIR)
            s4 = simd.load(sums, at + 4 * step, lanes, PAIR)
            for j in range(0, size, lanes):
                entries = simd.load(tile, r * size + j, size, PAIR)
                v = c * length + left + j
                s0 = simd.fma(entries, simd.load(vectors, v, 0, PAIR), s0)
                s1 = simd.fma(entries, simd.load(vectors, v + length, 0, PAIR), s1)
                s2 = simd.fma(entries, simd.load(vectors, v + 2 * length, 0, PAIR), s2)
                s3 = simd.fma(entries, simd.load(vectors, v + 3 * length, 0, PAIR), s3)
                s4 = simd.fma(entries, simd.load(vectors, v + 4 * length, 0, PAIR), s4)
            for k, total in enumerate((s0, s1, s2, s3, s4)):
                simd.store(sums, at + k * step, lanes, total)


@serial
def _column_sums(tile: np.ndarray, vectors: np.ndarray, top: int, out: np.ndarray) -> None:
    """Write ``vectors[c, top:] @ tile`` to ``out[c]``."""
    height, size = tile.shape
    lanes = simd.lanes(tile)
    length = vectors.shape[1]
    for j in range(0, size, PAIR * lanes):
        for c in range(0, len(vectors), OUTPUTS):
            s0 = s1 = s2 = s3 = s4 = simd.full(tile, 0.0, PAIR)
            for r in range(height):
                entries = simd.load(tile, r * size + j, lanes, PAIR)
                v = c * length + top + r
                s0 = simd.fma(entries, simd.broadcast(vectors, v, 0, PAIR), s0)
                s1 = simd.fma(entries, simd.broadcast(vectors, v + length, 0, PAIR), s1)
                s2 = simd.fma(entries, simd.broadcast(vectors, v + 2 * length, 0, PAIR), s2)
                s3 = simd.fma(entries, simd.broadcast(vectors, v + 3 * length, 0, PAIR), s3)
                s4 = simd.fma(entries, simd.broadcast(vectors, v + 4 * length, 0, PAIR), s4)
            for k, total in enumerate((s0, s1, s2, s3, s4)):
                simd.store(out, (c + k) * size + j, lanes, total)


@parallel
def add_panel_product(
    panel: np.ndarray, top: int, vectors: np.ndarray, out: np.ndarray, workers: int
) -> None:
    """Add the share of ``vectors @ G`` that comes from the panel and from its mirror image.

    ``vectors`` and ``out`` have a row per output, and a multiple of OUTPUTS of them.
    """
    strips, height, size = panel.shape
    row_sums = np.zeros((workers, len(out), height))
    for worker in prange(workers):
        part = np.empty((len(out), size), panel.dtype)
        sums = np.zeros((len(out), height, simd.lanes(panel)), panel.dtype)
        last = (worker + 1) * strips // workers
        for s in range(worker * strips // workers, last):
            left = s * size
            _add_row_sums(panel[s], vectors, left, sums)
            if left < top:
                _column_sums(panel[s], vectors, top, part)
                for c in range(len(out)):
                    target = out[c, left : left + size]
                    for j in range(size):
                        target[j] += part[c, j]
            if s % SHORT_SUM == 0 or s == last - 1:
                for c in range(len(out)):
                    for r in range(height):
                        at = (c * height + r) * simd.lanes(panel)
                        simd.add_sums(
                            row_sums[worker], c * height + r, 0, simd.load(sums, at, 0, 1)
                        )
                        simd.store(sums, at, 0, simd.full(sums, 0.0, 1))
    for worker in range(workers):
        for c in range(len(out)):
            for i in range(height):
                out[c, top + i] += row_sums[worker, c, i]


@parallel
def column_maxima(panel: np.ndarray, out: np.ndarray) -> None:
    """Write the largest entry of column j of strip s to ``out[s, j]``, or 0 if that is more."""
    for s in prange(len(panel)):
        largest = out[s]
        largest[:] = 0
        for r in range(panel.shape[1]):
            entries = panel[s, r]
            for j in range(len(entries)):
                largest[j] = entries[j] if entries[j] > largest[j] else largest[j]
