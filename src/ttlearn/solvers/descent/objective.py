"""What a descent minimises, in the form that the kernels take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ttlearn.kernels.descent.loss import (
    GIVEN_GRADIENT,
    HUBER,
    LOGISTIC,
    SOFTMAX,
    SQUARED,
    SQUARED_HINGE,
)
from ttlearn.losses import Huber, Logistic, Loss, Squared, SquaredHinge
from ttlearn.solvers.loss_probes import best_constant, call
from ttlearn.solvers.selection.trial import spread

# A subclass may have changed the methods, so it is called like any user's loss.
COMPILED: dict[type, int] = {
    Squared: SQUARED,
    SquaredHinge: SQUARED_HINGE,
    Logistic: LOGISTIC,
    Huber: HUBER,
}
LARGEST_TARGET = 1e15  # in units of the outputs, to stay finite in float32
LARGEST_START = 8.0  # of a class's output


@dataclass(frozen=True)
class Softmax:
    """The cross-entropy of the outputs' softmax, against one-hot labels that are smoothed."""

    smoothing: float
    kind = SOFTMAX

    def targets(self, Y: np.ndarray) -> np.ndarray:
        return Y * (1 - self.smoothing) + self.smoothing / Y.shape[1]

    def bends(self, outputs: int) -> np.ndarray:
        return np.zeros(outputs)

    def value(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return each sample's loss."""
        return -(targets * special.log_softmax(outputs, axis=1)).sum(axis=1)

    def start(self, Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the best constant outputs."""
        shares = np.average(self.targets(Y), 0, weights)
        logarithms = np.log(np.maximum(shares, np.exp(-LARGEST_START)))
        return logarithms - logarithms.mean()


@dataclass(frozen=True)
class Entrywise:
    """The sum over the outputs of each one's loss, divided by its entry of ``norms``.

    The tree's own output o stands for f = intercept + scale o, so that o is of size 1 whatever the
    targets' units. With ``signs``, one-hot labels become targets of +1 and -1.
    """

    losses: Sequence[Loss]
    intercepts: np.ndarray
    scales: np.ndarray
    norms: np.ndarray
    signs: bool = False

    @property
    def kind(self) -> int:
        return COMPILED.get(type(self.losses[0]), GIVEN_GRADIENT)

    def targets(self, Y: np.ndarray) -> np.ndarray:
        """Return the targets: in the tree's units for a compiled loss, and else in their own."""
        Y = 2 * Y - 1 if self.signs else Y
        if self.kind == GIVEN_GRADIENT:
            return Y
        return np.clip((Y - self.intercepts) / self.scales, -LARGEST_TARGET, LARGEST_TARGET)

    def bends(self, outputs: int) -> np.ndarray:
        if self.kind != HUBER:
            return np.zeros(outputs)
        return np.array([vars(loss)["delta"] for loss in self.losses]) / self.scales

    def _call(self, method: str, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        f = self.intercepts + self.scales * outputs
        if all(loss is self.losses[0] for loss in self.losses):
            return call(getattr(self.losses[0], method), f.ravel(), targets.ravel()).reshape(
                f.shape
            )
        columns = zip(self.losses, f.T, targets.T, strict=True)
        return np.column_stack([call(getattr(loss, method), *pair) for loss, *pair in columns])

    def value(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return each sample's loss."""
        if self.kind == GIVEN_GRADIENT:
            return (self._call("value", outputs, targets) / self.norms).sum(axis=1)
        losses = self.losses
        if self.kind == HUBER:
            losses = [Huber(bend) for bend in self.bends(len(losses))]
        columns = zip(losses, outputs.T, targets.T, strict=True)
        return np.sum([call(loss.value, *pair) for loss, *pair in columns], axis=0)

    def gradient(self, outputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the gradient of a loss that is not compiled, by the tree's own outputs."""
        slopes = self._call("gradient", outputs, targets) * (self.scales / self.norms)
        return np.clip(np.nan_to_num(slopes), -LARGEST_TARGET, LARGEST_TARGET)

    def start(self, Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the best constant outputs. A regressor's intercepts hold them already."""
        if self.losses[0].needs_labels or self.signs:
            found = [best_constant(self.losses[0], 2 * y - 1, weights) for y in Y.T]
            return np.clip(found, -LARGEST_START, LARGEST_START)
        return np.zeros(Y.shape[1])


Objective = Softmax | Entrywise


def of_labels(loss: Loss, classes: int) -> Entrywise:
    """Return a classifier's objective. As in the paper, the squared loss has targets of 1 and 0."""
    ones = np.ones(classes)
    return Entrywise([loss.resolve(1.0)] * classes, 0 * ones, ones, ones, not loss.is_least_squares)


def output_scale(loss: Loss, y: np.ndarray, intercept: float) -> tuple[float, float]:
    """Return how far the outputs must move from the intercept, and the size of the loss there.

    The first is the size of a Newton step on a single sample, which is the standard deviation under
    the squared loss. A loss with no curvature takes the targets' spread.
    """
    constant = np.full(len(y), intercept)
    slopes = call(loss.gradient, constant, y)
    largest = float(np.abs(slopes).max())
    if not 0 < largest < np.inf:
        size = spread(y) if np.ptp(y) else abs(float(y[0])) or 1.0
        return size, 1.0
    slope = largest * float(np.sqrt(np.mean((slopes / largest) ** 2)))
    curvatures = call(loss.curvature, constant, y)
    scale = slope / float(curvatures.mean()) if np.mean(curvatures > 0) > 0.05 else 0.0
    scale = scale if 0 < scale < np.inf else spread(y)
    return scale, scale * slope / 2
