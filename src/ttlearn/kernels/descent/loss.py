"""The compiled losses, and their gradients at a network's outputs."""

import math
from typing import NamedTuple

import numpy as np

from ttlearn.kernels.jit import helper

# The columns of each thread's sums.
LOSS_SUM, WEIGHT_SUM, SQUARED_NORM = range(3)
# The losses. Under GIVEN_GRADIENT the targets are the gradient itself.
SOFTMAX, SQUARED, SQUARED_HINGE, LOGISTIC, HUBER, GIVEN_GRADIENT = range(6)


class Objective(NamedTuple):
    """The loss, and a row of targets and a weight for each sample."""

    kind: int
    targets: np.ndarray
    weights: np.ndarray
    bends: np.ndarray  # Huber's delta for each output
    root_limit: float  # a sample counts for less if its root's vector is larger


@helper
def _entry_loss(kind: int, f: float, y: float, bend: float) -> tuple[float, float]:
    """Return the value and the gradient of a loss of ``ttlearn.losses``."""
    if kind == SQUARED:
        return (f - y) ** 2, 2 * (f - y)
    if kind == SQUARED_HINGE:
        shortfall = max(0.0, 1 - y * f)
        return shortfall**2, -2 * y * shortfall
    if kind == LOGISTIC:
        value = max(-y * f, 0.0) + math.log1p(math.exp(-abs(f)))
        return value, -y / (1 + math.exp(min(y * f, 40.0)))
    if kind == HUBER:
        inner = min(abs(f - y), bend)
        return inner * (abs(f - y) - inner / 2), min(max(f - y, -bend), bend)
    return 0.0, y


@helper
def _place(output: int, line_step: int) -> int:
    return (output >> 4) * line_step + (output & 15)


@helper
def sample_gradient(
    objective: Objective,
    sample: int,
    weight: float,
    outputs: np.ndarray,
    line_step: int,
    sums: np.ndarray,
) -> None:
    """Replace a sample's outputs by the gradient of its weighted loss, and add that to ``sums``.

    The outputs lie in lines of sixteen, which start ``line_step`` apart.
    """
    targets = objective.targets[sample]
    loss = 0.0
    if objective.kind == SOFTMAX:
        largest = outputs[0]
        for k in range(len(targets)):
            largest = max(largest, outputs[_place(k, line_step)])
        partition = 0.0
        for k in range(len(targets)):
            at = _place(k, line_step)
            loss -= targets[k] * (outputs[at] - largest)
            outputs[at] = math.exp(max(outputs[at] - largest, np.float32(-40)))
            partition += outputs[at]
        loss += math.log(partition)
        for k in range(len(targets)):
            at = _place(k, line_step)
            outputs[at] = weight * (outputs[at] / partition - targets[k])
    else:
        for k in range(len(targets)):
            at = _place(k, line_step)
            value, slope = _entry_loss(objective.kind, outputs[at], targets[k], objective.bends[k])
            loss += value
            outputs[at] = weight * slope
    sums[LOSS_SUM] += weight * loss
    sums[WEIGHT_SUM] += weight
