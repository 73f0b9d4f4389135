"""From a classifier's scores to probabilities, by a map that is fitted on held-out rows."""

import numpy as np
from scipy import optimize, special

from ttlearn.runtime.array_api import Array, above_zero, like, namespace, softmax

SOFTNESS = 0.05  # Outputs under about this are no probabilities, so their logarithm is smoothed.
MAP_PRIOR = np.array(
    [1.0, 1.0]
)  # The factors on the scores and on their logarithm start from these.
MAP_SPREAD = 3.0  # The prior on those factors has this standard deviation.
BIAS_SPREAD = 0.2  # The prior on each class's bias has this standard deviation.


def _soft_logarithm(scores: Array) -> Array:
    xp = namespace(scores)
    return xp.log(above_zero((scores + xp.sqrt(scores * scores + 4 * SOFTNESS**2)) / 2))


def probabilities(scores: Array, calibration: np.ndarray) -> Array:
    """Return the calibrated probabilities of some scores.

    Least squares estimates probabilities where classes overlap, and margins where they do not. The
    scores' logarithm serves the first case, and the scores themselves the second.
    """
    linear, logarithmic = calibration[:2].tolist()
    logits = linear * scores + logarithmic * _soft_logarithm(scores)
    return softmax(logits + like(calibration[2:], scores))


class LogLoss:
    """The log loss of calibrated scores, with a weak prior on the two factors and the biases.

    ``size`` is how many independent rows the held-out rows are worth.
    """

    def __init__(self, codes: np.ndarray, classes: int, weights: np.ndarray, size: float) -> None:
        # As in Platt's method: no error among n rows does not mean that there will be none.
        smoothing = 1 / (size + 2)
        self.targets = np.full((len(codes), classes), smoothing / classes)
        self.targets[np.arange(len(codes)), codes] += 1 - smoothing
        self.weights = weights[:, None] / weights.sum()
        self.start = np.concatenate([MAP_PRIOR, np.zeros(classes)])
        self.precisions = np.repeat([MAP_SPREAD**-2, BIAS_SPREAD**-2], [2, classes]) / size
        self.bounds: list[tuple[float | None, float | None]] = [(0, None)] * 2
        self.bounds += [(None, None)] * classes

    def __call__(
        self, outputs: np.ndarray, parameters: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        linear, logarithmic = parameters[:2]
        logarithms = _soft_logarithm(outputs)
        logs = special.log_softmax(linear * outputs + logarithmic * logarithms + parameters[2:], 1)
        by_logit = self.weights * (np.exp(logs) - self.targets)
        offsets = parameters - self.start
        value = self.precisions @ offsets**2 / 2 - np.sum(self.weights * self.targets * logs)
        by_output = by_logit * (linear + logarithmic / np.hypot(outputs, 2 * SOFTNESS))
        by_factor = np.sum(by_logit * outputs), np.sum(by_logit * logarithms)
        by_parameter = np.concatenate([by_factor, by_logit.sum(axis=0)])
        return value, by_output, by_parameter + self.precisions * offsets

    def tolerance(self, value: float, share: float) -> float:
        return share * value

    def calibrate(self, scores: np.ndarray) -> np.ndarray:
        """Return the two factors and the class biases of least loss."""

        def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            value, _, gradient = self(scores, parameters)
            return value, gradient

        options = {"gtol": 1e-7}
        return optimize.minimize(
            objective, self.start, jac=True, bounds=self.bounds, options=options
        ).x
