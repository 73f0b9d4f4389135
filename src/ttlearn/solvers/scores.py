"""The decision function of a kernel model."""

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread

PREDICTION_BLOCK = 256, 8192  # rows and columns: 17 MB


def kernel_scores(
    kernel: Kernel, X: np.ndarray, support: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """``k(X, support) @ weights``, in blocks, so that memory does not grow with either side."""
    height, width = PREDICTION_BLOCK
    scores = np.zeros((len(X), weights.shape[1]))
    with one_blas_thread(), progress_bar("Predicting", len(X) * len(support)) as bar:
        for first in range(0, len(X), 2 * width):
            out = scores[first : first + 2 * width]
            for left in range(0, len(support), width):
                span = slice(left, left + width)
                rows, columns = kernel.matching_operands(X[first : first + len(out)], support[span])
                for top in range(0, len(rows), height):
                    chosen = range(top, min(top + height, len(rows)))
                    block = rows.block(columns, chosen, range(len(columns)))
                    out[top : top + height] += block @ weights[span]
                    bar.update(block.size)
    return scores
