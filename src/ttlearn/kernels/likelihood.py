"""How a distance kernel's marginal likelihood changes with the weight of each column."""

import numpy as np
from numba import prange

from ttlearn.kernels.jit import parallel


@parallel
def column_gradients(
    columns: np.ndarray,
    caps: np.ndarray,
    squared: bool,
    gram: np.ndarray,
    inverse: np.ndarray,
    duals: np.ndarray,
) -> np.ndarray:
    """Sum (duals^T duals - inverse)[i, j] gram[i, j] d_c(i, j) over j < i, for each column c.

    ``columns`` is (features, samples) and ``duals`` (outputs, samples). d_c is the (squared)
    difference in column c, at most its cap. Only lower triangles are read.
    """
    size = len(gram)
    shares = np.zeros((size, len(columns)))
    for task in prange(size):
        # Long and short rows alternate, so that the threads get equal work.
        half = np.int64(task) // 2
        i = half if task % 2 else size - 1 - half
        pull = -inverse[i, :i]
        for dual in duals:
            row_dual = dual[i]
            for j in range(i):
                pull[j] += row_dual * dual[j]
        pull *= gram[i, :i]
        for c in range(len(columns)):
            column = columns[c]
            cap = caps[c]
            total = 0.0
            x = column[i]
            for j in range(i):
                gap = abs(x - column[j])
                gap = gap * gap if squared else gap
                total += pull[j] * (gap if gap < cap else cap)
            shares[i, c] = total
    sums = np.zeros(len(columns))
    for row in range(size):
        for c in range(len(columns)):
            sums[c] += shares[row, c]
    return sums
