"""The compiled losses, and their gradients at the tree's outputs."""

import math
from typing import NamedTuple

import numpy as np

from ttlearn.kernels.jit import helper
from ttlearn.kernels.tree.forward import (
    root_size,
)
from ttlearn.kernels.tree.layout import (
    LINE,
    LOSS_SUM,
    ROWS,
    VECTOR,
    WEIGHT_SUM,
    Layout,
    place_of,
)

MOST_EXCESS = 100  # over the limit of the root's size, beyond which a sample is left out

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
def start_gradient(
    layout: Layout,
    objective: Objective,
    first: int,
    count: int,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Replace the outputs by the gradient of the weighted loss, and add the loss to ``sums``.

    A wild sample's gradient could drown those of its batch, so it is damped.
    """
    vector = layout.nodes[-1, VECTOR]
    columns = range(vector, vector + layout.outputs)
    for s in range(count):
        targets = objective.targets[first + s]
        outputs = work[s * LINE :]
        excess = root_size(layout, work, s) / objective.root_limit
        weight = objective.weights[first + s] / max(1.0, excess) ** 3
        weight = weight if excess < MOST_EXCESS else 0.0
        loss = 0.0
        if objective.kind == SOFTMAX:
            largest = outputs[place_of(vector)]
            for column in columns:
                largest = max(largest, outputs[place_of(column)])
            partition = 0.0
            for k, column in enumerate(columns):
                loss -= targets[k] * (outputs[place_of(column)] - largest)
                outputs[place_of(column)] = math.exp(
                    max(outputs[place_of(column)] - largest, np.float32(-40))
                )
                partition += outputs[place_of(column)]
            loss += math.log(partition)
            for k, column in enumerate(columns):
                outputs[place_of(column)] = weight * (
                    outputs[place_of(column)] / partition - targets[k]
                )
        else:
            for k, column in enumerate(columns):
                f = outputs[place_of(column)]
                value, slope = _entry_loss(objective.kind, f, targets[k], objective.bends[k])
                loss += value
                outputs[place_of(column)] = weight * slope
        sums[LOSS_SUM] += weight * loss
        sums[WEIGHT_SUM] += weight
    for column in columns:
        for s in range(count, -(-count // ROWS) * ROWS):
            work[place_of(column) + s * LINE] = 0
