"""Rows whose product of local vectors is so large that a fit would see no others."""

import warnings

import numpy as np

from ttlearn.basis import Basis
from ttlearn.runtime.checks import DataWarning

LEAST_DEVIATIONS = 8  # of the logarithms of the sizes, about their median
BLOCK_ROWS = 8192


def _log_sizes(basis: Basis, X: np.ndarray) -> np.ndarray:
    """Return the logarithm of the norm of each sample's tensor-product features."""
    with np.errstate(over="ignore", divide="ignore"):
        return (
            np.sum([np.log(np.square(v).sum(axis=0)) for v in basis.local_vectors(X)], axis=0) / 2
        )


def usual_rows(basis: Basis, X: np.ndarray, least_ratio: float) -> np.ndarray:
    """Mark the rows to fit, and warn of the others.

    Those stand far apart from the rest, with features over ``least_ratio`` times the usual size.
    """
    if basis.unit_diagonal or getattr(basis, "radius", None):
        return np.ones(len(X), bool)
    tops = range(0, len(X), BLOCK_ROWS)
    sizes = np.concatenate([_log_sizes(basis, X[top : top + BLOCK_ROWS]) for top in tops])
    finite = sizes[np.isfinite(sizes)]
    if not len(finite):
        return np.ones(len(X), bool)
    middle = np.median(finite)
    deviation = 1.4826 * np.median(np.abs(finite - middle))
    is_wild = sizes > middle + max(np.log(least_ratio), LEAST_DEVIATIONS * deviation)
    if is_wild.any():
        rows = ", ".join(map(str, np.flatnonzero(is_wild)[:5]))
        warnings.warn(
            f"The fit leaves out {is_wild.sum():,} of {len(X):,} rows, starting with row {rows}. "
            f"They are large in so many features that under {type(basis).__name__} they would "
            "drown out all the others, and f(x) means nothing for rows like them. Check their "
            "values, or use basis=Centred(), which tames them.",
            DataWarning,
            stacklevel=5,
        )
    return ~is_wild
