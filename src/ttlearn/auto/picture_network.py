"""A convolutional tensor network as a member of the mixture for pictures."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ttlearn.auto.preprocessor import Member, Task
from ttlearn.estimators.convtn import ConvTNRegressor
from ttlearn.runtime.checks import PoorFitWarning

LEAST_SIDE = 8
WORTH = 0.01  # the share of the held-out error that it must save
SHIFT_SHARE = 1 / 16  # of the shorter side


def network_member(task: Task, pictures: Callable[[np.ndarray], np.ndarray], flip: bool) -> Member:
    """Judge a network on the folds. ``pictures`` gives those of some rows of the raw data.

    It fits the same targets as a kernel does, so that their outputs can be mixed.
    """
    seed = int(task.rng.randint(2**31 - 1))
    height, width, channels = pictures(task.rows.indices[:1]).shape[1:]
    shift = int(SHIFT_SHARE * min(height, width))

    def fit(chosen: np.ndarray | slice) -> ConvTNRegressor:
        rows = task.rows[chosen]
        model = ConvTNRegressor(shape=(1, height, width, channels), shift=shift, flip=flip)
        model.set_params(random_state=seed, memory_limit=task.budget)
        X = pictures(rows.indices).reshape(len(rows), -1)
        with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
            return model.fit(X, rows.Y, rows.weights / rows.weights.mean())

    outputs = np.zeros_like(task.rows.Y)
    for train, held in task.validation.splits():
        outputs[held] = network_outputs(fit(train), pictures(task.rows.indices[held]))
    return Member(outputs[task.validation.held], partial(fit, slice(None)), cost=WORTH)


def network_outputs(model: ConvTNRegressor, pictures: np.ndarray) -> np.ndarray:
    return model.tensor_.outputs(pictures.reshape(len(pictures), -1)) + model.intercept_
