"""Leave-one-out errors without refitting.

A sample's error is its dual weight divided by its diagonal entry of (G + ridge)^-1.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ttlearn.basis import Kernel
from ttlearn.runtime.memory import require_memory
from ttlearn.runtime.sampling import some_rows

RIDGE_SAMPLES = 3000
RIDGE_GRID = np.logspace(-9, 2, 34)  # times the mean of G's diagonal


def cholesky_factor(G: np.ndarray, shifts: np.ndarray | float) -> np.ndarray:
    """Return the upper factor of G + diag(shifts), in Fortran order. G is left as it is."""
    shifted = G.copy()
    shifted.flat[:: len(G) + 1] += shifts
    factor, failed = lapack.dpotrf(shifted.T, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("The Gram matrix is not positive definite.")
    return factor


def leave_one_out(G: np.ndarray, Y: np.ndarray, shifts: np.ndarray | float) -> np.ndarray:
    """Return, for each sample, the outputs of the model that is fitted to all the others."""
    factor = cholesky_factor(G, shifts)
    duals = lapack.dpotrs(factor, Y)[0]
    inverse = lapack.dtrtri(factor, overwrite_c=1)[0]
    return Y - duals / np.einsum("ij,ij->i", inverse, inverse)[:, None]


def held_out_errors(
    G: np.ndarray, Y: np.ndarray, ridges: Sequence[float], held: int
) -> Iterator[float]:
    """Yield each ridge's mean squared error on the first ``held`` samples, if fitted on the rest.

    With ``held`` 0, each sample is left out in turn.
    """
    values, vectors = linalg.eigh(G[held:, held:], driver="evd")
    projected = vectors.T @ Y[held:]
    squares = vectors**2
    for ridge in ridges:
        gains = 1 / (np.maximum(values, 0) + ridge)
        weights = vectors @ (gains[:, None] * projected)
        if held:
            errors = G[:held, held:] @ weights - Y[:held]
        else:
            errors = weights / (squares @ gains)[:, None]
        yield float(np.mean(errors**2))


def best_ridge(
    kernel: Kernel, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, budget: int
) -> float:
    """Return the ridge of least leave-one-out squared error, on as many samples as is cheap."""
    require_memory(40 * min(len(X), 200) ** 2, budget, "ridge='auto'", "Give the ridge a number.")
    rows = some_rows(len(X), min(RIDGE_SAMPLES, int((budget / 40) ** 0.5)))
    G = kernel.operand(X[rows], np.float64).symmetric()
    targets = Y[rows]
    if weights is not None:
        roots = np.sqrt(weights[rows])[:, None]
        G = G * roots * roots.T
        targets = targets * roots
    ridges = RIDGE_GRID * (G.diagonal().mean() or 1.0)
    scaled = targets / (np.abs(targets).max() or 1.0)
    return float(ridges[np.argmin(list(held_out_errors(G, scaled, ridges.tolist(), 0)))])
