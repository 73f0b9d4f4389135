"""The backward pass, which takes the outputs' gradient down to each edge's b and W."""

from typing import Any

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.descent.loss import Objective, sample_gradient
from ttlearn.kernels.descent.noise import Noise
from ttlearn.kernels.jit import helper
from ttlearn.kernels.tree.forward import add_products, compute_terms, load_terms, root_size
from ttlearn.kernels.tree.layout import (
    BIAS,
    CHILDREN,
    FIRST_EDGE,
    LANES,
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

MOST_EXCESS = 100  # over the limit of the root's size, beyond which a sample is left out


@helper
def _start_sum(gradient: np.ndarray, place: int, is_fresh: bool) -> Any:
    if is_fresh:
        return simd.full_lines(gradient, 0.0, 1)
    return simd.load_lines(gradient, place, 0, 1)


@helper
def _differentiate_product(layout: Layout, node: int, work: np.ndarray, padded: int) -> None:
    """Replace each of a node's terms by its gradient: that of h, times the other terms."""
    lines = layout.nodes[node, LINES]
    children = layout.nodes[node, CHILDREN]
    terms = place_of(layout.nodes[node, TERMS])
    vector = place_of(layout.nodes[node, VECTOR])
    step = lines * SLAB
    for slab in range(0, step, SLAB):
        for at in range(slab, slab + padded * LINE, LINE):
            a, b, c, d = load_terms(work, terms + at, step, children)
            above = simd.load_lines(work, vector + at, 0, 1)
            of_first_two = simd.multiply(above, simd.multiply(c, d))
            of_last_two = simd.multiply(above, simd.multiply(a, b))
            simd.store(work, terms + at, 0, simd.multiply(of_first_two, b))
            if children > 1:
                simd.store(work, terms + at + step, 0, simd.multiply(of_first_two, a))
            if children > 2:
                simd.store(work, terms + at + 2 * step, 0, simd.multiply(of_last_two, d))
            if children > 3:
                simd.store(work, terms + at + 3 * step, 0, simd.multiply(of_last_two, c))


@helper
def _add_edge_gradient(
    layout: Layout,
    edge: int,
    term: int,
    lines: int,
    work: np.ndarray,
    padded: int,
    gradient: np.ndarray,
    is_fresh: bool,
) -> None:
    """Add the gradient of an edge's b and W, given that of its term at the place ``term``."""
    source = layout.edges[edge, SOURCE]
    size = layout.edges[edge, SIZE]
    zero = simd.full_lines(work, 0.0, ROWS)
    # A leaf's entries may straddle lines, so only whole lines go by tiles.
    tiled = size if (source | size) % LINE == 0 else 0
    for line in range(lines):
        slopes = term + line * SLAB
        tile = zero
        for s in range(0, padded * LINE, ROWS * LINE):
            tile = simd.add(tile, simd.load_lines(work, slopes + s, LINE, ROWS))
        place = layout.edges[edge, BIAS] + line * LINE
        so_far = _start_sum(gradient, place, is_fresh)
        simd.store(gradient, place, 0, simd.add(so_far, simd.total(tile)))
        matrix = layout.edges[edge, WEIGHTS] + line * size * LINE
        for k in range(0, tiled, ROWS):
            place = matrix + k * LINE
            at = place_of(source + k)
            tile = zero if is_fresh else simd.load_lines(gradient, place, LINE, ROWS)
            for top in range(0, padded * LINE, ROWS * LINE):
                for s in range(ROWS):
                    entries = simd.broadcast_lines(work, at + top + s * LINE, 1, ROWS)
                    slope = simd.load_lines(work, slopes + top + s * LINE, 0, ROWS)
                    tile = simd.fma(entries, slope, tile)
            simd.store(gradient, place, LINE, tile)
        for k in range(tiled, size):
            place = matrix + k * LINE
            at = place_of(source + k)
            tile = zero
            for s in range(0, padded * LINE, ROWS * LINE):
                entries = simd.broadcast_lines(work, at + s, LINE, ROWS)
                tile = simd.fma(entries, simd.load_lines(work, slopes + s, LINE, ROWS), tile)
            so_far = _start_sum(gradient, place, is_fresh)
            simd.store(gradient, place, 0, simd.add(so_far, simd.total(tile)))


@helper
def _pass_down(
    layout: Layout,
    edge: int,
    term: int,
    lines: int,
    parameters: np.ndarray,
    work: np.ndarray,
    padded: int,
) -> None:
    """Replace a child's vector by its gradient: that of its term, times W transposed."""
    source = layout.edges[edge, SOURCE]
    size = layout.edges[edge, SIZE]
    zero = simd.full_lines(work, 0.0, ROWS)
    for top in range(0, size, LINE):
        for line in range(lines):
            square = layout.edges[edge, WEIGHTS] + (line * size + top) * LINE
            target = layout.transposed + line * LINE * LINE
            for row in range(0, LINE, LANES):
                for column in range(0, LINE, LANES):
                    part = simd.load(parameters, square + row * LINE + column, LINE, LANES)
                    simd.store(work, target + column * LINE + row, LINE, simd.transpose(part))
        for s in range(0, padded * LINE, ROWS * LINE):
            tile = add_products(zero, work, term + s, lines, work, layout.transposed)
            simd.store(work, place_of(source + top) + s, LINE, tile)


@helper
def backward_pass(
    layout: Layout,
    parameters: np.ndarray,
    noise: Noise,
    first: int,
    count: int,
    work: np.ndarray,
    gradient: np.ndarray,
    is_fresh: bool,
) -> None:
    """Add a block's gradient to ``gradient``, or write it there if that ``is_fresh``."""
    padded = -(-count // ROWS) * ROWS
    nodes = layout.nodes
    for node in range(len(nodes) - 1, -1, -1):
        lines = nodes[node, LINES]
        is_over_leaves = nodes[node, TERMS] == layout.scratch
        if is_over_leaves:
            compute_terms(layout, node, parameters, work, padded)
        apply_dropout(layout, node, noise, first, count, work)
        _differentiate_product(layout, node, work, padded)
        for child in range(nodes[node, CHILDREN]):
            edge = nodes[node, FIRST_EDGE] + child
            term = place_of(nodes[node, TERMS]) + child * lines * SLAB
            _add_edge_gradient(layout, edge, term, lines, work, padded, gradient, is_fresh)
            if not is_over_leaves:
                _pass_down(layout, edge, term, lines, parameters, work, padded)


@helper
def start_gradient(
    layout: Layout, objective: Objective, first: int, count: int, work: np.ndarray, sums: np.ndarray
) -> None:
    """Replace the outputs by the gradient of the weighted loss, and add the loss to ``sums``.

    A wild sample's gradient could drown those of its batch, so it is damped.
    """
    vector = layout.nodes[-1, VECTOR]
    for s in range(count):
        excess = root_size(layout, work, s) / objective.root_limit
        weight = objective.weights[first + s] / max(1.0, excess) ** 3
        weight = weight if excess < MOST_EXCESS else 0.0
        outputs = work[place_of(vector) + s * LINE :]
        sample_gradient(objective, first + s, weight, outputs, SLAB, sums)
    for column in range(vector, vector + layout.outputs):
        for s in range(count, -(-count // ROWS) * ROWS):
            work[place_of(column) + s * LINE] = 0
