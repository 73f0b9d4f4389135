"""A weight for each column of a distance kernel, by the marginal likelihood of the targets."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from ttlearn.basis import GaussianKernel, LaplaceKernel
from ttlearn.kernels.likelihood import column_gradients
from ttlearn.runtime.threads import one_kernel_thread
from ttlearn.solvers.selection.leave_one_out import Factor

EVALUATIONS = 15
# Where the optimisation starts.
TOTAL_WEIGHT = 0.4
RIDGE = 0.1
WEIGHT_BOUNDS = 1e-6, 1e3
RIDGE_BOUNDS = 1e-6, 30.0
PRIOR_VARIANCE = 1.0  # of each log weight about their mean
MOST_OUTPUTS = 3  # more are far from independent, and would drown the prior

DistanceKernel = GaussianKernel | LaplaceKernel


def weighted_kernel(
    kind: type[DistanceKernel], weights: np.ndarray, categorical: Sequence[int]
) -> DistanceKernel:
    """Return the kernel exp(-sum of each column's weight times its (squared) difference)."""
    return kind(np.sqrt(2 * weights) if kind.squared else weights, categorical)


def negative_log_likelihood(
    kernel: DistanceKernel, ridge: float, X: np.ndarray, Y: np.ndarray, sample_weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return a Gaussian process's negative log likelihood per output, and its gradient.

    The signal variance takes its best value. The gradient is with respect to the logarithms of the
    column weights and of the ridge.
    """
    gram = kernel.operand(X, np.float64).symmetric()
    shifts = ridge / sample_weights
    factor = Factor(gram, shifts)
    duals = factor.solve(Y)
    misfit = float(np.sum(duals * Y))
    value = len(X) / 2 * math.log(misfit) + np.log(factor.upper.diagonal(), dtype=float).sum()
    inverse = factor.inverse()
    duals = np.ascontiguousarray(duals.T) * math.sqrt(len(X) / misfit)
    scaled, caps = kernel.scaled(X)
    by_column = column_gradients(scaled.T.copy(), caps, kernel.squared, gram, inverse, duals)
    by_ridge = shifts @ (inverse.diagonal() - np.sum(duals**2, axis=0)) / 2
    return value, np.append(by_column, by_ridge)


@one_kernel_thread()
def learn_weights(
    kind: type[DistanceKernel],
    X: np.ndarray,
    Y: np.ndarray,
    sample_weights: np.ndarray,
    categorical: Sequence[int],
    outputs: int,
) -> tuple[np.ndarray, float]:
    """Return the column weights and the ridge that best explain standardised X and Y.

    ``outputs`` is the number of independent dimensions of Y.
    """
    width = X.shape[1]
    times = min(outputs, MOST_OUTPUTS)
    start = np.log([*[TOTAL_WEIGHT / width] * width, RIDGE])

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        kernel = weighted_kernel(kind, np.exp(logs[:-1]), categorical)
        value, gradient = negative_log_likelihood(kernel, math.exp(logs[-1]), X, Y, sample_weights)
        deviations = np.append(logs[:-1] - logs[:-1].mean(), 0)
        value = times * value + deviations @ deviations / 2 / PRIOR_VARIANCE
        # L-BFGS-B takes the gradient itself as its first step, so keep that near 1 in size.
        scale = len(X) ** 0.5
        return value / scale, (times * gradient + deviations / PRIOR_VARIANCE) / scale

    if Y.any():
        bounds = np.log([*[WEIGHT_BOUNDS] * width, RIDGE_BOUNDS])
        options = {"maxfun": EVALUATIONS - 1, "ftol": 1e-5}
        start = optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).x
    return np.exp(start[:-1]), math.exp(start[-1])
