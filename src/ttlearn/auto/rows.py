"""Training rows in an order that depends on their content and the seed alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Rows:
    """Distinct rows of the data: where each is, its standardised targets, and its weight."""

    places: np.ndarray
    Y: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(self.places[chosen], self.Y[chosen], self.weights[chosen])

    def error(self, outputs: np.ndarray) -> float:
        return float(np.average(np.sum((outputs - self.Y) ** 2, axis=1), weights=self.weights))


def distinct_rows(
    keys: np.ndarray, y: np.ndarray, weights: np.ndarray, rng: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """The places of the distinct rows, shuffled, and their total weights, with a mean of 1.

    A row's copies would otherwise vouch for it when it is held out.
    """
    columns = [*keys.T, *y.reshape(len(y), -1).T]
    order = np.lexsort(columns[::-1])
    starts = np.zeros(len(order), bool)
    starts[0] = True
    for column in (column[order] for column in columns):
        starts[1:] |= (column[1:] != column[:-1]) & ~(np.isnan(column[1:]) & np.isnan(column[:-1]))
    totals = np.add.reduceat(weights[order] / weights.max(), np.flatnonzero(starts))
    shuffled = rng.permutation(len(totals))
    return order[starts][shuffled], totals[shuffled] / totals.mean()
