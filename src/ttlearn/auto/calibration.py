"""From held-out outputs to a mixture, probabilities and intervals."""

import math

import numpy as np
from scipy import optimize, special

from ttlearn.auto.rows import Rows

SHARE_SPREAD = 0.25  # of the prior about an even mixture
SOFTNESS = 0.05  # outputs under about this are no longer probabilities, and fall off smoothly
MAP_PRIOR = np.array([1.0, 1.0])
MAP_SPREAD, BIAS_SPREAD = 3.0, 0.2


def mixture(outputs: list[np.ndarray], rows: Rows) -> np.ndarray:
    """The shares of one or two members: even, unless the held-out rows clearly say otherwise."""
    if len(outputs) == 1:
        return np.ones(1)
    first, second = outputs
    roots = np.sqrt(rows.weights)[:, None]
    difference, rest = roots * (first - second), roots * (rows.Y - (first + second) / 2)
    noise = rows.error((first + second) / 2) / SHARE_SPREAD**2
    lead = np.sum(difference * rest) / (np.sum(difference**2) + noise or 1.0)
    return np.clip([0.5 + lead, 0.5 - lead], 0, 1)


def _terms(scores: np.ndarray) -> np.ndarray:
    """Least squares estimates probabilities where classes overlap, and margins where they do not.
    The logarithm serves the first case, and the score itself the second."""
    smooth = (scores + np.hypot(scores, 2 * SOFTNESS)) / 2
    return np.stack([scores, np.log(np.maximum(smooth, 1e-300))], axis=-1)


def probabilities(scores: np.ndarray, calibration: np.ndarray) -> np.ndarray:
    return special.softmax(_terms(scores) @ calibration[:2] + calibration[2:], axis=1)


def calibrate(scores: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The two factors and the class biases of least log loss, under a weak prior."""
    size, classes = scores.shape
    terms = _terms(scores)
    # As in Platt's method: no error among n rows does not mean that there will be none.
    doubt = 1 / (size + 2)
    targets = np.full(scores.shape, doubt / classes)
    targets[np.arange(size), codes] += 1 - doubt
    prior = np.concatenate([MAP_PRIOR, np.zeros(classes)])
    precisions = np.repeat([MAP_SPREAD**-2, BIAS_SPREAD**-2], [2, classes])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = special.log_softmax(terms @ values[:2] + values[2:], axis=1)
        pull, offset = weights[:, None] * (np.exp(logs) - targets), values - prior
        gradient = np.concatenate([np.tensordot(pull, terms, 2), pull.sum(axis=0)])
        value = precisions @ offset**2 / 2 - weights @ np.sum(targets * logs, axis=1)
        return value / size, (gradient + precisions * offset) / size

    bounds = [(0, None)] * 2 + [(None, None)] * classes
    return optimize.minimize(loss, prior, jac=True, bounds=bounds, options={"gtol": 1e-7}).x


def half_widths(errors: np.ndarray, weights: np.ndarray, coverage: float) -> np.ndarray:
    """Per output, the conformal quantile of the absolute held-out errors."""
    level = coverage * (len(errors) + 1) / len(errors)
    if level > 1:
        raise ValueError(
            f"{len(errors)} held-out rows cannot back a coverage of {coverage:g}. Ask for at most "
            f"{math.floor(1000 * len(errors) / (len(errors) + 1)) / 1000}, or fit on more rows."
        )
    return np.quantile(errors, level, axis=0, method="inverted_cdf", weights=weights)
