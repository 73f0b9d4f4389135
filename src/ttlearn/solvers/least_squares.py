"""Minimum-norm least squares on explicit features or orthonormalised ones."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from ttlearn.runtime.checks import warn
from ttlearn.tensor import TensorTrain, TransformedDataTensor
from ttlearn.tensor.data_tensor import root_mean_squares, trains_from_last_core

# Singular values under this share of the largest are rounding noise. Dropping more loses signal,
# and keeping more amplifies the noise.
THRESHOLD = 1e-11
MOST_UNIT_RATIO = 1e6
ROUNDING = 1e-9  # of the target's size: a term that adds less is an artefact of the solve


def weigh_samples(
    vectors: Iterator[np.ndarray], Y: np.ndarray, weights: np.ndarray | None
) -> tuple[Iterator[np.ndarray], np.ndarray]:
    """Return local vectors and targets whose plain least-squares fit is the weighted one."""
    if weights is None:
        return vectors, Y
    roots = np.sqrt(weights)
    vectors = iter(vectors)  # a user's basis may return a list
    return itertools.chain([next(vectors) * roots], vectors), Y * roots[:, None]


def _is_regular(triangle: np.ndarray, threshold: float) -> bool:
    """Tell whether a triangular matrix surely has no singular value under the threshold.

    Substitution then gives the answer at a fraction of an SVD's cost.
    """
    bounds = [linalg.lapack.dtrcon(triangle, norm)[0] for norm in "1I"]
    return bool(np.sqrt(bounds[0] * bounds[1]) > 10 * max(threshold, 1e-16))


def minimum_norm(A: np.ndarray, Y: np.ndarray, threshold: float, ridge: float = 0.0) -> np.ndarray:
    """Return the least C that minimises |A C - Y|^2 + ridge |C|^2.

    Singular values under ``threshold`` times the largest are dropped.
    """
    if ridge:
        u, s, vt = linalg.svd(A, full_matrices=False)
        gains = np.where(s > threshold * s[0], s / (s**2 + ridge), 0)
        return vt.T @ (gains[:, None] * (u.T @ Y))
    if A.shape[0] >= A.shape[1]:
        projected, A = linalg.qr_multiply(A, Y.T, "right")
        Y = projected.T
        if _is_regular(A, threshold):
            return linalg.solve_triangular(A, Y)
    return linalg.lstsq(A, Y, cond=max(threshold, 1e-16))[0]


def scaled_least_squares(
    A: np.ndarray, Y: np.ndarray, threshold: float, ridge: float = 0.0
) -> np.ndarray:
    """Return ``minimum_norm`` for a tall A, whatever the units of its columns.

    The columns are scaled to one size before the threshold acts, so that it cannot hide a small
    one.
    """
    sizes = root_mean_squares(A)[:, None]
    projected, R = linalg.qr_multiply(A / sizes.T, Y.T, "right", overwrite_a=True)
    if ridge:
        stacked = np.vstack([R, np.diag(np.sqrt(ridge) / sizes[:, 0])])
        lengths = root_mean_squares(stacked)[:, None]
        targets = np.vstack([projected.T, np.zeros_like(projected.T)])
        return minimum_norm(stacked / lengths.T, targets, threshold) / (lengths * sizes)
    if _is_regular(R, threshold):
        scaled = linalg.solve_triangular(R, projected.T)
    else:
        scaled = _least_in_own_units(R, projected.T, sizes, threshold)
    # On a tiny feature, rounding noise would pass for a large coefficient.
    scaled[np.abs(scaled) < min(threshold, THRESHOLD) * root_mean_squares(Y)] = 0
    return scaled / sizes


def _least_in_own_units(
    R: np.ndarray, Y: np.ndarray, sizes: np.ndarray, threshold: float
) -> np.ndarray:
    """Return that solution C of a singular system for which C / sizes is least."""
    u, s, vt = linalg.svd(R)
    kept = s > max(threshold, 1e-16) * s[0]
    scaled = vt[kept].T @ (u[:, kept].T @ Y / s[kept, None])
    null = vt[~kept].T
    if kept.all():
        return scaled
    if sizes.max() < MOST_UNIT_RATIO * sizes.min():
        return scaled - null @ linalg.lstsq(null / sizes, scaled / sizes)[0]
    # Rounding in the null space would be amplified by that ratio, so the least C has to do.
    _warn_of_scales(f"the data cannot tell {np.sum(~kept)} combinations of terms apart")
    return scaled


def _warn_of_scales(fault: str) -> None:
    warn(
        f"The features differ widely in size, and {fault}, so the coefficients cannot be trusted. "
        "Bring the variables near [-1, 1], add samples, or use a smaller basis.",
        linalg.LinAlgWarning,
    )


def warn_if_inexact(sizes: list[np.ndarray], fitted: np.ndarray, Y: np.ndarray) -> None:
    """Warn if a fit with more features than samples is not exact because of their sizes."""
    uneven = sum(np.log(of_mode.max() / of_mode.min()) for of_mode in sizes) > np.log(
        MOST_UNIT_RATIO
    )
    if uneven and (np.abs(fitted - Y).max(axis=0) > 1e-6 * np.abs(Y).max(axis=0)).any():
        _warn_of_scales("the smaller ones are lost to rounding")


def solve_orthonormal(
    data: TransformedDataTensor, Y: np.ndarray, threshold: float, ridge: float, budget: int
) -> list[TensorTrain]:
    """Apply the pseudoinverse by TT orthonormalisation (classic MANDy), for each output."""
    if math.prod(data.shape[:-1]) > data.samples:
        # Among many solutions the least is asked for, and that depends on the units.
        cores, rest = data.orthonormal_cores(budget)
        columns = minimum_norm(rest.T, Y, threshold, ridge)
        if not ridge:
            warn_if_inexact(data.entry_sizes(), rest.T @ columns, Y)
        return trains_from_last_core(cores, data.shape[-2], columns)
    _, rest = data.orthonormal_cores(budget)  # its cores are identities, so these are the features
    columns = scaled_least_squares(rest.T, Y, threshold, ridge)
    return [exact_train(column.reshape(data.shape[:-1])) for column in columns.T]


def sparse_regression(
    A: np.ndarray, Y: np.ndarray, threshold: float, cutoff: float, relative_cutoff: float = 0.0
) -> np.ndarray:
    """Refit each output without its small terms until none are left, as SINDy does."""

    def solve(active: np.ndarray, targets: np.ndarray) -> np.ndarray:
        solver = scaled_least_squares if active.sum() <= len(A) else minimum_norm
        return solver(A[:, active], targets, threshold)

    sizes = root_mean_squares(A)
    coefficients = solve(np.ones(A.shape[1], bool), Y)
    if A.shape[1] > len(A):
        warn_if_inexact([sizes], A @ coefficients, Y)
    for column, target, size in zip(coefficients.T, Y.T, root_mean_squares(Y), strict=True):
        active = np.ones(len(column), bool)
        least = np.maximum(cutoff, max(relative_cutoff, ROUNDING * bool(cutoff)) * size / sizes)
        while (small := active & (np.abs(column) < least)).any():
            active &= ~small
            column[:] = 0
            if active.any():
                column[active] = solve(active, target[:, None])[:, 0]
    return coefficients


def exact_train(tensor: np.ndarray) -> TensorTrain:
    """Return a train that holds every entry of the tensor unchanged, in its middle core.

    The other cores are reshaped identities. Compressing would blur the small coefficients of large
    features.
    """
    shape = tensor.shape
    lefts = [math.prod(shape[:k]) for k in range(len(shape) + 1)]
    middle = next(k for k in range(len(shape)) if lefts[k + 1] ** 2 >= tensor.size)
    before = [np.eye(lefts[k + 1]).reshape(lefts[k], shape[k], -1) for k in range(middle)]
    rights = [(tensor.size // lefts[k], shape[k]) for k in range(middle + 1, len(shape))]
    after = [np.eye(rank).reshape(rank, size, -1) for rank, size in rights]
    return TensorTrain([*before, tensor.reshape(lefts[middle], shape[middle], -1), *after])
