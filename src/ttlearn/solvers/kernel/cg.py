"""Preconditioned block conjugate gradients on the Gram matrix."""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ttlearn.basis import Kernel
from ttlearn.runtime.checks import warn
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.runtime.workers import active_cluster
from ttlearn.solvers.kernel.gram_operator import (
    PANEL,
    GramOperator,
    SpreadGramOperator,
    scratch_bytes,
)
from ttlearn.solvers.kernel.preconditioner import (
    LANDMARKS,
    NEIGHBOURS,
    Preconditioner,
    clustered_order,
    preconditioner_bytes,
)
from ttlearn.solvers.kernel.prepared import allowed_residual, true_residual
from ttlearn.solvers.report import SolverReport

log = logging.getLogger(__name__)

FLOAT32_TOLERANCE = 1e-4  # a tighter residual needs float64 tiles
# With such a ridge, size and tol, more iterations cost less than the full preconditioner.
LEAST_EASY_RIDGE = 0.005
MOST_EASY_SAMPLES = 30_000
EASY_TOLERANCE = 1e-2
# Of more samples, and for so loose a residual, the tiles are first tried in 16 bits.
MOST_UNROUNDED_SAMPLES = 30_000
ROUNDED_TOLERANCE = 1e-2
ROUNDED_SHIFT = 2e-5  # the least ridge that keeps such a matrix positive definite
PATIENCE = 25  # iterations without a better residual

Operator = Callable[[np.ndarray], np.ndarray]


def column_units(Y: np.ndarray) -> np.ndarray:
    """Return the powers of two that bring each column near 1, so none is lost beside another."""
    return np.ldexp(1.0, np.frexp(np.abs(Y).max(axis=0))[1] - 1)


def solve_cg(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    ridge: float | np.ndarray,
    budget: int,
    tol: float,
    max_iter: int,
) -> tuple[np.ndarray, SolverReport]:
    """Return Z with (G + diag(ridge)) Z close to Y, and a report.

    It uses at most ``budget`` bytes.
    """
    dtype = np.float32 if kernel.unit_diagonal and tol >= FLOAT32_TOLERANCE else np.float64
    shifts = np.full(len(X), ridge)
    units = column_units(Y)
    may_round = len(X) > MOST_UNROUNDED_SAMPLES and tol >= ROUNDED_TOLERANCE
    for rounded in (True, False) if may_round and dtype == np.float32 else (False,):
        weights, report = _iterate(
            kernel, X, Y / units, shifts, dtype, rounded, budget, tol, max_iter
        )
        if dtype == np.float32 and report.reason == "converged":
            # Large weights magnify the rounding of the tiles, which the iteration cannot see.
            residual = true_residual(kernel, X, Y / units, shifts, weights)
            if residual > (3 * tol if rounded else allowed_residual(tol)):
                report = replace(report, reason="rounding errors", residual=residual)
        if report.reason in ("converged", "max_iter reached"):
            break
    if report.reason != "converged":
        warn(
            f"Conjugate gradients stopped ({report.reason}) after {report.iterations} iterations "
            f"at residual {report.residual:.2g}, above tol={tol:g}. Raise max_iter, add a ridge, "
            "or use solver='cholesky'.",
            ConvergenceWarning,
        )
    return weights * units, report


def _iterate(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    ridge: np.ndarray,
    dtype: type,
    rounded: bool,
    budget: int,
    tol: float,
    max_iter: int,
) -> tuple[np.ndarray, SolverReport]:
    """Build the tiles and the preconditioner within the budget, and run conjugate gradients."""
    size = len(X)
    itemsize = np.dtype(dtype).itemsize
    landmarks = LANDMARKS
    neighbours = NEIGHBOURS
    is_loose = kernel.unit_diagonal and tol >= EASY_TOLERANCE
    if is_loose and size <= MOST_EASY_SAMPLES and np.median(ridge) >= LEAST_EASY_RIDGE:
        landmarks = neighbours = PANEL
    # The preconditioner saves more time per byte than stored tiles do, so it may take half.
    while (
        landmarks > PANEL
        and 2 * preconditioner_bytes(size, landmarks, neighbours, itemsize) > budget
    ):
        landmarks = landmarks - PANEL
        neighbours = neighbours - PANEL
    landmarks = min(landmarks, size)
    order = clustered_order(X, landmarks)
    samples = kernel.operand(X[order], dtype)

    fixed = X.nbytes + samples.nbytes + scratch_bytes(samples) + 80 * size * max(Y.shape[1], 16)
    fixed += preconditioner_bytes(size, landmarks, neighbours, itemsize)
    require_memory(
        fixed, budget, f"solver='cg' on {size:,} samples", "Raise the limit or use fewer samples."
    )
    gram: GramOperator | SpreadGramOperator
    if client := active_cluster():
        gram = SpreadGramOperator(kernel, X[order], samples, budget - fixed, rounded, client)
    else:
        gram = GramOperator(samples, budget - fixed, rounded)
        if gram.stored_fraction < 1:
            share = 100 * gram.stored_fraction
            log.info(
                "Memory holds %.0f%% of the Gram tiles; each iteration recomputes the rest.", share
            )
    shifts = np.maximum(ridge[order], ROUNDED_SHIFT * rounded)
    # Small blocks gain less from BLAS's threads than the kernels lose to their spinning.
    with one_blas_thread() if neighbours <= PANEL else contextlib.nullcontext():
        preconditioner = Preconditioner(gram, shifts, landmarks, neighbours)
    with one_blas_thread():
        shuffled, report = block_cg(
            lambda P: gram @ P + shifts[:, None] * P,
            preconditioner.__matmul__,
            Y[order],
            tol,
            max_iter,
        )
    if isinstance(gram, SpreadGramOperator):
        report = replace(report, bytes_per_step=gram.pool.bytes_moved // (report.iterations + 1))
    weights = np.empty_like(shuffled)
    weights[order] = shuffled
    return weights, report


def _independent(vectors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, so that dependent targets cause no breakdown."""
    norms = np.linalg.norm(vectors, axis=0)
    vectors = vectors / np.where(norms > 0, norms, 1)
    values, rotation = np.linalg.eigh(vectors.T @ vectors)
    keep = values > 1e-13 * values[-1]
    return vectors @ (rotation[:, keep] / np.sqrt(values[keep]))


def block_cg(
    multiply: Operator, precondition: Operator, targets: np.ndarray, tol: float, max_iter: int
) -> tuple[np.ndarray, SolverReport]:
    """Solve for all columns in one Krylov space, and return the iterate of least residual."""
    solution = np.zeros_like(targets)
    residual = targets.copy()
    scale = np.linalg.norm(targets)
    if scale == 0:
        return solution, SolverReport("cg", "converged", False, 0, 0.0)
    best = solution
    least = math.inf
    best_step = 0
    directions = _independent(precondition(residual))
    reason = "max_iter reached"
    with progress_bar("Conjugate gradients", 1.0) as bar:
        for step in range(1, max_iter + 1):
            images = multiply(directions)
            curvature = directions.T @ images
            curvature = np.linalg.pinv(curvature + curvature.T, hermitian=True) * 2
            lengths = curvature @ (directions.T @ residual)
            solution = solution + directions @ lengths
            residual -= images @ lengths
            relative = float(np.linalg.norm(residual) / scale)
            if relative < least:
                best = solution
                least = relative
                best_step = step
            if least <= tol or step - best_step >= PATIENCE:
                reason = "converged" if least <= tol else "stalled"
                break
            done = max(step / max_iter, math.log(least) / math.log(tol))
            bar.set_postfix_str(f"residual {relative:.1e}", refresh=False)
            bar.update(done - bar.n)
            fresh = precondition(residual)
            directions = _independent(fresh - directions @ (curvature @ (images.T @ fresh)))
        bar.update(1 - bar.n)
    # The recurrence drifts from the truth on a singular matrix, so measure what is reported.
    least = float(np.linalg.norm(targets - multiply(best)) / scale)
    if reason == "converged" and least > 2 * tol:
        reason = "rounding errors"
    return best, SolverReport("cg", reason, False, step, least)
