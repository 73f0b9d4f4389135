"""Least squares on all samples with the kernels of a few, in one pass over the data."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ttlearn.basis import Kernel
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.report import SolverReport
from ttlearn.solvers.selection.leave_one_out import cholesky_factor

SUPPORT = 2048
LEAST_SUPPORT = 64
BLOCK = 8192  # rows; at most twice the support
REDUNDANT = 1e-9  # a candidate is dropped when the others leave this share of its kernel


def nystrom_bytes(support: int) -> int:
    """Return the memory for four square matrices and one block of rows."""
    return 8 * support * (4 * support + min(BLOCK, 2 * support))


def _independent_samples(kernel: Kernel, candidates: np.ndarray) -> np.ndarray:
    """Drop the candidates whose kernels the others span, by pivoted Cholesky.

    That removes repeats and, for a smooth kernel, much of the later work.
    """
    G = kernel.operand(candidates, np.float64).symmetric()
    norms = np.sqrt(G.diagonal())
    norms = np.where(norms > 0, norms, 1.0)
    G /= norms
    G /= norms[:, None]
    _, pivots, rank, _ = lapack.dpstrf(G.T, tol=REDUNDANT, overwrite_a=1)
    return candidates[np.sort(pivots[: max(rank, 1)] - 1)]


def solve_nystrom(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    ridge: float,
    sample_weights: np.ndarray | None,
    max_support: int | None,
    budget: int,
) -> tuple[np.ndarray, np.ndarray, SolverReport]:
    """Choose a random support, and return it with its least-squares weights and a report."""
    wanted = min(max_support or SUPPORT, len(X))
    count = wanted
    while nystrom_bytes(count) > budget and count > LEAST_SUPPORT:
        count = count * 7 // 8
    require_memory(nystrom_bytes(count), budget, "solver='nystrom'", "Raise the limit.")
    support = _independent_samples(kernel, X[some_rows(len(X), count)])
    limit = "memory_limit" if count < wanted else "max_support" if count < len(X) else "the data"
    reason = f"{len(support):,} samples carry the model, as {limit} allows"
    weights = least_squares_on(kernel, support, X, Y, ridge, sample_weights)
    return support, weights, SolverReport("nystrom", reason, exact=False)


def least_squares_on(
    kernel: Kernel,
    support: np.ndarray,
    X: np.ndarray | Stream,
    Y: np.ndarray,
    ridge: float,
    sample_weights: np.ndarray | None,
) -> np.ndarray:
    """Return the Z that minimises |k(X, S) Z - Y|^2 + ridge Z^T k(S, S) Z, for the support S."""
    normal = kernel.operand(support, np.float64).symmetric().T
    normal *= ridge
    projected = np.zeros((len(support), Y.shape[1]))
    step = min(BLOCK, 2 * len(support))
    with progress_bar(f"Least squares on {len(support):,} kernels", len(X)) as bar:
        for span in (slice(top, top + step) for top in range(0, len(X), step)):
            rows, columns = kernel.matching_operands(np.asarray(X[span], np.float64), support)
            block = rows.cross(columns)
            targets = Y[span]
            if sample_weights is not None:
                roots = np.sqrt(sample_weights[span])[:, None]
                block *= roots
                targets = targets * roots
            normal = blas.dsyrk(1.0, block.T, 1.0, normal, overwrite_c=1)
            projected += blas.dgemm(1.0, block.T, targets)
            bar.update(len(block))
            del block
    return _solve_normal(normal, projected)


def _solve_normal(upper: np.ndarray, projected: np.ndarray) -> np.ndarray:
    """Solve the normal equations, with the least shift of the diagonal that Cholesky accepts.

    They square the condition number, so rounding alone can make them indefinite.
    """
    diagonal = np.where(upper.diagonal() > 0, upper.diagonal(), 1.0)
    for share in (1e-14, 1e-13, 1e-12, 1e-11, 1e-9):
        try:
            factor = cholesky_factor(upper.T, share * diagonal)
        except np.linalg.LinAlgError:
            continue
        return linalg.cho_solve((factor, False), projected)
    raise ValueError("The kernel is too badly scaled for solver='nystrom'. Scale the features.")
