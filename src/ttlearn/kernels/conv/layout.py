"""Where the numbers of a convolutional network lie in memory.

A sample's vectors lie as (row, column, entry), and a matrix W as (window's entry, rank). A dense
level, and the last linear map, see the whole grid below as one position. A thread takes two
samples at a time through all the windowed levels, while they are in cache, and then a whole block
through the dense ones, whose matrices are large. Its numbers all lie in one array, ``work``.
"""

from typing import NamedTuple

import numpy as np

GROUP = 2  # samples; a word of bfloat16 holds an entry of each when the sum runs over positions
NORM_FLOOR = 0.1

_FIELDS = (
    # The grid of its input, the entries at each position, and the entries of a window.
    *("height", "width", "entries", "length", "rank"),
    # The zeros around the input, the sides of a pooled square, and the grid of its output.
    *("pad_height", "pad_width", "pool", "out_height", "out_width"),
    # 1 or 0: its products are in bfloat16; it adds its input; dropout acts on its input.
    *("half", "adds_input", "drops"),
    # Places among the parameters, and of W and its transpose among the prepared matrices.
    *("weights", "bias", "forward", "backward"),
    # Places in ``work``. A block keeps its inputs, terms z, vectors and their scales.
    *("inputs", "terms", "vectors", "scales", "gram"),
    # The vectors' gradient has ``slots`` samples, and the padded arrays a group or a block.
    *("slopes", "slots", "padded_inputs", "padded_slopes"),
    # Places in the tables, of the offsets of the positions and of a window's entries.
    *("positions", "window", "window_words", "mirrored_words"),
)
LEVEL = np.dtype([(name, np.int64) for name in _FIELDS])


class Layout(NamedTuple):
    """The levels, of which the first ``windowed`` have windows and the last is the linear map."""

    levels: np.ndarray
    tables: np.ndarray
    whitening: np.ndarray  # a symmetric matrix, flat. The first W is this times what Muon moves
    windowed: int
    block: int
    scratch: int  # two places in ``work``, each for any level's operand
    other_scratch: int
