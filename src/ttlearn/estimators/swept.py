"""What ARR and DMRG share: their basis, their start, and the rows that they can bear."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeGuard

import numba
import numpy as np

from ttlearn.basis import Basis, Centred, Kernel, Trigonometric
from ttlearn.basis.gram import dense_samples, resolve_basis
from ttlearn.estimators.iterative import best_evidence
from ttlearn.estimators.problem import Evidence, Problem, Rows
from ttlearn.fitted.base import tensor_basis
from ttlearn.kernels.arrays import aligned_zeros
from ttlearn.runtime.checks import DataWarning, is_auto, warn
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.selection.trial import with_radius
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import padded_length
from ttlearn.tensor.starts import check_start

LEAST_DEVIATIONS = 8  # of the logarithms of the rows' sizes, about their median
BLOCK_ROWS = 8192
SLICE_SAMPLES = 8192
FLOAT32_SAMPLES = 2000  # with fewer, float32 saves little


def are_trains(init: Any) -> bool:
    """Tell whether ``init`` is a train for each output, as ``trains_`` is."""
    is_list = isinstance(init, list | tuple) and len(init) > 0
    return is_list and all(isinstance(train, TensorTrain) for train in init)


def is_automatic_centred(basis: Kernel) -> TypeGuard[Centred]:
    return isinstance(basis, Centred) and not basis.is_users_own and is_auto(basis.alpha)


def swept_basis(given: Kernel, rows: Rows) -> Basis:
    basis = with_radius(given) if is_automatic_centred(given) else given
    return tensor_basis(resolve_basis(basis, rows.X, rows.weights))


def given_trains(model: Any, problem: Problem) -> list[TensorTrain] | None:
    """Return the train to start each output from: the fitted one, or that of ``init``."""
    if problem.continues:
        trains = model.coefficient_trains()
    elif are_trains(model.init):
        trains = list(model.init)
    else:
        return None
    if len(trains) != (outputs := problem.rows.Y.shape[1]):
        raise ValueError(
            f"There are {len(trains)} trains to start from, and {outputs} classes or outputs. "
            "Give one train for each, or start afresh."
        )
    for train in trains:
        check_start(train, problem.basis.mode_sizes(problem.rows.X))
    return trains


def swept_evidence(model: Any, problem: Problem) -> Evidence:
    sweeps = max(1, max(map(len, model.losses_)) // 3)
    return best_evidence(model, problem, are_trains(model.init), sweeps=sweeps)


def _log_sizes(modes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the logarithm of the norm of each sample's tensor-product features."""
    with np.errstate(over="ignore", divide="ignore"):
        return np.sum([np.log(np.square(mode).sum(axis=0)) for mode in modes], axis=0) / 2


def usual_rows(basis: Basis, X: np.ndarray, least_ratio: float) -> np.ndarray:
    """Mark the rows to fit, and warn of the others.

    Those stand far apart from the rest, with features over ``least_ratio`` times the usual size.
    """
    if basis.unit_diagonal or getattr(basis, "radius", None):
        return np.ones(len(X), bool)
    blocks = (X[top : top + BLOCK_ROWS] for top in range(0, len(X), BLOCK_ROWS))
    sizes = np.concatenate([_log_sizes(list(basis.local_vectors(block))) for block in blocks])
    finite = sizes[np.isfinite(sizes)]
    if not len(finite):
        return np.ones(len(X), bool)
    middle = np.median(finite)
    deviation = 1.4826 * np.median(np.abs(finite - middle))
    is_wild = sizes > middle + max(np.log(least_ratio), LEAST_DEVIATIONS * deviation)
    if is_wild.any():
        rows = ", ".join(map(str, np.flatnonzero(is_wild)[:5]))
        warn(
            f"The fit leaves out {is_wild.sum():,} of {len(X):,} rows, starting with row {rows}. "
            f"They are large in so many features that under {type(basis).__name__} they would "
            "drown out all the others, and f(x) means nothing for rows like them. Check their "
            "values, or use basis=Centred(), which tames them.",
            DataWarning,
        )
    return ~is_wild


def without_wild_rows(problem: Problem, rcond: float) -> Rows:
    """Drop the rows beside which a solver that resolves ``rcond`` would see no others."""
    rows = problem.rows
    is_usual = usual_rows(problem.basis, rows.X, np.sqrt(len(rows)) / max(rcond, 1e-15))
    return rows if is_usual.all() else rows[is_usual]


def padded_vectors(
    basis: Basis, stream: Stream, sizes: list[int], dtype: np.dtype
) -> list[np.ndarray]:
    """Return an array for each mode. It is filled slice by slice, so a stream is never all held."""
    vectors = [aligned_zeros((size, padded_length(len(stream))), dtype) for size in sizes]

    def fill(top: int) -> None:
        samples = dense_samples(stream[top : top + SLICE_SAMPLES])
        for mode, of_slice in zip(vectors, basis.local_vectors(samples), strict=True):
            mode[:, top : top + len(samples)] = of_slice

    # A user's own function or transformer need not be safe to call from two threads.
    is_ours = isinstance(basis, Trigonometric | Centred) and not basis.is_users_own
    is_ours = is_ours and type(stream) is Stream
    with ThreadPoolExecutor(numba.get_num_threads() if is_ours else 1) as pool:
        list(pool.map(fill, range(0, len(stream), SLICE_SAMPLES)))
    return vectors
