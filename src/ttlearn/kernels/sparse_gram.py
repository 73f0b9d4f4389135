"""A Gram matrix that keeps only its entries above a cutoff, and products with it.

It is held as panels of rows of the strict lower triangle, each in compressed sparse row form.
"""

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import parallel

REGISTERS = 2  # of outputs, that meet an entry together


@parallel
def compress_panel(
    panel: np.ndarray, top: int, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows' starts, the columns and the values of a panel's large entries.

    The panel is (strips, rows, samples per strip), and its first row is sample ``top``.
    """
    strips, height, size = panel.shape
    limit = panel.dtype.type(cutoff)
    counts = np.zeros((strips, height), np.int64)
    for s in prange(strips):
        for r in range(height):
            entries = panel[s, r, : max(0, top + r - s * size)]
            count = 0
            for j in range(len(entries)):
                count += abs(entries[j]) > limit
            counts[s, r] = count
    starts = np.zeros(height + 1, np.int64)
    places = np.empty((strips, height), np.int64)
    for r in range(height):
        place = starts[r]
        for s in range(strips):
            places[s, r] = place
            place += counts[s, r]
        starts[r + 1] = place
    columns = np.empty(starts[height], np.uint32)
    values = np.empty(starts[height], panel.dtype)
    for s in prange(strips):
        for r in range(height):
            place = places[s, r]
            end = place + counts[s, r]
            j = 0
            # Every entry is written, and a small one overwritten: a branch would be mispredicted.
            while place < end:
                columns[place] = s * size + j
                values[place] = panel[s, r, j]
                place += abs(panel[s, r, j]) > limit
                j += 1
    return starts, columns, values


@parallel
def add_sparse_product(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    top: int,
    vectors: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the panel and its mirror image, times ``vectors``, to ``sums``.

    ``vectors`` has a row per sample, of a multiple of REGISTERS registers. ``sums`` has one such
    array for each thread, as any row of the mirror image may be any thread's.
    """
    width = vectors.shape[1]
    lanes = simd.lanes(vectors)
    for thread in prange(len(sums)):
        out = sums[thread]
        for r in range(thread, min(len(starts) - 1, len(vectors) - top), len(sums)):
            for first in range(0, width, REGISTERS * lanes):
                row_start = (top + r) * width + first
                vector = simd.load(vectors, row_start, lanes, REGISTERS)
                total = simd.load(out, row_start, lanes, REGISTERS)
                for k in range(starts[r], starts[r + 1]):
                    other = np.int64(columns[k]) * width + first
                    entry = simd.broadcast(values, k, 0, REGISTERS)
                    total = simd.fma(entry, simd.load(vectors, other, lanes, REGISTERS), total)
                    mirrored = simd.fma(entry, vector, simd.load(out, other, lanes, REGISTERS))
                    simd.store(out, other, lanes, mirrored)
                simd.store(out, row_start, lanes, total)
