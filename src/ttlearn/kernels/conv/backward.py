"""The backward pass. All positions share a level's W and b, so every gradient is added."""

from typing import Any

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.conv.bfloat16 import pair_halves, pair_neighbours
from ttlearn.kernels.conv.forward import NO, YES, apply_dropout, line, pad, pad_inputs, square_of
from ttlearn.kernels.conv.layout import GROUP, Layout
from ttlearn.kernels.conv.product import product
from ttlearn.kernels.descent.noise import Noise
from ttlearn.kernels.jit import helper


@helper
def _slopes_of(level: Any, s: int) -> int:
    return level.slopes + s % level.slots * level.out_height * level.out_width * level.rank


@helper
def _term_gradient(
    level: Any, work: np.ndarray, at: int, slope: Any, bias: Any, to_input: int
) -> None:
    """Replace a line of z by its gradient. ``slope`` is that of h, and ``bias`` is b + 1/2."""
    half = simd.multiply(slope, simd.add(line(work, level.terms + at), bias))
    simd.store(work, level.terms + at, 0, simd.add(half, half))
    if level.adds_input:
        simd.store(work, to_input + at, 0, slope)


@helper
def _back_to_terms(
    level: Any, below: Any, parameters: np.ndarray, s: int, work: np.ndarray
) -> None:
    """Take the gradient of a sample's vectors through the normalisation, the mean and the core."""
    rank = level.rank
    positions = level.out_height * level.out_width
    slopes = _slopes_of(level, s)
    vectors = level.vectors + s * positions * rank
    to_input = _slopes_of(below, s) - s * level.height * level.width * rank
    one_half = simd.full_lines(work, 0.5, 1)
    mean = np.float32(-1 / rank)
    for y in range(level.out_height):
        for x in range(level.out_width):
            position = y * level.out_width + x
            here = position * rank
            products = simd.full_lines(work, 0.0, 1)
            for k in range(here, here + rank, LINE):
                products = simd.fma(line(work, slopes + k), line(work, vectors + k), products)
            along = simd.full_lines(work, mean * simd.sum_lanes(products), 1)
            first, down, right, share = square_of(level, s, y, x)
            scale = share * work[np.uint64(level.scales + s * positions + position)]
            for k in range(0, rank, LINE):
                slope = simd.fma(
                    along, line(work, vectors + here + k), line(work, slopes + here + k)
                )
                slope = simd.multiply(slope, simd.full_lines(work, scale, 1))
                bias = simd.add(line(parameters, level.bias + k), one_half)
                _term_gradient(level, work, first + k, slope, bias, to_input)
                if level.pool > 1:
                    if right:
                        _term_gradient(level, work, first + right + k, slope, bias, to_input)
                    if down:
                        _term_gradient(level, work, first + down + k, slope, bias, to_input)
                    if down and right:
                        _term_gradient(level, work, first + down + right + k, slope, bias, to_input)


@helper
def _add_bias_gradient(level: Any, work: np.ndarray, terms: int, size: int, gradient: Any) -> None:
    """The rows come in an even number, and two sums at a time hide the latency of an addition."""
    for k in range(0, level.rank, LINE):
        sums = simd.full_lines(work, 0.0, 2)
        for at in range(terms + k, terms + size, 2 * level.rank):
            sums = simd.add(sums, simd.load_lines(work, at, level.rank, 2))
        place = level.bias + k
        simd.store(gradient, place, 0, simd.add(line(gradient, place), simd.total(sums)))


@helper
def _backward_level(
    layout: Layout,
    index: int,
    parameters: np.ndarray,
    matrices: np.ndarray,
    noise: Noise,
    first: int,
    s: int,
    count: int,
    work: np.ndarray,
    gradient: np.ndarray,
) -> None:
    level = layout.levels[index]
    below = layout.levels[max(index - 1, 0)]
    if index < len(layout.levels) - 1:
        for each in range(s, s + count):
            _back_to_terms(level, below, parameters, each, work)
    positions = count * level.height * level.width
    terms = level.terms + s * level.height * level.width * level.rank
    _add_bias_gradient(level, work, terms, positions * level.rank, gradient)

    size = pad_inputs(level, noise, first, s, count, work)
    left = level.padded_inputs
    right = terms
    if level.half:
        pair_halves(work, left, size, work, layout.scratch)
        pair_halves(work, right, positions * level.rank, work, layout.other_scratch)
        left = layout.scratch
        right = layout.other_scratch
    rows = level.window, YES, level.length
    columns = level.positions, level.entries, positions >> level.half
    product(
        layout.tables, work, left, rows, columns, work, right, level.rank,
        gradient, level.weights, YES, level.half,
    )  # fmt: skip
    if index == 0:
        return

    size = pad(level, work, terms, level.rank, count, level.padded_slopes)
    left = level.padded_slopes
    if level.half:
        pair_neighbours(work, left, size, work, layout.scratch)
        left = layout.scratch
    words = level.rank >> level.half
    rows = level.positions, words, positions
    columns = level.mirrored_words, YES, level.length // level.entries * words
    target = _slopes_of(below, s)
    product(
        layout.tables, work, left, rows, columns, matrices, level.backward, level.entries,
        work, target, level.adds_input, level.half,
    )  # fmt: skip
    apply_dropout(level, noise, first + s, count, work, target)


@helper
def backward_pass(
    layout: Layout,
    parameters: np.ndarray,
    matrices: np.ndarray,
    noise: Noise,
    first: int,
    even: int,
    work: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add a block's gradient to ``gradient``, given that of the outputs in their place."""
    group = np.int64(GROUP)
    for index in range(len(layout.levels) - 1, layout.windowed - 1, -1):
        _backward_level(layout, index, parameters, matrices, noise, first, NO, even, work, gradient)
    for s in range(0, even, GROUP):
        for index in range(layout.windowed - 1, -1, -1):
            _backward_level(
                layout, index, parameters, matrices, noise, first, s, group, work, gradient
            )
