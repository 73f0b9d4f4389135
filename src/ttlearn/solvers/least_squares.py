"""Minimum-norm least squares on explicit features or orthonormalised ones."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ttlearn.tensor import TensorTrain, TransformedDataTensor
from ttlearn.tensor.data_tensor import trains_from_last_core

# Singular values under this share of the largest are rounding noise. Dropping more loses signal,
# and keeping more amplifies the noise.
THRESHOLD = 1e-11


def weigh_samples(
    vectors: Iterator[np.ndarray], Y: np.ndarray, weights: np.ndarray | None
) -> tuple[Iterator[np.ndarray], np.ndarray]:
    """Local vectors and targets whose plain least-squares fit is the weighted one."""
    if weights is None:
        return vectors, Y
    roots = np.sqrt(weights)
    return itertools.chain([next(vectors) * roots], vectors), Y * roots[:, None]


def minimum_norm(A: np.ndarray, Y: np.ndarray, threshold: float, ridge: float = 0.0) -> np.ndarray:
    """The least C that minimises |A C - Y|^2 + ridge |C|^2, with small singular values dropped."""
    if ridge:
        u, s, vt = linalg.svd(A, full_matrices=False)
        gains = np.where(s > threshold * s[0], s / (s**2 + ridge), 0)
        return vt.T @ (gains[:, None] * (u.T @ Y))
    if A.shape[0] >= A.shape[1]:
        projected, A = linalg.qr_multiply(A, Y.T, "right")
        Y = projected.T
        # With nothing to drop, the triangle gives the answer at a fraction of an SVD's cost.
        bounds = [linalg.lapack.dtrcon(A, norm)[0] for norm in "1I"]
        if np.sqrt(bounds[0] * bounds[1]) > 10 * max(threshold, 1e-16):
            return linalg.solve_triangular(A, Y)
    return linalg.lstsq(A, Y, cond=max(threshold, 1e-16))[0]


def solve_orthonormal(
    data: TransformedDataTensor, Y: np.ndarray, threshold: float, ridge: float, budget: int
) -> list[TensorTrain]:
    """Classic MANDy: the pseudoinverse through TT orthonormalisation. One train per output."""
    cores, rest = data.orthonormal_cores(budget)
    return trains_from_last_core(cores, data.shape[-2], minimum_norm(rest.T, Y, threshold, ridge))


def sparse_regression(A: np.ndarray, Y: np.ndarray, threshold: float, cutoff: float) -> np.ndarray:
    """SINDy: refit each output without its coefficients under ``cutoff``, until none are left."""
    coefficients = minimum_norm(A, Y, threshold)
    for column, target in zip(coefficients.T, Y.T, strict=True):
        active = np.ones(len(column), bool)
        while (small := active & (np.abs(column) < cutoff)).any():
            active &= ~small
            column[:] = 0
            if active.any():
                column[active] = minimum_norm(A[:, active], target[:, None], threshold)[:, 0]
    return coefficients
