"""The interface between the user's data and the solvers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ttlearn.auto.rows import Rows
from ttlearn.auto.validation import Validation
from ttlearn.runtime.array_api import Array, NoFormula


@dataclass(frozen=True)
class Task:
    """What the members are fitted to.

    Attributes
    ----------
    raw : the data, as ``Preprocessor.read`` gives it
    rows, validation : the rows to train on, and their folds
    centre, spread : ``rows.Y * spread + centre`` are the targets, or the one-hot labels
    budget : the bytes that the fit may use
    tuning_rows : the most rows of a whole Gram matrix
    """

    raw: np.ndarray
    rows: Rows
    validation: Validation
    is_classification: bool
    centre: np.ndarray
    spread: np.ndarray
    budget: int
    tuning_rows: int
    rng: np.random.RandomState


@dataclass(frozen=True)
class Member:
    """A candidate for the mixture. It is fitted to all rows only if it gets a share.

    Attributes
    ----------
    outputs : its outputs on the held-out rows, in the units of ``Rows.Y``
    fit : returns its model of all rows
    error : the squared error of its estimates of those rows' targets
    cost : the share of the held-out error that it must save to be worth its time
    """

    outputs: np.ndarray
    fit: Callable[[], Any]
    error: float = math.inf
    cost: float = 0.0


class Preprocessor(BaseEstimator):
    """A preprocessor reads the data, and chooses and computes the features of each member."""

    names_: list[str | int]
    unfamiliar_means = (
        "have values far outside the training data's, or only new categories, so their predictions "
        "are guesses. Check the units and spellings."
    )

    def learn_format(self, X: Any) -> np.ndarray:
        """Learn how the training data is laid out, and ``read`` it."""
        raise NotImplementedError

    def read(self, X: Any, owner: str) -> np.ndarray:
        """Return one row of raw numbers per sample."""
        raise NotImplementedError

    def keys(self, raw: np.ndarray) -> np.ndarray:
        """Return rows that are equal where the samples are."""
        return raw

    def propose(self, task: Task) -> list[Member]:
        """Fit the features, and choose the settings of each candidate."""
        raise NotImplementedError

    def keep(self, members: Sequence[int]) -> None:
        """Forget all candidates but these, which are numbered anew."""

    def features(self, raw: np.ndarray, indices: np.ndarray | slice, member: int) -> np.ndarray:
        """Return what that member is fitted to, for ``raw[indices]``."""
        raise NotImplementedError

    def mixed_outputs(self, raw: np.ndarray, shares: np.ndarray, models: Sequence[Any]) -> Any:
        """Return the sum of the members' outputs, each times its share."""
        raise NotImplementedError

    def formulas(self, raw: Array, models: Sequence[Any], tensors: Sequence[Any]) -> list[Array]:
        """Return each member's outputs in the library of ``raw``, given its tensor's formula."""
        raise NoFormula("an automatic model of a table, which reads text and dates")

    def unfamiliar(self, raw: np.ndarray) -> np.ndarray:
        """Mark the samples that are unlike any of the training data."""
        raise NotImplementedError

    def describe(self) -> str:
        """Return a few words on the features."""
        raise NotImplementedError
