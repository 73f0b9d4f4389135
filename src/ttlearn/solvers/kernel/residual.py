"""The check of an approximate solution against the kernel that predictions use."""

import math

import numpy as np

from ttlearn.basis import Kernel
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.kernel.scores import kernel_scores

CHECKED_ROWS = 256
SLACK = 10  # times tol, up to which a true residual passes
MOST_SLACK = 0.1  # the slack lets no larger residual pass


def allowed_residual(tol: float) -> float:
    """Return the true residual up to which the solution of an approximate matrix is kept."""
    return max(2 * tol, min(SLACK * tol, MOST_SLACK))


def true_residual(
    kernel: Kernel, X: np.ndarray, Y: np.ndarray, shifts: np.ndarray, weights: np.ndarray
) -> float:
    """Estimate |Y - (G + diag(shifts)) Z| / |Y| from some rows of the whole float64 kernel."""
    rows = some_rows(len(X), CHECKED_ROWS)
    outputs = kernel_scores(kernel, X[rows], X, weights) + shifts[rows, None] * weights[rows]
    errors = np.linalg.norm(Y[rows] - outputs) * math.sqrt(len(X) / len(rows))
    return float(errors / (np.linalg.norm(Y) or 1.0))
