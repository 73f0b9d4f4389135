"""Losses: what a fit pays for each output f, given its target y.

A loss of your own is a subclass of ``Loss`` with three methods in plain NumPy.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.runtime.array_api import Array, like, namespace
from ttlearn.runtime.checks import check_choice, check_number

__all__ = ["Huber", "Logistic", "Loss", "Squared", "SquaredHinge"]

# Huber's delta in standard deviations of the noise. It keeps 95% of the efficiency of least
# squares on normal noise.
HUBER_DEVIATIONS = 1.345


class Loss:
    """The base class of losses.

    Each method takes the outputs ``f`` and the targets ``y`` as arrays of one shape, and works
    entry by entry. A classifier's targets are +1 for the class and -1 for the rest. Several threads
    may call the methods at once.

    A loss that also has a method ``probability(f)`` gives a classifier ``predict_proba``.
    """

    #: Whether the loss makes sense for the targets +1 and -1 only.
    needs_labels = False

    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the loss of each output."""
        raise NotImplementedError(f"{type(self).__name__} needs a method value(f, y).")

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the derivative of ``value`` with respect to f."""
        raise NotImplementedError(f"{type(self).__name__} needs a method gradient(f, y).")

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the second derivative of ``value`` with respect to f. It may be 0 or negative."""
        raise NotImplementedError(f"{type(self).__name__} needs a method curvature(f, y).")

    def resolve(self, noise: float) -> "Loss":
        """Return the loss for targets whose noise has this standard deviation."""
        return self

    def as_shares(self, f: Array) -> Array:
        """Bring a classifier's outputs to the scale of one-hot labels."""
        if self.is_least_squares:
            return f
        if hasattr(self, "probability"):
            return self.probability(f)
        return (namespace(f).clip(f, -1.0, 1.0) + 1) / 2

    @property
    def is_least_squares(self) -> bool:
        """Whether this is the paper's loss itself. A subclass may have changed it, so it is not."""
        return type(self) is Squared

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


@dataclass(unsafe_hash=True, repr=False)
class Squared(Loss):
    """The paper's loss, (f - y)^2. A classifier fits it to targets of 1 and 0, as in the paper."""

    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (f - y) ** 2

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (f - y)

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.full_like(f, 2.0)


@dataclass(unsafe_hash=True, repr=False)
class SquaredHinge(Loss):
    """The loss max(0, 1 - y f)^2, which ignores samples that are beyond the margin."""

    needs_labels = True

    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(0, 1 - y * f) ** 2

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -2 * y * np.maximum(0, 1 - y * f)

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2.0 * (y * f < 1)


@dataclass(unsafe_hash=True, repr=False)
class Logistic(Loss):
    """The loss log(1 + exp(-y f)), under which f is the logarithm of the odds."""

    needs_labels = True

    # These use exp, which NumPy vectorises, and not logaddexp, which is far slower.
    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(-y * f, 0) + np.log1p(np.exp(-np.abs(f)))

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -y / (1 + np.exp(np.minimum(y * f, 80)))

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        odds = np.exp(-np.abs(f))
        return odds / (1 + odds) ** 2

    def probability(self, f: Array) -> Array:
        """Return the probability that the target is +1."""
        f = np.asarray(f, float) if np.isscalar(f) or isinstance(f, list | np.ndarray) else f
        xp = namespace(f)
        return 1 / (1 + xp.exp(xp.minimum(-f, like(700, f))))


@dataclass(unsafe_hash=True, repr=False)
class Huber(Loss):
    """The loss r^2 / 2 of a residual r up to ``delta``, and a straight line beyond it.

    Parameters
    ----------
    delta : float or "auto", default="auto"
        "auto" is 1.345 standard deviations of the noise, which the estimator measures.
    """

    delta: float | str = "auto"

    def __post_init__(self) -> None:
        if self.delta != "auto":
            check_number("delta (unless 'auto')", self.delta, zero=False)

    @property
    def _bend(self) -> float:
        return HUBER_DEVIATIONS if isinstance(self.delta, str) else float(self.delta)

    def resolve(self, noise: float) -> "Huber":
        if not isinstance(self.delta, str):
            return self
        resolved = copy.copy(self)
        resolved.delta = HUBER_DEVIATIONS * noise
        return resolved

    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        distance = np.abs(f - y)
        inner = np.minimum(distance, self._bend)
        return inner * (distance - inner / 2)

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.clip(f - y, -self._bend, self._bend)

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1.0 * (np.abs(f - y) <= self._bend)


NAMES: dict[str, type[Loss]] = {
    "squared": Squared,
    "hinge": SquaredHinge,
    "squared_hinge": SquaredHinge,
    "logistic": Logistic,
    "huber": Huber,
}


def as_loss(loss: Any) -> Loss:
    """Return the loss that an estimator's argument stands for."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise ValueError(f"loss must be an instance, and not the class. Write {loss.__name__}().")
    if not isinstance(loss, str):
        raise ValueError(
            f"loss must be a name, or come from a subclass of ttlearn.losses.Loss; got {loss!r}."
        )
    check_choice("loss", loss, NAMES)
    return NAMES[loss]()


def check_for_regression(loss: Any) -> None:
    if as_loss(loss).needs_labels:
        raise ValueError(
            f"loss={loss!r} is for classification. Use 'squared', 'huber' or your own."
        )
