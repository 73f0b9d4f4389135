"""Which features of pictures, and which Gaussian kernel on them, do best on held-out pictures."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ttlearn.auto.rows import Rows
from ttlearn.auto.validation import Validation, dual_weights
from ttlearn.basis import GaussianKernel
from ttlearn.images.joined import side_by_side
from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.selection.leave_one_out import cholesky_factor

CANDIDATES = ("patches",), ("gradients",), ("patches", "gradients"), ("pixels",)
ALPHAS = 1.2, 0.6  # These inverse bandwidths suit features with a total variance of 1.
RIDGES = 1e-2, 1e-3, 1e-1
FEW_ROWS = 600

#: The rows' features, by their name and by whether they are those of the mirror images.
Described = Mapping[tuple[str, bool], np.ndarray]


class Trial(NamedTuple):
    """Some settings, with their outputs on the held-out rows and the error of those."""

    error: float
    names: tuple[str, ...]
    mirrors: bool
    alpha: float
    ridge: float
    outputs: np.ndarray


def trials(
    described: Described,
    rows: Rows,
    validation: Validation,
    names: tuple[str, ...],
    alpha: float,
    ridges: Sequence[float],
) -> Iterator[Trial]:
    """Yield two for each ridge: one without the mirror images' outputs, and then one with them."""
    X, mirrored = (
        side_by_side([described[name, side] for name in names]) for side in (False, True)
    )
    others, samples = GaussianKernel(alpha).matching_operands(mirrored, X)
    G, across = samples.symmetric(), others.cross(samples)
    held = validation.held
    for ridge in ridges:
        plain, other = _held_out(G, across, rows, ridge, validation)
        for mirrors, found in ((False, plain[held]), (True, (plain + other)[held] / 2)):
            yield Trial(rows[held].error(found), names, mirrors, alpha, ridge, found)


def search(described: Described, rows: Rows, validation: Validation) -> Trial:
    """Choose the features under one kernel, and then the kernel. On few rows, try all pairs."""
    candidates: list[tuple[str, ...]] = [
        names for names in CANDIDATES if all((n, False) in described for n in names)
    ]
    found: list[Trial] = []
    with progress_bar("Choosing features", len(candidates) + len(ALPHAS)) as bar:
        for names in candidates:
            found += trials(described, rows, validation, names, ALPHAS[0], RIDGES[:1])
            bar.update()
        best = min(found, key=lambda trial: trial.error).names
        for alpha in ALPHAS:
            ridges = RIDGES[alpha == ALPHAS[0] :]
            for names in candidates if len(rows) <= FEW_ROWS else [best]:
                found += trials(described, rows, validation, names, alpha, ridges)
            bar.update()
    return min(found, key=lambda trial: trial.error)


def _held_out(
    G: np.ndarray, across: np.ndarray, rows: Rows, ridge: float, validation: Validation
) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs on each held-out picture, and on its mirror image."""
    if validation.is_independent:
        return _left_out(G, across, rows, ridge)
    outputs = np.zeros((2, *rows.Y.shape))
    for train, held in validation.splits():
        duals = dual_weights(G, rows, ridge, train)
        outputs[:, held] = [matrix[np.ix_(held, train)] @ duals for matrix in (G, across)]
    return outputs[0], outputs[1]


def _left_out(
    G: np.ndarray, across: np.ndarray, rows: Rows, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the outputs on each picture and on its mirror image, of the model without it."""
    inverse = lapack.dpotri(cholesky_factor(G, ridge / rows.weights), overwrite_c=1)[0]
    inverse += np.triu(inverse, 1).T
    duals = inverse @ rows.Y
    errors = duals / inverse.diagonal()[:, None]
    own_influence = np.einsum("ij,ij->i", across, inverse.T)[:, None]
    return rows.Y - errors, across @ duals - own_influence * errors
