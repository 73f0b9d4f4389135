"""Conjugate gradients on a Gram matrix without its tiny entries, as the paper proposes."""

import logging
from dataclasses import replace
from typing import Any

import numba
import numpy as np
from scipy.linalg import lapack
from sklearn.exceptions import ConvergenceWarning

from ttlearn.basis import Kernel
from ttlearn.kernels import simd, sparse_gram
from ttlearn.kernels.arrays import aligned_zeros, round_up
from ttlearn.runtime.checks import warn
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.progress import progress_bar, show_progress
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.kernel.cg import FLOAT32_TOLERANCE, Operator, block_cg, column_units
from ttlearn.solvers.kernel.gram_operator import PANEL, GramOperator
from ttlearn.solvers.kernel.preconditioner import clustered_order
from ttlearn.solvers.kernel.prepared import allowed_residual, true_residual
from ttlearn.solvers.report import SolverReport

log = logging.getLogger(__name__)

TRIAL_SAMPLES = 1500  # that the density is estimated on
MOST_DENSITY = 0.4  # an entry with its index takes twice the bytes, and more time, than one of cg's
PRECONDITIONER_TOL = 1e-3  # of a solve with the sparse matrix, while the answer is corrected


def _indefinite(cutoff: float) -> ValueError:
    return ValueError(
        f"Without its entries under cutoff={cutoff:g} the Gram matrix is indefinite, so its "
        "solution would be wrong. Lower the cutoff, add a ridge, or use solver='cg'."
    )


class SparseGram:
    """The entries above ``cutoff`` of a Gram matrix whose diagonal is 1.

    Each panel is computed whole and compressed at once, so that only one is ever dense. The
    samples are taken in ``order``.
    """

    def __init__(
        self, kernel: Kernel, X: np.ndarray, order: np.ndarray, dtype: np.dtype, cutoff: float
    ) -> None:
        self.dtype = dtype
        self.cutoff = cutoff
        self.panels: list[tuple[Any, ...]] = []
        whole = kernel.operand(X[order], dtype)
        triangle = whole.triangle()
        is_general = whole.is_general
        del whole  # the triangle keeps only what the columns need
        space = triangle.allocate(len(X) // PANEL * PANEL)
        with progress_bar("Sparse Gram matrix", len(X) ** 2) as bar:
            for top in range(0, len(X), PANEL):
                samples = kernel.operand(X[order[top : top + PANEL]], dtype, is_general)
                panel = triangle.fill(samples, 0, top, space)
                self.panels.append((*triangle.large_entries(panel, top, cutoff), top))
                bar.update((top + len(samples)) ** 2 - top**2)
        entries = len(X) + 2 * sum(len(values) for _, _, values, _ in self.panels)
        self.density = entries / len(X) ** 2

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        size, count = vectors.shape
        width = round_up(count, sparse_gram.REGISTERS * simd.lane_count(self.dtype))
        padded = aligned_zeros((size, width), self.dtype)
        padded[:, :count] = vectors
        sums = aligned_zeros((numba.get_num_threads(), size, width), self.dtype)
        for panel in self.panels:
            sparse_gram.add_sparse_product(*panel, padded, sums)
        return vectors + sums[:, :, :count].sum(axis=0, dtype=np.float64)


def estimate_density(kernel: Kernel, X: np.ndarray, shifts: np.ndarray, cutoff: float) -> float:
    """Return the share of entries above the cutoff in a sample. Refuse a hopeless matrix."""
    if not kernel.unit_diagonal:
        raise ValueError(
            f"solver='sparse' needs a kernel with k(x, x) = 1, which {kernel!r} is not. Use "
            "Trigonometric, GaussianKernel or LaplaceKernel, or solver='cholesky'."
        )
    rows = some_rows(len(X), TRIAL_SAMPLES)
    G = kernel.operand(X[rows], np.float64).symmetric()
    is_kept = np.abs(G) > cutoff
    density = (is_kept.sum() - len(G)) / max(1, len(G) * (len(G) - 1))
    if density > MOST_DENSITY:
        raise ValueError(
            f"About {density:.0%} of the Gram matrix is above cutoff={cutoff:g}, which is too "
            "dense for solver='sparse'. Use solver='cg', or a larger alpha."
        )
    G *= is_kept
    # An eigenvalue just below zero, as two nearly equal samples give, does no harm.
    G.flat[:: len(G) + 1] += shifts[rows] + cutoff
    if lapack.dpotrf(G.T, overwrite_a=1)[1]:
        raise _indefinite(cutoff)
    return float(density)


def solve_sparse(
    kernel: Kernel,
    X: np.ndarray,
    Y: np.ndarray,
    ridge: float | np.ndarray,
    budget: int,
    tol: float,
    max_iter: int,
    cutoff: float,
) -> tuple[np.ndarray, SolverReport]:
    """Return Z with (G + diag(ridge)) Z close to Y, and a report.

    It solves without the entries under ``cutoff``, and checks the answer against the whole kernel,
    which predictions use. An answer that is off is corrected, or else refused.
    """
    size = len(X)
    dtype = np.dtype(np.float32 if tol >= FLOAT32_TOLERANCE else np.float64)
    shifts = np.full(size, ridge)
    density = estimate_density(kernel, X, shifts, cutoff)
    # Similar samples side by side keep a product's scattered reads in the cache.
    order = clustered_order(X, 0)
    operand_bytes = kernel.operand(X[:1], dtype).nbytes * size
    matrix_bytes = density * size**2 / 2 * (4 + dtype.itemsize) + PANEL * size * dtype.itemsize
    needed = max(X.nbytes + operand_bytes, matrix_bytes + operand_bytes / 2)
    require_memory(
        needed + 80 * size * max(Y.shape[1], 16),
        budget,
        f"solver='sparse' at a density of about {density:.1%}",
        "Use solver='cg', which recomputes what does not fit, or solver='greedy'.",
    )
    gram = SparseGram(kernel, X, order, dtype, cutoff)
    units = column_units(Y)
    targets = Y / units

    def solve(right_sides: np.ndarray, tolerance: float) -> tuple[np.ndarray, SolverReport]:
        shuffled, report = _iterate(
            gram, shifts[order, None], right_sides[order], tolerance, max_iter
        )
        solution = np.empty_like(shuffled)
        solution[order] = shuffled
        return solution, report

    weights, report = solve(targets, tol)
    residual = true_residual(kernel, X, targets, shifts, weights)
    if report.reason != "converged":
        warn(
            f"Conjugate gradients on the sparse matrix stopped ({report.reason}) at residual "
            f"{residual:.2g}, above tol={tol:g}. It may be indefinite: lower the cutoff, add a "
            "ridge, or use solver='cg'.",
            ConvergenceWarning,
        )
    elif residual > allowed_residual(tol):
        log.info("The dropped entries leave a residual of %.2g. Correcting it.", residual)
        room = budget - needed - X.nbytes - 2 * operand_bytes
        whole = GramOperator(kernel.operand(X, dtype), max(0, int(room)))

        def precondition(residuals: np.ndarray) -> np.ndarray:
            with show_progress(False):
                return solve(residuals, PRECONDITIONER_TOL)[0]

        weights, report = _correct(whole, shifts[:, None], precondition, targets, tol, max_iter)
        residual = true_residual(kernel, X, targets, shifts, weights)
        if residual > allowed_residual(tol):
            raise ValueError(
                f"The entries under cutoff={cutoff:g} are small but many, and solver='sparse' "
                f"cannot make up for them: the residual with the whole kernel stays at "
                f"{residual:.2g}. Lower the cutoff, add a ridge, or use solver='cg'."
            )
    report = replace(report, solver="sparse", residual=residual, density=gram.density)
    return weights * units, report


def _iterate(
    gram: SparseGram, shifts: np.ndarray, Y: np.ndarray, tol: float, max_iter: int
) -> tuple[np.ndarray, SolverReport]:
    """Solve with the sparse matrix alone."""

    def multiply(directions: np.ndarray) -> np.ndarray:
        images = gram @ directions + shifts * directions
        if (np.sum(directions * images, axis=0) < 0).any():
            raise _indefinite(gram.cutoff)
        return images

    with one_blas_thread():
        return block_cg(multiply, lambda R: R / (1 + shifts), Y, tol, max_iter)


def _correct(
    whole: GramOperator,
    shifts: np.ndarray,
    precondition: Operator,
    Y: np.ndarray,
    tol: float,
    max_iter: int,
) -> tuple[np.ndarray, SolverReport]:
    """Solve with the whole kernel, and the sparse matrix as its preconditioner."""
    with one_blas_thread():
        weights, report = block_cg(lambda P: whole @ P + shifts * P, precondition, Y, tol, max_iter)
    reason = f"{report.reason} on the whole kernel, as the dropped entries mattered"
    return weights, replace(report, reason=reason)
