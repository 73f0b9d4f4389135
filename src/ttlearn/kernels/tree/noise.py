"""A block of samples as it is loaded, with its moves, and a node's dropout."""

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.descent.noise import MASK_STARTS, Noise, move, random_bits
from ttlearn.kernels.jit import helper
from ttlearn.kernels.tree.layout import DROPS, LINE, LINES, SLAB, VECTOR, Layout, place_of


@helper
def load_block(
    table: np.ndarray, rows: np.ndarray, noise: Noise, first: int, count: int, work: np.ndarray
) -> None:
    """Copy a block's entries into the first columns. The table's rows are whole lines."""
    width = table.shape[1]
    moved = len(work) - width
    for s in range(count):
        start = rows[first + s] * width
        if noise.shift or noise.flip:
            move(table[rows[first + s]], noise, first + s, work[moved:])
            for column in range(0, width, LINE):
                line = simd.load_lines(work, moved + column, 0, 1)
                simd.store(work, place_of(column) + s * LINE, 0, line)
        else:
            for column in range(0, width, LINE):
                line = simd.load_lines(table, start + column, 0, 1)
                simd.store(work, place_of(column) + s * LINE, 0, line)


@helper
def apply_dropout(
    layout: Layout, node: int, noise: Noise, first: int, count: int, work: np.ndarray
) -> None:
    """Multiply a node's vector, or the gradient in its place, by each sample's dropout mask."""
    if not (layout.nodes[node, DROPS] and len(noise.masks)):
        return
    vector = place_of(layout.nodes[node, VECTOR])
    for s in range(count):
        start = random_bits(noise, first + s, 4 + node) & (MASK_STARTS - 1)
        for line in range(layout.nodes[node, LINES]):
            at = vector + line * SLAB + s * LINE
            mask = simd.load_lines(noise.masks, start + line * LINE, 0, 1)
            simd.store(work, at, 0, simd.multiply(simd.load_lines(work, at, 0, 1), mask))
