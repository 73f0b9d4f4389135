"""What conjugate gradients and their preconditioner do with stored Gram panels.

A panel is a block of rows of the lower triangle, of shape (strips, rows, samples per strip).
"""

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import CACHE_LINE, aligned_rows
from ttlearn.kernels.gram_tiles import PARTS, STRIP
from ttlearn.kernels.jit import helper, parallel

OUTPUTS = 5  # that meet PAIR registers of a tile at a time
PAIR = 2
SLICE = 2048 // simd.VECTOR_BYTES  # rows of a tile that fill half of the first-level cache
SHORT_SUM = 16  # strips, after which a sum goes on in float64


@helper
def _add_row_sums(
    tile: np.ndarray,
    vectors: np.ndarray,
    left: int,
    sums: np.ndarray,
    first: int,
    panel: np.ndarray,
    ahead: int,
) -> None:
    """Add ``tile[r] . vectors[c, left:]`` to ``sums[c, first + r]``, whose lanes are summed later.

    Meanwhile it fetches as many rows of ``panel``, from its element ``ahead`` on.
    """
    lanes = simd.lanes(tile)
    size = STRIP * lanes
    length = vectors.shape[1]
    step = sums.shape[1] * lanes
    for r in range(0, len(tile), PAIR):
        for j in range(0, PAIR * size, CACHE_LINE // panel.itemsize):
            simd.prefetch(panel, ahead + r * size + j, 0)
        for c in range(0, len(vectors), OUTPUTS):
            at = c * step + (first + r) * lanes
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
            simd.store(sums, at, lanes, s0)
            simd.store(sums, at + step, lanes, s1)
            simd.store(sums, at + 2 * step, lanes, s2)
            simd.store(sums, at + 3 * step, lanes, s3)
            simd.store(sums, at + 4 * step, lanes, s4)


@helper
def _add_column_sums(tile: np.ndarray, vectors: np.ndarray, top: int, out: np.ndarray) -> None:
    """Add ``vectors[c, top:] @ tile`` to ``out[c]``."""
    lanes = simd.lanes(tile)
    size = STRIP * lanes
    length = vectors.shape[1]
    for j in range(0, size, PAIR * lanes):
        for c in range(0, len(vectors), OUTPUTS):
            s0 = s1 = s2 = s3 = s4 = simd.full(tile, 0.0, PAIR)
            for r in range(len(tile)):
                entries = simd.load(tile, r * size + j, lanes, PAIR)
                v = c * length + top + r
                s0 = simd.fma(entries, simd.broadcast(vectors, v, 0, PAIR), s0)
                s1 = simd.fma(entries, simd.broadcast(vectors, v + length, 0, PAIR), s1)
                s2 = simd.fma(entries, simd.broadcast(vectors, v + 2 * length, 0, PAIR), s2)
                s3 = simd.fma(entries, simd.broadcast(vectors, v + 3 * length, 0, PAIR), s3)
                s4 = simd.fma(entries, simd.broadcast(vectors, v + 4 * length, 0, PAIR), s4)
            for k, total in enumerate((s0, s1, s2, s3, s4)):
                at = (c + k) * size + j
                simd.store(out, at, lanes, simd.add(total, simd.load(out, at, lanes, PAIR)))


@helper
def _unpack(
    entries: np.ndarray,
    units: np.ndarray,
    remainders: np.ndarray,
    place: int,
    first: int,
    tile: np.ndarray,
) -> None:
    """Write the first rows of ``entries`` to ``tile`` as plain numbers."""
    lanes = simd.lanes(tile)
    size = STRIP * lanes
    unit = simd.load(units, 0, lanes, STRIP)
    part = simd.full(tile, 1 / PARTS, STRIP)
    for r in range(len(tile)):
        row = simd.load_as(entries, r * size, lanes, part)
        if place >= 0:
            at = (place * remainders.shape[1] + first + r) * size
            row = simd.fma(simd.load_as(remainders, at, lanes, part), part, row)
        simd.store(tile, r * size, lanes, simd.multiply(row, unit))


@parallel
def add_panel_product(
    panel: np.ndarray,
    units: np.ndarray,
    remainders: np.ndarray,
    places: np.ndarray,
    top: int,
    vectors: np.ndarray,
    out: np.ndarray,
    workers: int,
) -> None:
    """Add the share of ``vectors @ G`` that comes from a ``Panel`` and from its mirror image.

    ``vectors`` and ``out`` have a row per output, and a multiple of OUTPUTS of them.
    """
    strips, height = panel.shape[:2]
    row_sums = np.zeros((workers, len(out), height))
    for worker in prange(workers):
        size = STRIP * simd.lanes(units)
        part = np.zeros((len(out), size), units.dtype)
        tile = aligned_rows(SLICE, size, units)
        sums = np.zeros((len(out), height, simd.lanes(units)), units.dtype)
        last = (worker + 1) * strips // workers
        for s in range(worker * strips // workers, last):
            left = s * size
            for first in range(0, height, SLICE):
                _unpack(panel[s, first:], units[s], remainders, places[s], first, tile)
                ahead = (s * height + first + SLICE) * size
                _add_row_sums(tile, vectors, left, sums, first, panel, ahead)
                if left < top:
                    _add_column_sums(tile, vectors, top + first, part)
            for c in range(len(out)):
                target = out[c, left : left + size]
                for j in range(size):
                    target[j] += part[c, j]
                    part[c, j] = 0
            if s % SHORT_SUM == 0 or s == last - 1:
                for c in range(len(out)):
                    for r in range(height):
                        at = (c * height + r) * simd.lanes(units)
                        simd.add_sums(
                            row_sums[worker], c * height + r, 0, simd.load(sums, at, 0, 1)
                        )
                sums[:] = 0
    for worker in range(workers):
        for c in range(len(out)):
            for r in range(height):
                out[c, top + r] += row_sums[worker, c, r]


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
