"""Leave-one-out errors without refitting.

A sample's error is its dual weight divided by its diagonal entry of (G + ridge)^-1.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

# A ridge this large beside a unit diagonal leaves float32 the three digits that a choice needs.
FLOAT32_RIDGE = 0.02
FLOAT32_ROWS = 500  # A smaller factor costs too little to matter.
FLOAT32_FLOOR = 1e-7  # Added to every entry, it keeps slow subnormal numbers out of the factor.


def cholesky_factor(G: np.ndarray, shifts: np.ndarray | float, dtype: type = float) -> np.ndarray:
    """Return the upper factor of G + diag(shifts), in Fortran order. G is left as it is."""
    shifted: np.ndarray = np.add(G, FLOAT32_FLOOR * (dtype is np.float32), dtype=dtype, order="C")
    shifted.flat[:: len(G) + 1] += shifts
    factor, failed = lapack.get_lapack_funcs("potrf", dtype=dtype)(shifted.T, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("The Gram matrix is not positive definite.")
    return factor


class Factor:
    """The Cholesky factor of G + diag(shifts), exact enough to choose settings by."""

    def __init__(self, G: np.ndarray, shifts: np.ndarray | float) -> None:
        is_easy = np.min(shifts) >= FLOAT32_RIDGE and np.max(shifts) < 1e10
        is_easy = is_easy and len(G) > FLOAT32_ROWS and np.allclose(G.diagonal(), 1)
        self.upper = cholesky_factor(G, shifts, np.float32 if is_easy else float)

    def _call(self, name: str, *arguments: np.ndarray, **options: int) -> np.ndarray:
        return lapack.get_lapack_funcs(name, [self.upper])(self.upper, *arguments, **options)[0]

    def solve(self, Y: np.ndarray) -> np.ndarray:
        unit = np.abs(Y).max() or 1.0  # float32 has less range
        return unit * self._call("potrs", Y / unit).astype(float)

    def inverse_root(self) -> np.ndarray:
        """Return R, such that R @ R.T is the inverse. This uses the factor up."""
        return self._call("trtri", overwrite_c=1)

    def inverse(self) -> np.ndarray:
        """Return the lower triangle of the inverse. This uses the factor up."""
        return self._call("potri", overwrite_c=1).T.astype(float, copy=False)


def leave_one_out(G: np.ndarray, Y: np.ndarray, shifts: np.ndarray | float) -> np.ndarray:
    """Return, for each sample, the outputs of the model that is fitted to all the others."""
    factor = Factor(G, shifts)
    duals = factor.solve(Y)
    root = factor.inverse_root()
    return Y - duals / np.einsum("ij,ij->i", root, root)[:, None]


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
