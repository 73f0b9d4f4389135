"""The random shifts and mirroring with which samples are loaded, and dropout.

Random numbers depend only on a key and on a sample's place in the epoch, and so not on the threads.
"""

from typing import NamedTuple

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.jit import helper
from ttlearn.kernels.tree.layout import DROPS, LINE, LINES, SLAB, VECTOR, Layout, place_of

MASK_STARTS = 1024  # places in the pool of dropout masks at which a mask may start


class Noise(NamedTuple):
    """What is drawn for each sample: its shift and mirroring, and its dropout masks."""

    key: int
    first_place: int  # in the epoch, of the first sample
    grid: np.ndarray  # depth, height and width, and the entries at each place
    shift: int
    flip: bool
    masks: np.ndarray  # a pool of zeros and of 1 / (1 - dropout), or empty


@helper
def random_bits(noise: Noise, sample: int, draw: int) -> int:
    """Return 31 random bits, by SplitMix64's mixer."""
    state = np.uint64(noise.key) + (np.uint64(noise.first_place + sample) << np.uint64(24))
    state = (state + np.uint64(draw)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(state >> np.uint64(33))


@helper
def _move(entries: np.ndarray, noise: Noise, sample: int, moved: np.ndarray) -> None:
    """Write a shifted and perhaps mirrored copy of a sample's entries. The edge is repeated."""
    depth, height, width, size = noise.grid
    choices = 2 * noise.shift + 1
    deeper = random_bits(noise, sample, 0) % choices - noise.shift
    down = random_bits(noise, sample, 1) % choices - noise.shift
    right = random_bits(noise, sample, 2) % choices - noise.shift
    is_mirrored = noise.flip and random_bits(noise, sample, 3) % 2 == 1
    for z in range(depth):
        plane = min(max(z - deeper, 0), depth - 1)
        for y in range(height):
            source = (plane * height + min(max(y - down, 0), height - 1)) * width * size
            target = (z * height + y) * width * size
            for entry in range(size):
                for x in range(width):
                    across = min(max(x - right, 0), width - 1)
                    across = width - 1 - across if is_mirrored else across
                    value = entries[np.uint64(source + across * size + entry)]
                    moved[np.uint64(target + x * size + entry)] = value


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
            _move(table[rows[first + s]], noise, first + s, work[moved:])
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
