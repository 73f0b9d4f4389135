"""Beam search for the few columns that fit a target best."""

import numpy as np

from ttlearn.kernels.jit import serial

DEPENDENT = 1e-22  # the squares that are left of a unit column which the chosen ones span


@serial
def _remove_direction(columns: np.ndarray, chosen: int, out: np.ndarray) -> None:
    """Write each row of ``columns``, less its part along row ``chosen``, to ``out``."""
    count, length = columns.shape
    squares = 1e-300
    for j in range(length):
        squares += columns[chosen, j] ** 2
    for k in range(count):
        overlap = 0.0
        for j in range(length):
            overlap += columns[chosen, j] * columns[k, j]
        overlap /= squares
        for j in range(length):
            out[k, j] = columns[k, j] - overlap * columns[chosen, j]
    out[chosen] = 0


@serial
def _squares_with_each(columns: np.ndarray, out: np.ndarray) -> None:
    """Write the squares that each row leaves of the last row, or infinity if it adds nothing."""
    count, length = columns.shape
    for k in range(count - 1):
        squares = 0.0
        overlap = 0.0
        for j in range(length):
            squares += columns[k, j] ** 2
            overlap += columns[k, j] * columns[-1, j]
        out[k] = np.inf
        if squares > DEPENDENT:
            left = 0.0
            for j in range(length):
                left += (columns[-1, j] - overlap / squares * columns[k, j]) ** 2
            out[k] = left


@serial
def beam_search(
    columns: np.ndarray, kept: np.ndarray, depth: int, width: int, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``width`` best sets found that add 0, 1, ... ``depth`` columns to those ``kept``.

    ``columns`` has a unit column in each row, and the target in the last. ``codes`` are random
    integers, whose sum tells a set from others. The sets come as a mask of the shape (sets,
    columns), with their residual sums of squares.
    """
    count = len(columns) - 1
    masks = np.zeros((1 + depth * width, count), np.bool_)
    squares = np.empty(len(masks))
    sums = np.zeros(len(masks), np.int64)
    level = np.empty((width, count + 1, columns.shape[1]))
    following = np.empty_like(level)
    level[0] = columns
    for k in kept:
        _remove_direction(level[0], k, following[0])
        level, following = following, level
        masks[0, k] = True
    squares[0] = np.sum(level[0, -1] ** 2)
    first = 0
    end = 1
    for remaining in range(depth, 0, -1):
        options = np.empty((end - first, count))
        for node in range(end - first):
            _squares_with_each(level[node], options[node])
        seen = {np.int64(0)}
        found = end
        for option in np.argsort(options.ravel()):
            node, k = divmod(option, count)
            if found - end == width or not np.isfinite(options[node, k]):
                break
            sums[found] = sums[first + node] + codes[k]
            if sums[found] in seen:
                continue
            seen.add(sums[found])
            masks[found] = masks[first + node]
            masks[found, k] = True
            squares[found] = options[node, k]
            if remaining > 1:
                _remove_direction(level[node], k, following[found - end])
            found += 1
        level, following = following, level
        first = end
        end = found
    return masks[:end], squares[:end]
