"""The forward pass: z = x W + b, h = z (z + 1), the mean of each square, and the normalisation."""

from typing import Any

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.conv.bfloat16 import pair_neighbours
from ttlearn.kernels.conv.layout import GROUP, NORM_FLOOR, Layout
from ttlearn.kernels.conv.product import product
from ttlearn.kernels.descent.noise import MASK_STARTS, Noise, move, random_bits
from ttlearn.kernels.jit import helper

YES, NO = np.int64(1), np.int64(0)  # Numba would compile a function again for each literal


@helper
def line(array: np.ndarray, place: int) -> Any:
    return simd.load_lines(array, place, 0, 1)


@helper
def copy(source: np.ndarray, start: int, size: int, target: np.ndarray, at: int) -> None:
    whole = size & -LINE
    for k in range(0, whole, LINE):
        simd.store(target, at + k, 0, simd.load_lines(source, start + k, 0, 1))
    for k in range(whole, size):
        target[np.uint64(at + k)] = source[np.uint64(start + k)]


@helper
def pad(level: Any, work: np.ndarray, start: int, entries: int, count: int, target: int) -> int:
    """Copy samples between borders of zeros, which nothing overwrites. Return the size of all."""
    row = (level.width + 2 * level.pad_width) * entries
    size = (level.height + 2 * level.pad_height) * row
    inner = level.width * entries
    for s in range(count):
        at = target + s * size + level.pad_height * row + level.pad_width * entries
        for y in range(level.height):
            copy(work, start + (s * level.height + y) * inner, inner, work, at + y * row)
    return count * size


@helper
def apply_dropout(
    level: Any, noise: Noise, first: int, count: int, work: np.ndarray, at: int
) -> None:
    """Multiply a dense level's input, or its gradient, by each sample's mask."""
    if level.drops and len(noise.masks):
        for s in range(count):
            start = random_bits(noise, first + s, 3 + level.drops) & (MASK_STARTS - 1)
            for k in range(0, level.entries, LINE):
                place = at + s * level.entries + k
                masked = simd.multiply(line(work, place), line(noise.masks, start + k))
                simd.store(work, place, 0, masked)


@helper
def pad_inputs(level: Any, noise: Noise, first: int, s: int, count: int, work: np.ndarray) -> int:
    start = level.inputs + s * level.height * level.width * level.entries
    size = pad(level, work, start, level.entries, count, level.padded_inputs)
    apply_dropout(level, noise, first + s, count, work, level.padded_inputs)
    return size


@helper
def square_of(level: Any, s: int, y: int, x: int) -> tuple[int, int, int, np.float32]:
    """Return the first position under a pooled one, the steps to the others, and their share.

    At an odd edge a step is 0, so that the row or the column there counts twice.
    """
    top = y * level.pool
    left = x * level.pool
    down = level.width * level.rank if top + 1 < level.height else 0
    right = level.rank if left + 1 < level.width else 0
    share = 1 if level.pool == 1 else (2 if down else 1) * (2 if right else 1)
    first = ((s * level.height + top) * level.width + left) * level.rank
    return first, down, right, np.float32(1) / np.float32(share)


@helper
def _core(level: Any, work: np.ndarray, at: int, bias: Any) -> Any:
    z = simd.add(line(work, level.terms + at), bias)
    h = simd.fma(z, z, z)
    return simd.add(h, line(work, level.inputs + at)) if level.adds_input else h


@helper
def _square_pool_normalise(level: Any, parameters: np.ndarray, s: int, work: np.ndarray) -> None:
    rank = level.rank
    positions = level.out_height * level.out_width
    quarter = simd.full_lines(work, 0.25, 1)
    scales = work[level.scales + s * positions : level.scales + (s + 1) * positions]
    target = level.vectors + s * positions * rank
    for y in range(level.out_height):
        for x in range(level.out_width):
            first, down, right, _ = square_of(level, s, y, x)
            squares = simd.full_lines(work, 0.0, 1)
            position = y * level.out_width + x
            for k in range(0, rank, LINE):
                bias = line(parameters, level.bias + k)
                at = first + k
                h = _core(level, work, at, bias)
                if level.pool > 1:
                    h = simd.add(h, _core(level, work, at + right, bias))
                    h = simd.add(h, _core(level, work, at + down, bias))
                    h = simd.add(h, _core(level, work, at + down + right, bias))
                    h = simd.multiply(h, quarter)
                simd.store(work, target + position * rank + k, 0, h)
                squares = simd.fma(h, h, squares)
            scales[np.uint64(position)] = simd.sum_lanes(squares)
    share = np.float32(1 / rank)
    for position in range(positions):  # apart, so that the roots are taken a vector at a time
        scales[position] = np.float32(1) / np.sqrt(
            scales[position] * share + np.float32(NORM_FLOOR)
        )
    for position in range(positions):
        scale = simd.full_lines(work, scales[position], 1)
        for at in range(target + position * rank, target + (position + 1) * rank, LINE):
            simd.store(work, at, 0, simd.multiply(line(work, at), scale))


@helper
def _load(
    level: Any, table: np.ndarray, rows: np.ndarray, noise: Noise, sample: int, s: int, work: Any
) -> None:
    size = level.height * level.width * level.entries
    entries = table[rows[sample]]
    if noise.shift or noise.flip:
        move(entries, noise, sample, work[level.inputs + s * size :])
    else:
        copy(entries, NO, size, work, level.inputs + s * size)


@helper
def _forward_level(
    layout: Layout,
    index: int,
    parameters: np.ndarray,
    matrices: np.ndarray,
    noise: Noise,
    first: int,
    s: int,
    count: int,
    work: np.ndarray,
) -> None:
    level = layout.levels[index]
    size = pad_inputs(level, noise, first, s, count, work)
    source = level.padded_inputs
    if level.half:
        pair_neighbours(work, source, size, work, layout.scratch)
        source = layout.scratch
    positions = level.height * level.width
    rows = level.positions, level.entries >> level.half, count * positions
    columns = level.window_words, YES, level.length >> level.half
    terms = level.terms + s * positions * level.rank
    product(
        layout.tables, work, source, rows, columns, matrices, level.forward, level.rank,
        work, terms, NO, level.half,
    )  # fmt: skip
    for each in range(s, s + count):
        if index < len(layout.levels) - 1:
            _square_pool_normalise(level, parameters, each, work)
        else:
            for k in range(0, level.rank, LINE):
                at = level.terms + each * level.rank + k
                simd.store(work, at, 0, simd.add(line(work, at), line(parameters, level.bias + k)))


@helper
def forward_pass(
    layout: Layout,
    parameters: np.ndarray,
    matrices: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    noise: Noise,
    first: int,
    count: int,
    work: np.ndarray,
) -> None:
    """Take ``count`` samples from ``rows[first]`` on to the outputs. An odd last one goes twice."""
    even = count + count % GROUP
    group = np.int64(GROUP)
    for s in range(0, even, GROUP):
        for each in range(s, s + GROUP):
            _load(layout.levels[0], table, rows, noise, first + min(each, count - 1), each, work)
        for index in range(layout.windowed):
            _forward_level(layout, index, parameters, matrices, noise, first, s, group, work)
    for index in range(layout.windowed, len(layout.levels)):
        _forward_level(layout, index, parameters, matrices, noise, first, NO, even, work)
