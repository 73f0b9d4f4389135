"""A convolutional tensor network as a member of the mixture for pictures."""

import warnings
from collections.abc import Callable

import numpy as np

from ttlearn.auto.preprocessor import Member, Task
from ttlearn.auto.rows import Rows
from ttlearn.auto.validation import Validation
from ttlearn.estimators.convtn import ConvTNRegressor
from ttlearn.runtime.checks import PoorFitWarning

LEAST_SIDE = 8
WORTH = 0.01  # the share of the held-out error that it must save
SHIFT_SHARE = 1 / 16  # of the shorter side
FINISHING_SHARE = 0.2  # of the epochs and of the rate, with which it goes on to all the rows
KERNEL_GAIN = 0.2  # A kernel's error is taken to fall with this power of the number of rows.


def network_member(task: Task, pictures: Callable[[np.ndarray], np.ndarray], flip: bool) -> Member:
    """Judge a network on the folds. ``pictures`` gives those of some rows of the raw data.

    It fits the same targets as a kernel does, so that their outputs can be mixed.
    """
    seed = int(task.rng.randint(2**31 - 1))
    height, width, channels = pictures(task.rows.indices[:1]).shape[1:]
    shift = int(SHIFT_SHARE * min(height, width))

    def fit(model: ConvTNRegressor, chosen: np.ndarray | slice) -> ConvTNRegressor:
        rows = task.rows[chosen]
        X = pictures(rows.indices).reshape(len(rows), -1)
        with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
            return model.fit(X, rows.Y, rows.weights / rows.weights.mean())

    model = ConvTNRegressor(shape=(1, height, width, channels), shift=shift, flip=flip)
    model.set_params(random_state=seed, memory_limit=task.budget)
    outputs = np.zeros_like(task.rows.Y)
    for train, held in task.validation.splits():
        outputs[held] = network_outputs(fit(model, train), pictures(task.rows.indices[held]))

    def finish() -> ConvTNRegressor:
        """Go on from the last fold's network, which takes far less time than a new one."""
        epochs = max(1, round(FINISHING_SHARE * model.settings_["epochs"]))
        rate = FINISHING_SHARE * model.settings_["learning_rate"]
        model.set_params(warm_start=True, epochs=epochs, learning_rate=rate)
        return fit(model, slice(None))

    return Member(outputs[task.validation.held], finish, cost=WORTH)


def leaves_no_hope(
    task: Task, network: Member, rows: Rows, validation: Validation, outputs: np.ndarray
) -> bool:
    """Tell whether a kernel, with these ``outputs`` on a few rows, would lose on all of them."""
    measure = Rows.mistakes if task.is_classification else Rows.error
    hoped = measure(rows[validation.held], outputs) * (len(rows) / len(task.rows)) ** KERNEL_GAIN
    return hoped > measure(task.rows[task.validation.held], network.outputs)


def network_outputs(model: ConvTNRegressor, pictures: np.ndarray) -> np.ndarray:
    return model.tensor_.answer(pictures.reshape(len(pictures), -1)) + model.intercept_
