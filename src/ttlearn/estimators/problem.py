"""What ``fitting.fit`` hands to an estimator's solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ttlearn.runtime.stream import Stream

#: Gets the number of a sweep or epoch, from 1, and the model after it. True stops the fit.
Monitor = Callable[[int, Any], Any]


@dataclass(frozen=True)
class Rows:
    """Samples, with a row of targets for each, and their weights if they have any."""

    X: Any
    Y: np.ndarray
    weights: np.ndarray | None

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Rows":
        weights = None if self.weights is None else self.weights[chosen]
        return Rows(self.X[chosen], self.Y[chosen], weights)

    @property
    def weights_or_ones(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights


@dataclass(frozen=True)
class Problem:
    """Checked training data, and how it is to be fitted.

    Attributes
    ----------
    rows : the samples at hand, as a dense matrix. They are all whose weight is not zero, or of a
        stream a random few thousand
    streamed : all the rows of a stream, whose X is that stream; otherwise None
    basis : the resolved basis. In a new fit it is None until the estimator has set it
    continues : whether the fit goes on from the model's tensor, and keeps its basis and classes
    is_partial : whether these are some of many samples, as in ``partial_fit``
    """

    rows: Rows
    streamed: Rows | None = None
    basis: Any = None
    continues: bool = False
    is_partial: bool = False
    monitor: Monitor | None = None

    @property
    def whole(self) -> Rows:
        """All the rows, with a stream for X."""
        return self.streamed or Rows(Stream(self.rows.X), self.rows.Y, self.rows.weights)


class Evidence(NamedTuple):
    """How good a fit is: some targets, f(x) for them, and which samples those are, in words."""

    targets: np.ndarray
    outputs: np.ndarray
    where: str = "held-out samples"


def asks_to_stop(answer: Any) -> bool:
    """Only True stops: a monitor that ends in list.append or in a score does not mean to."""
    return isinstance(answer, bool | np.bool_) and bool(answer)
