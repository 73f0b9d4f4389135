"""How a problem is set up for ARR under a loss other than the paper's."""

import math

import numpy as np

from ttlearn.basis import Basis, Centred
from ttlearn.estimators.swept import FLOAT32_SAMPLES
from ttlearn.losses import Loss
from ttlearn.solvers.loss_probes import best_constant, best_outputs, call, flat_margin, slopes
from ttlearn.solvers.selection.rows import TrialRows
from ttlearn.solvers.selection.trial import (
    ERROR_TRIAL_SAMPLES,
    LEAST_LABEL_RIDGE,
    left_out_labels,
)
from ttlearn.solvers.sweeps.newton import FIRST_SAMPLES

# On validation splits of MNIST and Fashion-MNIST, from 2,000 to 50,000 images, the best ridge was
# near this times the trial's squared error rate, and a factor of 3 either way mattered little.
RIDGE_PER_SQUARED_ERROR = 400.0
# Where the trial is surest, its errors are wrong labels, but for a small share that clean data has
# too. These were chosen on 6,000 images of the same sets, with up to 15% of the labels changed.
CLEAN_SHARE = 0.008
RIDGE_PER_WRONG_LABELS = 1000.0
MOST_RIDGE_FOR_WRONG_LABELS = 100.0
# Another sweep follows if the last lowered the objective by this share of the best constant's loss.
# On validation splits, MNIST gained nothing after two sweeps, and Fashion-MNIST little after three.
REAL_GAIN = 0.025
SMALL_GAIN = 0.0005  # the same in regression, and on small tables, where a sweep is cheap


def stack_dtype(basis: Basis, samples: int, precision: str) -> np.dtype:
    """Return the precision of the stacks.

    They are not rescaled, and only a centred basis keeps them in float32's range.
    """
    is_centred = isinstance(basis, Centred) and not basis.is_users_own
    if is_centred and samples >= FLOAT32_SAMPLES and precision != "float64":
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def signs_of_labels(Y: np.ndarray) -> np.ndarray:
    """Turn one-hot labels into +1 and -1.

    Two classes need one column only, since the first one's train is minus the second one's.
    """
    return 2 * (Y[:, 1:] if Y.shape[1] == 2 else Y) - 1


def ridge_for_labels(basis: Basis, counted: TrialRows) -> float:
    """Return a ridge for many features, from how many labels a small kernel model gets wrong."""
    rows = counted.distinct(ERROR_TRIAL_SAMPLES)
    points = basis.coordinates(rows.X) if isinstance(basis, Centred) else rows.X
    outputs = left_out_labels(points, rows.Y, rows.weights)
    is_wrong = outputs.argmax(axis=1) != rows.Y.argmax(axis=1)
    ridge = max(
        RIDGE_PER_SQUARED_ERROR * np.average(is_wrong, weights=rows.weights) ** 2, LEAST_LABEL_RIDGE
    )
    # The trains could learn wrong labels by heart.
    leads = np.ptp(np.sort(outputs, axis=1)[:, -2:], axis=1)
    surest = is_wrong[np.argsort(-leads)[: len(rows) // 3 + 1]]
    wrong_labels = (surest.sum() - 1) / len(surest) - CLEAN_SHARE
    ridge = max(ridge, min(RIDGE_PER_WRONG_LABELS * wrong_labels, MOST_RIDGE_FOR_WRONG_LABELS))
    return rows.usual * float(ridge)


def stiffness_on_labels(loss: Loss) -> float:
    """Return the factor that takes a ridge for the squared hinge loss to one for this loss.

    It is that of the hinge loss with the same slope at 0, stretched to the same margin.
    """
    return float(slopes(loss, np.zeros(1))[0] / (2 * (flat_margin(loss) or 1.0))) or 1.0


def stiffness_on_targets(loss: Loss, y: np.ndarray) -> float:
    """Return the factor that takes a ridge for the squared loss to one for this loss.

    It is half the loss's usual curvature at the best constant, or else its slope over the residual.
    """
    f = np.full(len(y), best_constant(loss, y, np.ones(len(y))))
    distances = np.abs(f - best_outputs(loss, y)) + 1e-300
    secants = np.abs(call(loss.gradient, f, y)) / distances
    return float(np.median(np.maximum(call(loss.curvature, f, y), secants)) / 2) or 1.0


def least_gain(
    loss: Loss, y: np.ndarray, weights: np.ndarray, are_labels: bool, is_wide: bool = False
) -> float:
    """Return the fall of the objective that is worth another sweep.

    ``is_wide`` says that there are many features, so that a sweep is costly even on few samples.
    """
    if not weights.any():
        return -math.inf
    share = REAL_GAIN if are_labels and (is_wide or len(y) > FIRST_SAMPLES) else SMALL_GAIN
    if not are_labels:  # wild targets must not make every gain look small
        y = np.clip(y, *np.quantile(y, [0.1, 0.9]))
    constant = np.full(len(y), best_constant(loss, y, weights))
    return share * abs(float(weights @ call(loss.value, constant, y)))
