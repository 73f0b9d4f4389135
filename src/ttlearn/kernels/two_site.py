"""The gradient of the squared error with respect to two joined cores and their label index."""

import numpy as np
from numba import prange

from ttlearn.kernels.jit import parallel

BLOCK = 192  # samples whose intermediate products stay in the second-level cache


@parallel
def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the matrix whose row j is the tensor product of first[j] and second[j]."""
    out = np.empty((len(first), first.shape[1], second.shape[1]), first.dtype)
    for j in prange(len(first)):
        for a in range(first.shape[1]):
            for b in range(second.shape[1]):
                out[j, a, b] = first[j, a] * second[j, b]
    return out.reshape(len(first), -1)


@parallel
def gradient(
    left: np.ndarray, right: np.ndarray, bond: np.ndarray, targets: np.ndarray, workers: int
) -> tuple[np.ndarray, float]:
    """Return the gradient of |f - targets|^2 / 2 with respect to ``bond``, and |f - targets|^2.

    Here f[j, l] = left[j] @ bond[:, l] @ right[j]. Empty ``targets`` stand for zeros, which gives
    the Hessian times ``bond``.
    """
    height, labels, width = bond.shape
    matrix = bond.reshape(height, labels * width)
    sums = np.zeros((workers, height, labels * width))
    errors = np.zeros(workers)
    for worker in prange(workers):
        for top in range(worker * BLOCK, len(left), workers * BLOCK):
            rows = left[top : top + BLOCK]
            products = np.dot(rows, matrix)
            parts = products.reshape(len(rows), labels, width)
            squares = 0.0
            for j in range(len(rows)):
                other = right[top + j]
                for label in range(labels):
                    part = parts[j, label]
                    error = left.dtype.type(0)
                    for k in range(width):
                        error += part[k] * other[k]
                    if len(targets):
                        error -= targets[top + j, label]
                    squares += error * error
                    for k in range(width):
                        part[k] = error * other[k]
            errors[worker] += squares
            total = sums[worker].reshape(-1)
            share = np.dot(rows.T, products).reshape(-1)
            for k in range(len(total)):
                total[k] += share[k]
    for worker in range(1, workers):
        sums[0] += sums[worker]
    return sums[0].reshape(bond.shape), errors.sum()
