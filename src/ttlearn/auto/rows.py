"""The training rows, with repeats told from copies, in an order that their content decides.

Equal rows may be separate observations, as in a table of sex and class, or copies of one. A
repeat is evidence, and may stay in training while its twin is held out. A copy would vouch for
its twin, so copies are merged into one row with their total weight.
"""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ttlearn.runtime.splits import are_repeats

MOST_REPEATS = 20_000  # Beyond this many rows, several repeats are merged into one row.
MOST_SHARE = 0.01  # One row has at most this share of the weight in a held-out score.


@dataclass(frozen=True)
class Rows:
    """Rows that can be held out from one another.

    Attributes
    ----------
    indices : where each is in the data
    Y : its standardised targets
    weights : its weight; that of a usual row is about 1
    kinds : a number that the rows with the same features share
    """

    indices: np.ndarray
    Y: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def score_weights(self) -> np.ndarray:
        """The weights in a held-out score, which no single row may decide."""
        return capped(self.weights)

    def error(self, outputs: np.ndarray) -> float:
        squares = np.sum((outputs - self.Y) ** 2, axis=1)
        return float(np.average(squares, weights=self.score_weights))

    def mistakes(self, outputs: np.ndarray) -> float:
        """Return the share of wrong classes, where the targets are one-hot labels."""
        wrong = (outputs - self.Y.min(axis=0)).argmax(axis=1) != self.Y.argmax(axis=1)
        return float(np.average(wrong, weights=self.score_weights))

    def merged(self) -> "Rows":
        """Return one row of each kind, with its mean target. Least squares fits both alike."""
        _, first, codes = np.unique(self.kinds, return_index=True, return_inverse=True)
        if len(first) == len(self):
            return self
        totals = np.bincount(codes, self.weights)
        means = np.column_stack([np.bincount(codes, self.weights * y) / totals for y in self.Y.T])
        return Rows(self.indices[first], means, totals, self.kinds[first])[np.argsort(first)]


def capped(weights: np.ndarray) -> np.ndarray:
    usual = np.quantile(weights, 0.9, method="lower")
    limit = MOST_SHARE * np.minimum(weights, usual).sum()
    return np.minimum(weights, max(limit, usual))


def _starts(columns: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    """Mark the rows, in this order, that differ from the row before."""
    starts = np.zeros(len(order), bool)
    starts[0] = True
    for column in (column[order] for column in columns):
        starts[1:] |= (column[1:] != column[:-1]) & ~(np.isnan(column[1:]) & np.isnan(column[:-1]))
    return starts


def _as_counts(weights: np.ndarray) -> np.ndarray:
    """Return the smallest whole numbers in the ratios of the weights, or ones if there are none."""
    ratios = weights / weights.min()
    distinct = np.unique(ratios)
    for multiple in range(1, 1001) if distinct[-1] < 1e9 else ():
        if np.allclose(multiple * distinct, np.round(multiple * distinct), 0, 1e-6):
            return np.round(multiple * ratios).astype(np.int64)
    return np.ones(len(weights), np.int64)


def independent_rows(
    keys: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray | None,
    ordered: bool,
    rng: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices, weights and kinds of the rows to train on, shuffled."""
    y = y.reshape(len(y), -1)
    outcomes = [*y.T, *([] if groups is None else [groups])]
    order = np.lexsort([*keys.T, *outcomes][::-1])
    new_kind = _starts(list(keys.T), order)
    new_pair = new_kind | _starts(outcomes, order)
    starts = np.flatnonzero(new_pair)
    indices = order[starts]
    kinds = np.cumsum(new_kind)[starts] - 1
    totals = np.add.reduceat(weights[order] / weights.max(), starts)
    counts = np.add.reduceat(_as_counts(weights)[order], starts)
    counts //= np.gcd.reduce(counts) if len(counts) > np.gcd.reduce(counts) else 1

    repeats = np.zeros(len(starts), bool)
    if counts.max() > 1:
        repeats = are_repeats(keys[indices], y[indices], kinds, counts)
    if ordered:  # each repeat keeps its own time
        pairs = np.cumsum(new_pair) - 1
        kept = new_pair | repeats[pairs]
        totals = np.where(repeats[pairs], weights[order] / weights.max(), totals[pairs])[kept]
        indices = order[kept]
        kinds = kinds[pairs[kept]]
    else:
        together = math.ceil(counts[repeats].sum() / max(MOST_REPEATS, 2 * len(counts))) or 1
        pieces = np.where(repeats, -(-counts // together), 1)
        indices, totals, kinds = (
            np.repeat(part, pieces) for part in (indices, totals / pieces, kinds)
        )
    shuffled = rng.permutation(len(indices))
    return indices[shuffled], totals[shuffled] / capped(totals).mean(), kinds[shuffled]
