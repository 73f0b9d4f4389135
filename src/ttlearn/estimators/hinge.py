"""How a classification problem is set up for ARR under the hinge loss, and read back."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ttlearn.basis import Basis, Centred, GaussianKernel
from ttlearn.estimators.local_vectors import FLOAT32_SAMPLES
from ttlearn.runtime.sampling import held_out_rows, some_rows
from ttlearn.runtime.stream import Stream
from ttlearn.solvers.selection.leave_one_out import leave_one_out
from ttlearn.solvers.sweeps.arr import Fit, Validation
from ttlearn.solvers.sweeps.starts import constant_start, starting_cores

TRIAL_SAMPLES = 2000
TRIAL_RIDGE = 0.1
# On validation splits of MNIST and Fashion-MNIST, from 2,000 to 50,000 images, the best ridge was
# near this times the trial's squared error rate, and a factor of 3 either way mattered little.
RIDGE_PER_SQUARED_ERROR = 400.0
LEAST_RIDGE = 0.3


def automatic_ridge(X: np.ndarray, Y: np.ndarray) -> float:
    """Return a ridge that grows with the share of labels that a small kernel model gets wrong."""
    rows = some_rows(len(X), TRIAL_SAMPLES)
    G = GaussianKernel().resolve(X[rows]).operand(X[rows], np.float64).symmetric()
    centre = Y[rows].mean(axis=0)
    outputs = leave_one_out(G, Y[rows] - centre, TRIAL_RIDGE) + centre
    error = np.mean(outputs.argmax(axis=1) != Y[rows].argmax(axis=1))
    return max(float(RIDGE_PER_SQUARED_ERROR * error**2), LEAST_RIDGE)


def stack_dtype(basis: Basis, samples: int, precision: str) -> np.dtype:
    """Return the precision of the stacks.

    They are not rescaled under this loss, and only a centred basis keeps them in float32's range.
    """
    if isinstance(basis, Centred) and samples >= FLOAT32_SAMPLES and precision != "float64":
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def signed_targets(Y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Turn one-hot labels into +1 and -1, times each sample's weight.

    Two classes need one column only, since the first one's train is minus the second one's.
    """
    if Y.shape[1] == 2:
        Y = Y[:, 1:]
    signs = 2 * Y - 1
    return signs if weights is None else signs * weights[:, None]


def hold_out(
    basis: Basis, stream: Stream, targets: np.ndarray, share: float, rng: np.random.RandomState
) -> tuple[np.ndarray, list[Validation | None]]:
    """Return the training targets, and the validation data of each of their columns.

    A held-out sample gets the target 0, which gives it and its copies in the stream no weight.
    """
    if not share:
        return targets, [None] * targets.shape[1]
    held = np.flatnonzero(held_out_rows(len(targets), share, rng))
    vectors = list(basis.local_vectors(stream.samples(held, np.zeros_like(held))))
    training = targets.copy()
    training[held] = 0
    return training, [Validation(vectors, column) for column in targets[held].T]


def start(
    init: str | Sequence[np.ndarray],
    vectors: Sequence[np.ndarray],
    rank: int,
    rng: np.random.RandomState,
) -> list[np.ndarray]:
    """Return the starting cores. The default, "ones", stands for the start that suits this loss."""
    if isinstance(init, str) and init == "ones":
        return constant_start([len(mode) for mode in vectors], rank, rng)
    return starting_cores(init, vectors, rank, rng)


def fit_of_each_class(fits: list[Fit], classes: int) -> list[Fit]:
    """Return a fit for each class, from those of the columns of ``signed_targets``."""
    if classes == 2:
        return [replace(fits[0], train=fits[0].train * -1), fits[0]]
    return fits


def as_one_hot(scores: np.ndarray) -> np.ndarray:
    """Bring scores for the targets +1 and -1 to the scale of one-hot labels."""
    return (np.clip(scores, -1, 1) + 1) / 2
