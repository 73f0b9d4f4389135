"""Compiled Hadamard Gram tiles.

One sample (a row) meets a strip of samples (columns) at a time. The strip's outputs stay in
vector registers while the loop runs over the row's modes. ``gram.py`` prepares the operands.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import parallel, serial

GENERAL, TANGENT, GAUSSIAN, SQUARED, ABSOLUTE = range(5)
STRIP = 8  # registers; enough independent products to hide the multiplier's latency
ROW_BLOCK = 256
SCORE_ROWS = 96  # so that a tile stays in the first-level cache
SCORE_GROUP = 32  # strips
CHUNK = 40  # columns; 20 kB of a strip
PAGE_ENTRIES = 512
SQUARE = simd.lane_count(np.float64)


class Rows(NamedTuple):
    """Samples as the tile kernel reads them.

    GENERAL: ``values`` holds the local vectors end to end, mode k at ``offsets[k]``.
    TANGENT: k(x, y) is the product of ``constants[c] + x[c] * y[c]`` over the row's ``columns``.
    If ``ratios`` lists ``constants[c] / x[c]`` for them, each factor is x[c] * (ratio + y[c]). The
    x[c] then leave the vector loop, and a sum can run beside a product.
    GAUSSIAN: k(x, y) is exp of the sum of ``constants[c] * x[c] * y[c]`` over them, plus both
    samples' last values.
    SQUARED, ABSOLUTE: k(x, y) is exp of minus the sum of (x[c] - y[c])^2, or of |x[c] - y[c]|,
    each capped at ``constants[c]``. A cap that any two codes reach makes column c a category.
    Each kind's k(x, y) is then raised to ``power``.
    """

    kind: int
    values: np.ndarray  # (samples, width)
    columns: np.ndarray  # (samples, width); the first counts[i] name row i's nonzero values
    counts: np.ndarray
    constants: np.ndarray
    offsets: np.ndarray
    ratios: np.ndarray
    power: int = 1


@parallel
def list_nonzeros(values: np.ndarray, always: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's columns that are nonzero or flagged in ``always``, and their number."""
    columns = np.empty(values.shape, np.uint32)
    counts = np.empty(len(values), np.int64)
    for i in prange(len(values)):
        count = 0
        for c in range(values.shape[1]):
            columns[i, count] = c
            count += (values[i, c] != 0) | always[c]
        counts[i] = count
    return columns, counts


@parallel
def fill_ratios(rows: Rows, ratios: np.ndarray) -> float:
    """Write the ratios that ``Rows`` describes, and return the largest absolute one."""
    values = rows.values
    columns = rows.columns
    counts = rows.counts
    constants = rows.constants
    largest = np.empty(len(values))
    for i in prange(len(values)):
        most = 0.0
        for n in range(counts[i]):
            ratios[i, n] = constants[columns[i, n]] / values[i, columns[i, n]]
            most = max(most, abs(ratios[i, n]))
        largest[i] = most
    return largest.max()


@serial
def _pack(values: np.ndarray, samples: np.ndarray, strip: np.ndarray) -> None:
    for j in range(len(samples)):
        source = values[samples[j]]
        for c in range(len(source)):
            strip[c, j] = source[c]
    strip[:, len(samples) :] = 0


@parallel
def pack_strips(values: np.ndarray, strips: np.ndarray) -> None:
    """Transpose ``values`` into ``strips``, of shape (strip count, width, samples per strip)."""
    size = strips.shape[2]
    for s in prange(len(strips)):
        _pack(values, np.arange(s * size, min((s + 1) * size, len(values))), strips[s])


@serial
def _tangent_tile(
    rows: Rows, samples: np.ndarray, strip: np.ndarray, out: np.ndarray, start: int, step: int
) -> None:
    """Compute a tile of the trigonometric kernel, in its tangent form.

    All the rows meet one chunk of the strip's columns while it is in the first-level cache.
    """
    values = rows.values
    columns = rows.columns
    counts = rows.counts
    constants = rows.constants
    ratios = rows.ratios
    lanes = simd.lanes(strip)
    size = lanes * STRIP
    width = values.shape[1]
    partial = np.empty((len(samples) + 1) * size, strip.dtype)
    skip = (lanes - np.int64(partial.ctypes.data) // partial.itemsize % lanes) % lanes
    done = np.zeros(len(samples), np.uint64)
    for first in range(0, width, CHUNK):
        end = np.uint32(first + CHUNK)
        for r in range(len(samples)):
            i = np.uint64(samples[r])
            n = done[r]
            place = skip + r * size
            count = np.uint64(counts[i])
            result = (
                simd.load(partial, place, lanes, STRIP) if first else simd.full(strip, 1.0, STRIP)
            )
            if len(ratios) and strip.itemsize == 4:
                # float32 has the range for four ratios. What is left over takes the plain form.
                while n + np.uint64(3) < count and columns[i, n + np.uint64(3)] < end:
                    scale = strip.dtype.type(1)
                    for _ in range(4):
                        c = columns[i, n]
                        y = simd.load(strip, c * size, lanes, STRIP)
                        ratio = simd.full(strip, ratios[i, n], STRIP)
                        result = simd.multiply_in_order(result, simd.add(ratio, y))
                        scale *= values[i, c]
                        n += np.uint64(1)
                    result = simd.multiply_in_order(result, simd.full(strip, scale, STRIP))
            if len(ratios) and strip.itemsize == 8:
                factor = 1.0
                while n < count and columns[i, n] < end:
                    c = columns[i, n]
                    y = simd.load(strip, c * size, lanes, STRIP)
                    result = simd.multiply(
                        result, simd.add(simd.full(strip, ratios[i, n], STRIP), y)
                    )
                    factor *= values[i, c]
                    n += np.uint64(1)
                result = simd.multiply(result, simd.full(strip, factor, STRIP))
            else:
                while n < count and columns[i, n] < end:
                    c = columns[i, n]
                    x = simd.full(strip, values[i, c], STRIP)
                    y = simd.load(strip, c * size, lanes, STRIP)
                    result = simd.multiply(
                        result, simd.fma(x, y, simd.full(strip, constants[c], STRIP))
                    )
                    n += np.uint64(1)
            done[r] = n
            if end < width:
                simd.store(partial, place, lanes, result)
            else:
                simd.store(out, start + r * step, lanes, result)


@serial
def _general_tile(
    rows: Rows, samples: np.ndarray, strip: np.ndarray, out: np.ndarray, start: int, step: int
) -> None:
    """Compute a tile of any basis's kernel, as the product of the modes' inner products."""
    values = rows.values
    offsets = rows.offsets
    lanes = simd.lanes(strip)
    for r in range(len(samples)):
        i = samples[r]
        result = simd.full(strip, 1.0, STRIP)
        for mode in range(len(offsets) - 1):
            inner = simd.full(strip, 0.0, STRIP)
            for k in range(offsets[mode], offsets[mode + 1]):
                y = simd.load(strip, k * lanes * STRIP, lanes, STRIP)
                inner = simd.fma(simd.full(strip, values[i, k], STRIP), y, inner)
            result = simd.multiply(result, inner)
        simd.store(out, start + r * step, lanes, result)


@serial
def _exponent_tile(
    rows: Rows, samples: np.ndarray, strip: np.ndarray, out: np.ndarray, start: int, step: int
) -> None:
    """Compute a tile of a kernel that is the exponential of a sum over the columns."""
    values = rows.values
    columns = rows.columns
    counts = rows.counts
    constants = rows.constants
    lanes = simd.lanes(strip)
    width = values.shape[1]
    size = lanes * STRIP
    for r in range(len(samples)):
        i = samples[r]
        total = simd.full(strip, 0.0, STRIP)
        if rows.kind == GAUSSIAN:
            of_row = simd.full(strip, values[i, width - 1], STRIP)
            total = simd.add(of_row, simd.load(strip, (width - 1) * size, lanes, STRIP))
            for n in range(counts[i]):
                c = columns[i, n]
                x = simd.full(strip, constants[c] * values[i, c], STRIP)
                total = simd.fma(x, simd.load(strip, c * size, lanes, STRIP), total)
        elif rows.kind == SQUARED:
            for k in range(width):
                y = simd.load(strip, k * size, lanes, STRIP)
                gap = simd.subtract(simd.full(strip, values[i, k], STRIP), y)
                cap = simd.full(strip, constants[k], STRIP)
                total = simd.subtract(total, simd.minimum(simd.multiply(gap, gap), cap))
        else:
            for k in range(width):
                y = simd.load(strip, k * size, lanes, STRIP)
                gap = simd.subtract(simd.full(strip, values[i, k], STRIP), y)
                cap = simd.full(strip, constants[k], STRIP)
                total = simd.subtract(total, simd.minimum(simd.absolute(gap), cap))
        simd.store(out, start + r * step, lanes, simd.exp(total))


@serial
def _tile(
    rows: Rows, samples: np.ndarray, strip: np.ndarray, out: np.ndarray, start: int, step: int
) -> None:
    """Write k(samples[r], strip) at flat position ``start + r * step`` of ``out``."""
    if rows.kind == TANGENT:
        _tangent_tile(rows, samples, strip, out, start, step)
    elif rows.kind == GENERAL:
        _general_tile(rows, samples, strip, out, start, step)
    else:
        _exponent_tile(rows, samples, strip, out, start, step)
    if rows.power > 1:
        lanes = simd.lanes(strip)
        for r in range(len(samples)):
            base = simd.load(out, start + r * step, lanes, STRIP)
            result = base
            for _ in range(rows.power - 1):
                result = simd.multiply(result, base)
            simd.store(out, start + r * step, lanes, result)


@serial
def _tile_into(
    rows: Rows, samples: np.ndarray, strip: np.ndarray, out: np.ndarray, top: int, left: int
) -> None:
    """Write a tile at ``out[top, left]``, cut off at the right edge of ``out``."""
    size = strip.shape[1]
    width = out.shape[1]
    if left + size <= width:
        _tile(rows, samples, strip, out, top * width + left, width)
        return
    spare = np.empty((len(samples), size), out.dtype)
    _tile(rows, samples, strip, spare, np.int64(0), size)
    for r in range(len(samples)):
        for j in range(width - left):
            out[top + r, left + j] = spare[r, j]


@serial
def _mirror(out: np.ndarray, top: int, bottom: int, left: int, right: int) -> None:
    """Copy a block of the float64 matrix ``out`` to its place above the diagonal."""
    width = out.shape[1]
    if right <= top and (bottom - top) % SQUARE == 0:
        for j in range(left, right, SQUARE):
            for i in range(top, bottom, SQUARE):
                square = simd.load(out, i * width + j, width, SQUARE)
                if width % SQUARE:
                    simd.store(out, j * width + i, width, simd.transpose(square))
                else:
                    simd.stream(out, j * width + i, width, simd.transpose(square))
    else:
        for j in range(left, right):
            for i in range(max(top, j + 1), bottom):
                out[j, i] = out[i, j]


@parallel
def fill_block(rows: Rows, first_row: int, strips: np.ndarray, out: np.ndarray) -> None:
    """Write k(first_row + r, j) to ``out[r, j]``, with j counted along ``strips``."""
    size = strips.shape[2]
    strip_count = -(-out.shape[1] // size)
    for task in prange(-(-len(out) // ROW_BLOCK) * strip_count):
        block, s = divmod(np.int64(task), strip_count)
        top = block * ROW_BLOCK
        samples = np.arange(first_row + top, first_row + min(top + ROW_BLOCK, len(out)))
        _tile_into(rows, samples, strips[s], out, top, s * size)


@parallel
def fill_symmetric(rows: Rows, strips: np.ndarray, tasks: np.ndarray, out: np.ndarray) -> None:
    """Write the whole Gram matrix. ``tasks`` lists its lower tiles as (row block, strip)."""
    size = strips.shape[2]
    # Mirrored tiles land all over the matrix, where threads would wait for the same new pages.
    for i in prange(len(out)):
        for j in range(0, len(out), PAGE_ENTRIES):
            out[i, j] = 0
    for task in prange(len(tasks)):
        s = tasks[task, 1]
        left = s * size
        top = max(tasks[task, 0] * ROW_BLOCK, left)
        bottom = min((tasks[task, 0] + 1) * ROW_BLOCK, len(out))
        _tile_into(rows, np.arange(top, bottom), strips[s], out, top, left)
        _mirror(out, top, bottom, left, min(left + size, len(out)))


@parallel
def fill_panel(rows: Rows, first_row: int, strips: np.ndarray, panel: np.ndarray) -> None:
    """Write k(first_row + r, column j of strip s) to ``panel[s, r, j]``.

    Rows past the last sample get zero.
    """
    samples = np.arange(first_row, min(first_row + panel.shape[1], len(rows.values)))
    for s in prange(len(panel)):
        _tile(rows, samples, strips[s], panel[s], np.int64(0), panel.shape[2])
        panel[s, len(samples) :] = 0


@parallel
def add_scores(
    rows: Rows, weights: np.ndarray, strips: np.ndarray, out: np.ndarray, threads: int
) -> None:
    """Add the sum over r of k(r, j) weights[r] to ``out[j]``, with j counted along ``strips``."""
    size = strips.shape[2]
    outputs = weights.shape[1]
    lanes = simd.lanes(strips)
    # A block of rows is far larger than a strip, so it is fetched once for a group of them.
    groups = min(len(strips), -(-len(strips) // (SCORE_GROUP * threads)) * threads)
    for g in prange(groups):
        first = np.int64(g) * len(strips) // groups
        end = (np.int64(g) + 1) * len(strips) // groups
        tile = np.empty((SCORE_ROWS, size), strips.dtype)
        part = np.empty(size, strips.dtype)
        sums = np.zeros((end - first, outputs, size))
        for top in range(0, len(weights), SCORE_ROWS):
            samples = np.arange(top, min(top + SCORE_ROWS, len(weights)))
            for s in range(first, end):
                _tile(rows, samples, strips[s], tile, np.int64(0), size)
                for c in range(outputs):
                    total = simd.full(tile, 0.0, STRIP)
                    for r in range(len(samples)):
                        weight = simd.broadcast(weights, (top + r) * outputs + c, 0, STRIP)
                        total = simd.fma(weight, simd.load(tile, r * size, lanes, STRIP), total)
                    simd.store(part, 0, lanes, total)
                    so_far = sums[s - first, c]
                    for j in range(size):
                        so_far[j] += part[j]
        for s in range(first, end):
            for j in range(size):
                for c in range(outputs):
                    out[s * size + j, c] += sums[s - first, c, j]


@parallel
def fill_groups(rows: Rows, groups: np.ndarray, out: np.ndarray, upper_only: bool = False) -> None:
    """Write the Gram matrix of the samples ``groups[g]`` to ``out[g]``."""
    size = simd.lanes(out) * STRIP
    for g in prange(len(groups)):
        strip = np.empty((rows.values.shape[1], size), out.dtype)
        for left in range(0, groups.shape[1], size):
            _pack(rows.values, groups[g, left : left + size], strip)
            needed = groups[g, : left + size if upper_only else groups.shape[1]]
            _tile_into(rows, needed, strip, out[g], np.int64(0), left)
