"""Compiled Hadamard Gram tiles.

One sample (a row) meets a strip of samples (columns) at a time. The strip's outputs stay in
vector registers while the loop runs over the row's modes. ``gram.py`` prepares the operands.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import helper, helper_by_type, parallel

STRIP = 8  # registers; enough independent products to hide the multiplier's latency
ROW_BLOCK = 256
SCORE_ROWS = 96  # so that a tile stays in the first-level cache
CHUNK = 40  # columns; 20 kB of a strip
UNIT = 1 / 32766  # of a rounded column, as a share of its largest entry
COARSEST_UNIT = np.float32(0.4 * UNIT)
PARTS = np.float32(252)  # of a unit, in which remainders are counted
SQUARE = simd.lane_count(np.float64)


class GeneralRows(NamedTuple):
    """Samples of any basis: the local vectors end to end, with mode k at ``offsets[k]``."""

    values: np.ndarray  # (samples, width), in every form
    offsets: np.ndarray


class TangentRows(NamedTuple):
    """k(x, y) is the product of ``constants[c] + x[c] * y[c]`` over x's columns, to a power.

    If ``ratios`` lists ``constants[c] / x[c]`` for them, each factor is x[c] * (ratio + y[c]). The
    x[c] then leave the vector loop, and a sum can run beside a product.
    """

    values: np.ndarray
    columns: np.ndarray  # (samples, width); the first counts[i] name row i's nonzero values
    counts: np.ndarray
    constants: np.ndarray
    ratios: np.ndarray
    power: int


class GaussianRows(NamedTuple):
    """k(x, y) is exp of ``factor`` x . y over x's columns, plus both samples' last values."""

    values: np.ndarray
    columns: np.ndarray
    counts: np.ndarray
    factor: float


class DistanceRows(NamedTuple):
    """k(x, y) is exp of minus the sum of |x[c] - y[c]| or its square, each at most ``caps[c]``.

    A cap that any two codes reach makes column c a category.
    """

    values: np.ndarray
    caps: np.ndarray
    squared: bool


Rows = GeneralRows | TangentRows | GaussianRows | DistanceRows


@helper
def _pack(values: np.ndarray, samples: np.ndarray, strip: np.ndarray) -> None:
    for j in range(strip.shape[1]):
        source = values[samples[min(j, len(samples) - 1)]]
        for c in range(len(source)):
            strip[c, j] = source[c]


def _tangent_tile(
    rows: TangentRows,
    samples: np.ndarray,
    strip: np.ndarray,
    out: np.ndarray,
    start: int,
    step: int,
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
    done = np.empty(len(samples), np.uint64)
    for first in range(0, width, CHUNK):
        end = np.uint32(first + CHUNK)
        for r in range(len(samples)):
            i = np.uint64(samples[r])
            n = done[r] if first else np.uint64(0)
            place = skip + r * size
            count = np.uint64(counts[i])
            result = (
                simd.load(partial, place, lanes, STRIP) if first else simd.full(strip, 1.0, STRIP)
            )
            if len(ratios) and lanes > SQUARE:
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
            if len(ratios) and lanes == SQUARE:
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
    # A pass of its own, as the loop above has no registers to spare.
    for r in range(len(samples) if rows.power > 1 else 0):
        result = base = simd.load(out, start + r * step, lanes, STRIP)
        for _ in range(rows.power - 1):
            result = simd.multiply(result, base)
        simd.store(out, start + r * step, lanes, result)


def _general_tile(
    rows: GeneralRows,
    samples: np.ndarray,
    strip: np.ndarray,
    out: np.ndarray,
    start: int,
    step: int,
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


def _gaussian_tile(
    rows: GaussianRows,
    samples: np.ndarray,
    strip: np.ndarray,
    out: np.ndarray,
    start: int,
    step: int,
) -> None:
    values = rows.values
    columns = rows.columns
    lanes = simd.lanes(strip)
    last = values.shape[1] - 1
    size = lanes * STRIP
    for r in range(len(samples)):
        i = samples[r]
        of_row = simd.full(strip, values[i, last], STRIP)
        total = simd.add(of_row, simd.load(strip, last * size, lanes, STRIP))
        for n in range(rows.counts[i]):
            c = columns[i, n]
            x = simd.full(strip, strip.dtype.type(rows.factor) * values[i, c], STRIP)
            total = simd.fma(x, simd.load(strip, c * size, lanes, STRIP), total)
        simd.store(out, start + r * step, lanes, simd.exp(total))


def _distance_tile(
    rows: DistanceRows,
    samples: np.ndarray,
    strip: np.ndarray,
    out: np.ndarray,
    start: int,
    step: int,
) -> None:
    values = rows.values
    caps = rows.caps
    lanes = simd.lanes(strip)
    for r in range(len(samples)):
        i = samples[r]
        total = simd.full(strip, 0.0, STRIP)
        for k in range(values.shape[1]):
            y = simd.load(strip, k * lanes * STRIP, lanes, STRIP)
            gap = simd.subtract(simd.full(strip, values[i, k], STRIP), y)
            gap = simd.multiply(gap, gap) if rows.squared else simd.absolute(gap)
            total = simd.subtract(total, simd.minimum(gap, simd.full(strip, caps[k], STRIP)))
        simd.store(out, start + r * step, lanes, simd.exp(total))


#: Writes k(samples[r], strip) at the flat position ``start + r * step`` of ``out``.
_tile = helper_by_type(
    {
        GeneralRows: _general_tile,
        TangentRows: _tangent_tile,
        GaussianRows: _gaussian_tile,
        DistanceRows: _distance_tile,
    }
)


@helper
def _tile_into(
    rows: Rows, samples: np.ndarray, strip: np.ndarray, out: np.ndarray, top: int, left: int
) -> None:
    """Write a tile at ``out[top, left]``, cut off at the right edge of ``out``."""
    size = strip.shape[1]
    width = out.shape[1]
    is_whole = left + size <= width
    target = out if is_whole else np.empty((len(samples), size), out.dtype)
    _tile(rows, samples, strip, target, (top * width + left) * is_whole, target.shape[1])
    for r in range(0 if is_whole else len(samples)):
        for j in range(width - left):
            out[top + r, left + j] = target[r, j]


@helper
def _mirror(out: np.ndarray, top: int, bottom: int, left: int, right: int) -> None:
    """Copy a block of ``out`` to its place above the diagonal."""
    width = out.shape[1]
    if right <= top and (bottom - top) % SQUARE == 0:
        for j in range(left, right, SQUARE):
            for i in range(top, bottom, SQUARE):
                square = simd.transpose(simd.load(out, i * width + j, width, SQUARE))
                if width % SQUARE:
                    simd.store(out, j * width + i, width, square)
                else:
                    simd.stream(out, j * width + i, width, square)
    else:
        for j in range(left, right):
            for i in range(max(top, j + 1), bottom):
                out[j, i] = out[i, j]


@parallel
def fill_block(
    rows: Rows,
    samples: np.ndarray,
    strips: np.ndarray,
    tiles: np.ndarray,
    out: np.ndarray,
    symmetric: bool,
) -> None:
    """Write k(samples[r], j) to ``out[r, j]``, with j counted along ``strips``.

    ``tiles`` lists (first row, strip). A ``symmetric`` matrix, which must be float64, needs
    only the lower ones.
    """
    size = strips.shape[2]
    for task in prange(len(tiles)):
        left = tiles[task, 1] * size
        top = max(tiles[task, 0], left if symmetric else 0)
        bottom = min(tiles[task, 0] + ROW_BLOCK, len(out))
        _tile_into(rows, samples[top:bottom], strips[tiles[task, 1]], out, top, left)
        if symmetric:
            _mirror(out.view(np.float64), top, bottom, left, min(left + size, len(out)))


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
def fill_rounded_panel(
    rows: Rows,
    first_row: int,
    strips: np.ndarray,
    panel: np.ndarray,
    units: np.ndarray,
    remainders: np.ndarray,
) -> None:
    """Write what ``fill_panel`` does as 16-bit integers, in a unit for each column.

    A tile with a unit above ``COARSEST_UNIT`` gets eight more bits, in ``remainders``.
    """
    height, size = panel.shape[1:]
    samples = np.arange(first_row, min(first_row + height, len(rows.values)))
    lanes = simd.lanes(strips)
    for s in prange(len(panel)):
        tile = np.zeros((height + 1, size), np.float32)
        _tile(rows, samples, strips[s], tile, np.int64(0), size)
        largest = simd.full(tile, 1e-20, STRIP)
        for r in range(height):
            largest = simd.maximum(simd.absolute(simd.load(tile, r * size, lanes, STRIP)), largest)
        simd.store(units, s * size, lanes, simd.multiply(largest, simd.full(tile, UNIT, STRIP)))
        inverses = tile[height]
        is_fine = False
        for j in range(size):
            inverses[j] = 1 / units[s, j]
            is_fine |= units[s, j] > COARSEST_UNIT
        for r in range(height):
            for j in range(lanes * STRIP):
                panel[s, r, j] = np.int32(np.rint(tile[r, j] * inverses[j]))
        for r in range(height * is_fine):
            for j in range(lanes * STRIP):
                rest = tile[r, j] * inverses[j] - np.float32(panel[s, r, j])
                remainders[s, r, j] = np.int32(np.rint(rest * PARTS))


@parallel
def add_scores(
    rows: Rows,
    samples: np.ndarray,
    weights: np.ndarray,
    strips: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the sum over r of k(r, column j of strip s) weights[r, c] to ``out[s, c, j]``.

    A block of rows is far larger than a strip, so it is fetched once for a group of strips, from
    one of ``ends`` to the next.
    """
    size = strips.shape[2]
    outputs = weights.shape[1]
    lanes = simd.lanes(strips)
    for g in prange(len(ends) - 1):
        tile = np.empty((SCORE_ROWS + 1, size), strips.dtype)  # and a row for its sums
        for top in range(0, len(weights), SCORE_ROWS):
            some = samples[top : top + SCORE_ROWS]
            for s in range(ends[g], ends[g + 1]):
                _tile(rows, some, strips[s], tile, np.int64(0), size)
                for c in range(outputs):
                    total = simd.full(tile, 0.0, STRIP)
                    for r in range(len(some)):
                        weight = simd.broadcast(weights, (top + r) * outputs + c, 0, STRIP)
                        total = simd.fma(weight, simd.load(tile, r * size, lanes, STRIP), total)
                    simd.store(tile, SCORE_ROWS * size, lanes, total)
                    for j in range(size):
                        out[s, c, j] += tile[SCORE_ROWS, j]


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
