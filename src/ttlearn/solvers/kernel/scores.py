"""The decision function of a kernel model."""

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.kernel.prepared import Prepared

BLOCK = 8192  # samples of either side


def kernel_scores(
    kernel: Kernel, X: np.ndarray, support: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return k(X, support) @ weights. It works in blocks, so it needs little memory."""
    scores = np.zeros((len(X), weights.shape[1]))
    with progress_bar("Predicting", len(X) * len(support)) as bar:
        for first in range(0, len(X), BLOCK):
            samples = Prepared(kernel, X[first : first + BLOCK], np.float64)
            for left in range(0, len(support), BLOCK):
                panel = Prepared(kernel, support[left : left + BLOCK], np.float64)
                scores[first : first + BLOCK] += samples.scores([panel], weights[left:])
                bar.update(len(samples) * len(panel))
    return scores
