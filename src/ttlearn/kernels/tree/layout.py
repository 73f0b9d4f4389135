"""Where a tree's numbers lie in memory.

A thread takes a block of samples up the tree and down again. All their numbers lie in one array,
``work``, in numbered columns: the leaves' entries, each node's vector h, and its terms b + h W, one
for each child. Sixteen columns make a cache line, and ``work`` is laid out as (line, sample, 16).
A matrix W is laid out as (line, row, 16). So every product runs over contiguous lines, with a tile
of ``ROWS`` lines in registers. Ranks are padded to whole lines by entries with b = 1 and W = 0,
whose h and gradient are 0.
"""

from typing import NamedTuple

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.jit import helper

BLOCK = 64  # samples
SLAB = BLOCK * LINE  # one line of each sample
ROWS = 8 if simd.VECTOR_BYTES == simd.LINE_BYTES else 4
LANES = simd.lane_count(np.float32)

# The columns of ``Layout.nodes`` and of ``Layout.edges``.
FIRST_EDGE, CHILDREN, LINES, VECTOR, TERMS, DROPS = range(6)
SOURCE, SIZE, WEIGHTS, BIAS = range(4)


class Layout(NamedTuple):
    """Where a tree's numbers lie among the parameters and in ``work``.

    A node has its first edge, its number of children, its rank in lines, the columns of its vector
    and of its terms, and whether dropout acts on it. An edge has the column and the size of the
    child's vector, and the places of W and b. The terms of a node over leaves are cheaper to
    compute again than to keep, so those nodes share the ``scratch`` columns.
    """

    nodes: np.ndarray
    edges: np.ndarray
    first_bias: int
    scratch: int
    transposed: int  # the place in ``work`` for one line of columns of a transposed W
    outputs: int


@helper
def place_of(column: int) -> int:
    """Return the place in ``work`` of the first sample's entry in this column."""
    return (column >> 4) * SLAB + (column & 15)
