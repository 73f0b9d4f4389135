"""Sweep after sweep: the losses so far, the best train, and when to stop."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ttlearn.runtime.files import end_to_end, taken_apart
from ttlearn.solvers.history import History
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.train import ScaledTrain

#: Gets the number of a sweep and every output's fit after it, and returns whether to stop.
Watcher = Callable[[int, list[Any]], bool]


@dataclass(frozen=True)
class Validation:
    """Held-out local vectors and targets, to stop on."""

    vectors: Sequence[np.ndarray]
    target: np.ndarray
    weights: np.ndarray | None = None


@dataclass(frozen=True)
class Fit(History):
    """A train with its history, and all that the next sweep needs.

    With validation data, ``train`` is the best so far and ``latest`` the one that sweeps go on
    from. ``outputs`` are the latest train's on the training samples, which spares the next sweeper
    their evaluation.
    """

    train: TensorTrain
    latest: TensorTrain | None = None
    objective: float = math.inf
    is_finished: bool = False
    outputs: np.ndarray | None = None

    @property
    def current_train(self) -> TensorTrain:
        return self.latest or self.train

    @property
    def sweep_count(self) -> int:
        return self.earlier_rounds + len(self.losses)

    def _model_arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {"objective": self.objective, "is_finished": self.is_finished}
        for name, train in (("train", self.train), ("latest", self.current_train)):
            cores = train.cores
            if isinstance(train, ScaledTrain):
                cores = train.unscaled_cores()
                arrays[f"{name}_log_scale"] = train.log_scale
            arrays[name], arrays[f"{name}_shapes"] = end_to_end(cores)
        return arrays

    @classmethod
    def _model_fields(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        found = {name: arrays[name].item() for name in ("objective", "is_finished")}
        for name in ("train", "latest"):
            cores = taken_apart(arrays[name], arrays[f"{name}_shapes"])
            scale = arrays.get(f"{name}_log_scale")
            found[name] = TensorTrain(cores) if scale is None else ScaledTrain(cores, float(scale))
        return found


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
    if validation is not None and fit.earlier_rounds and not fit.losses:
        fit = fit.starting_at(sweeper.validation_loss(fit.train, validation))
    while not fit.is_finished:
        sweeper.sweep(on_step)
        train = sweeper.train()
        has_stalled = False
        if validation is None:
            fit = fit.after(sweeper.loss(), None)
            objective = sweeper.objective()
            has_stalled = bool(fit.objective - objective < sweeper.least_gain)
            fit = replace(fit, objective=objective)
        else:
            fit = fit.after(sweeper.loss(), sweeper.validation_loss(train, validation))
        fit = (
            replace(fit, train=train, latest=None) if fit.is_at_best else replace(fit, latest=train)
        )
        is_finished = has_stalled or fit.has_ended(most_sweeps, patience)
        fit = replace(fit, outputs=sweeper.outputs, is_finished=is_finished)
        yield fit
