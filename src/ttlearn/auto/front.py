"""What stands between the user's data and kernel MANDy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from ttlearn.auto.rows import Rows
from ttlearn.basis import Kernel


@dataclass(frozen=True)
class Member:
    """The settings of one kernel model, and what it says of each row when that is left out."""

    kernel: Kernel
    ridge: float
    left_out: np.ndarray


class Front(BaseEstimator):
    """Reads the data, and chooses and computes the features of each member of the model."""

    names_: list[str | int]

    def learn_format(self, X: Any) -> np.ndarray:
        """Learn how the training data is laid out, and ``read`` it."""
        raise NotImplementedError

    def read(self, X: Any, owner: str) -> np.ndarray:
        """One row of raw numbers per sample."""
        raise NotImplementedError

    def keys(self, raw: np.ndarray) -> np.ndarray:
        """Rows that are equal where the samples are."""
        return raw

    def choose(
        self, raw: np.ndarray, rows: Rows, tuning: Rows, budget: int, rng: np.random.RandomState
    ) -> list[Member]:
        """Fit the features to ``rows``, and choose settings on ``tuning``, the first of those."""
        raise NotImplementedError

    def features(self, raw: np.ndarray, places: np.ndarray | slice, member: int) -> np.ndarray:
        """What that member is fitted to, for ``raw[places]``."""
        raise NotImplementedError

    def outputs(self, raw: np.ndarray, member: int, model: Any) -> np.ndarray:
        return model._evaluate(self.features(raw, slice(None), member))

    def unfamiliar(self, raw: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError
