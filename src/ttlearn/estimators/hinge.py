"""What ARR needs under the hinge loss: its ridge."""

import numpy as np

from ttlearn.basis import GaussianKernel
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.selection.leave_one_out import leave_one_out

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
