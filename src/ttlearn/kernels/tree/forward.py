"""The forward pass, which takes a block of samples from the leaves to the outputs."""

import math
from typing import Any

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.descent.noise import Noise
from ttlearn.kernels.jit import helper
from ttlearn.kernels.tree.layout import (
    BIAS,
    CHILDREN,
    FIRST_EDGE,
    LINE,
    LINES,
    ROWS,
    SIZE,
    SLAB,
    SOURCE,
    TERMS,
    VECTOR,
    WEIGHTS,
    Layout,
    place_of,
)
from ttlearn.kernels.tree.noise import apply_dropout

LARGEST_ENTRY = 1e6  # of h, so that a product of four terms stays finite


@helper
def add_products(
    tile: Any, work: np.ndarray, at: int, lines: int, matrix: np.ndarray, place: int
) -> Any:
    """Add the vectors of ``ROWS`` samples, from ``at`` on, times a line of a matrix's columns."""
    for line in range(lines):
        for k in range(LINE):
            entries = simd.broadcast_lines(work, at + line * SLAB + k, LINE, ROWS)
            row = simd.load_lines(matrix, place + (line * LINE + k) * LINE, 0, ROWS)
            tile = simd.fma(entries, row, tile)
    return tile


@helper
def compute_terms(
    layout: Layout, node: int, parameters: np.ndarray, work: np.ndarray, padded: int
) -> None:
    """Write b + h W for each child of a node."""
    nodes = layout.nodes
    edges = layout.edges
    lines = nodes[node, LINES]
    for child in range(nodes[node, CHILDREN]):
        edge = nodes[node, FIRST_EDGE] + child
        source = edges[edge, SOURCE]
        size = edges[edge, SIZE]
        for line in range(lines):
            target = place_of(nodes[node, TERMS]) + (child * lines + line) * SLAB
            place = edges[edge, WEIGHTS] + line * size * LINE
            bias = edges[edge, BIAS] + line * LINE
            if nodes[node, TERMS] != layout.scratch:
                for s in range(0, padded * LINE, ROWS * LINE):
                    tile = simd.load_lines(parameters, bias, 0, ROWS)
                    tile = add_products(
                        tile, work, place_of(source) + s, size >> 4, parameters, place
                    )
                    simd.store(work, target + s, LINE, tile)
            else:
                for s in range(0, padded * LINE, ROWS * LINE):
                    tile = simd.load_lines(parameters, bias, 0, ROWS)
                    for k in range(size):
                        entries = simd.broadcast_lines(work, place_of(source + k) + s, LINE, ROWS)
                        row = simd.load_lines(parameters, place + k * LINE, 0, ROWS)
                        tile = simd.fma(entries, row, tile)
                    simd.store(work, target + s, LINE, tile)


@helper
def load_terms(work: np.ndarray, at: int, step: int, children: int) -> Any:
    """Return one line of each of four terms. That of a missing child is 1."""
    one = simd.full_lines(work, 1.0, 1)
    first = simd.load_lines(work, at, 0, 1)
    second = simd.load_lines(work, at + step, 0, 1) if children > 1 else one
    third = simd.load_lines(work, at + 2 * step, 0, 1) if children > 2 else one
    fourth = simd.load_lines(work, at + 3 * step, 0, 1) if children > 3 else one
    return first, second, third, fourth


@helper
def _multiply_terms(layout: Layout, node: int, work: np.ndarray, padded: int) -> None:
    """Write a node's vector: the product of its terms, less 1."""
    lines = layout.nodes[node, LINES]
    children = layout.nodes[node, CHILDREN]
    terms = place_of(layout.nodes[node, TERMS])
    vector = place_of(layout.nodes[node, VECTOR])
    minus_one = simd.full_lines(work, -1.0, 1)
    highest = simd.full_lines(work, LARGEST_ENTRY, 1)
    lowest = simd.full_lines(work, -LARGEST_ENTRY, 1)
    for slab in range(0, lines * SLAB, SLAB):
        for at in range(slab, slab + padded * LINE, LINE):
            a, b, c, d = load_terms(work, terms + at, lines * SLAB, children)
            h = simd.fma(simd.multiply(a, b), simd.multiply(c, d), minus_one)
            simd.store(work, vector + at, 0, simd.maximum(simd.minimum(h, highest), lowest))


@helper
def forward_pass(
    layout: Layout, parameters: np.ndarray, noise: Noise, first: int, count: int, work: np.ndarray
) -> None:
    padded = -(-count // ROWS) * ROWS
    for node in range(len(layout.nodes)):
        compute_terms(layout, node, parameters, work, padded)
        _multiply_terms(layout, node, work, padded)
        apply_dropout(layout, node, noise, first, count, work)


@helper
def root_size(layout: Layout, work: np.ndarray, s: int) -> float:
    """Return the root mean square of the vector that a sample's outputs are a linear map of."""
    source = layout.edges[-1, SOURCE]
    size = layout.edges[-1, SIZE]
    squares = np.float32(0)
    for column in range(source, source + size, LINE):
        at = place_of(column) + s * LINE
        for k in range(LINE):
            squares += work[np.uint64(at + k)] ** 2
    return math.sqrt(squares / size)
