"""Checks of a user's own basis or kernel, on a few samples and before any long work."""

import numpy as np

from ttlearn.basis.base import Basis, Kernel
from ttlearn.runtime.checks import PoorFitWarning, warn
from ttlearn.runtime.sampling import some_rows

CHECKED_SAMPLES = 37


def _checked_vectors(basis: Basis, X: np.ndarray) -> list[np.ndarray]:
    name = f"{type(basis).__name__}.local_vectors"
    modes = list(basis.local_vectors(X))
    if not modes:
        raise ValueError(f"{name} gave no modes. It must yield an array for each.")
    for vectors in modes:
        if not isinstance(vectors, np.ndarray) or vectors.shape[1:] != (len(X),):
            raise ValueError(
                f"{name} must yield NumPy arrays of shape (mode size, samples); for {len(X)} "
                f"samples it gave a {type(vectors).__name__} of shape {np.shape(vectors)}."
            )
        if np.iscomplexobj(vectors) or not np.isfinite(vectors).all():
            raise ValueError(f"{name} must give real, finite numbers. Check it on this data.")
    return modes


def check_users_kernel(kernel: Kernel, X: np.ndarray) -> None:
    """Refuse wrong shapes, and values that depend on which other samples come along."""
    rows = X[some_rows(len(X), CHECKED_SAMPLES)]
    name = type(kernel).__name__
    if isinstance(kernel, Basis):
        together = np.vstack(_checked_vectors(kernel, rows))[:, :2]
        alone = np.vstack(_checked_vectors(kernel, rows[:2]))
    else:
        few = kernel.operand(rows[:2], np.float64)
        some = kernel.operand(rows, np.float64)
        G = some.symmetric()
        together = G[:2]
        alone = few.cross(some)
        if not np.allclose(G, G.T, 1e-4, 1e-6 * np.abs(G).max()):
            raise ValueError(f"{name} must be symmetric, with k(x, y) = k(y, x). Check __call__.")
        values = np.linalg.eigvalsh(G)
        if values[0] < -1e-4 * np.abs(values).max():
            warn(
                f"{name} is not positive semidefinite: its Gram matrix has the eigenvalue "
                f"{values[0]:.3g}. The fit may then drop a part of it, or be unstable.",
                PoorFitWarning,
            )
    tolerance = 1e-6 * np.abs(together).max()
    if together.shape != alone.shape or not np.allclose(together, alone, 1e-4, tolerance):
        raise ValueError(
            f"{name} gives a sample other values in other company, so fitting and predicting "
            "would disagree. Take what depends on the training data, such as a mean, in resolve(X)."
        )
