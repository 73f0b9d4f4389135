"""Sweep after sweep: the losses so far, the best train, and when to stop."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ttlearn.tensor import TensorTrain

#: Gets the number of a sweep and every output's fit after it, and returns whether to stop.
Watcher = Callable[[int, list[Any]], bool]


@dataclass(frozen=True)
class Validation:
    """Held-out local vectors and targets, to stop on."""

    vectors: Sequence[np.ndarray]
    target: np.ndarray
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Fit:
    """A train, its mean loss after each sweep, and all that the next sweep needs.

    With validation data, ``train`` is the best so far and ``latest`` the one that sweeps go on
    from. ``earlier_sweeps`` counts those of the fits that this one continues. ``outputs`` are the
    latest train's on the training samples, which spares the next sweeper their evaluation.
    """

    train: TensorTrain
    losses: list[float]
    validation_losses: list[float]
    latest: TensorTrain | None = None
    earlier_sweeps: int = 0
    best_validation_loss: float = math.inf
    sweeps_since_best: int = 0
    objective: float = math.inf
    is_finished: bool = False
    outputs: np.ndarray | None = None

    @property
    def current_train(self) -> TensorTrain:
        return self.latest or self.train

    @property
    def sweep_count(self) -> int:
        return self.earlier_sweeps + len(self.losses)


class Sweeper(Protocol):
    """A method: a chain, a local solver and a bond rule, at work on one train."""

    #: The fit ends when a sweep lowers the objective by less than this.
    least_gain: float
    #: The train's outputs on the training samples, if the sweeper keeps them.
    outputs: Any

    def sweep(self, on_step: Callable[[], None]) -> None:
        """Go to the last site and back."""

    def train(self) -> TensorTrain:
        """Return the train as it stands between two sweeps."""

    def loss(self) -> float:
        """Return the mean loss on the training samples."""

    def objective(self) -> float:
        """Return what the sweeps minimise."""

    def validation_loss(self, train: TensorTrain, validation: Validation) -> float:
        """Return a train's mean loss on held-out samples."""


def repeat_sweeps(
    sweeper: Sweeper,
    fit: Fit,
    most_sweeps: int,
    patience: int | None,
    validation: Validation | None,
    on_step: Callable[[], None],
) -> Iterator[Fit]:
    """Yield the fit after each sweep, until it is finished.

    That is after ``most_sweeps``, or after ``patience`` sweeps that did not lower the validation
    loss. With no validation data it is once the objective stalls.
    """
    if validation is not None and fit.earlier_sweeps and not fit.losses:
        # A continued fit must not end up worse than it began.
        fit = replace(fit, best_validation_loss=sweeper.validation_loss(fit.train, validation))
    while not fit.is_finished:
        sweeper.sweep(on_step)
        train = sweeper.train()
        fit = replace(fit, losses=[*fit.losses, sweeper.loss()], outputs=sweeper.outputs)
        if validation is None:
            objective = sweeper.objective()
            has_stalled = fit.objective - objective < sweeper.least_gain
            fit = replace(fit, train=train, objective=objective)
        else:
            fit = _keep_best(fit, train, sweeper.validation_loss(train, validation))
            has_stalled = fit.sweeps_since_best == patience
        fit = replace(fit, is_finished=bool(has_stalled) or len(fit.losses) >= most_sweeps)
        yield fit


def _keep_best(fit: Fit, train: TensorTrain, validation_loss: float) -> Fit:
    is_first = not fit.validation_losses and not fit.earlier_sweeps
    fit = replace(fit, validation_losses=[*fit.validation_losses, validation_loss])
    if is_first or validation_loss < fit.best_validation_loss:
        return replace(
            fit, train=train, latest=None, best_validation_loss=validation_loss, sweeps_since_best=0
        )
    return replace(fit, latest=train, sweeps_since_best=fit.sweeps_since_best + 1)
