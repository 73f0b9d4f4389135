"""Leave-one-out errors without refitting.

A sample's error is its dual weight divided by its diagonal entry of (G + ridge)^-1.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import lapack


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
