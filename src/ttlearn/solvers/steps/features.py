"""The features that trees split on: a table's numbers, and encodings of its categories."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ttlearn.kernels.steps import Binned

MOST_INDICATORS = 12  # In a category of up to this many levels, each gets an indicator.
MOST_TARGETS = 3  # Each level's mean target is a feature, for at most this many outputs.
PRIOR_WEIGHT = 2.0  # A level's mean target is pulled to the overall mean by this many rows.
MOST_BINS = 255
ROWS_PER_BIN = 24
BINNED_ROWS = 50_000  # The bins' edges are taken from at most this many rows.


@dataclass(frozen=True)
class Lookup:
    """A number for each level of a categorical column. The last is for a level that is new."""

    column: int
    table: np.ndarray

    def apply(self, X: np.ndarray) -> np.ndarray:
        codes = X[:, self.column].astype(np.int64)
        return self.table[np.where(codes < len(self.table), codes, -1)]


def _mean_targets(
    column: int, codes: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: int
) -> tuple[Lookup, np.ndarray]:
    """Return each level's mean target, and for each row that of the rows before it.

    Training must use the second, or a rare level's mean would give the row's own target away.
    """
    terms = np.column_stack([weights * (y - np.average(y, weights=weights)), weights])
    sums, totals = (np.bincount(codes, term, levels + 1) for term in terms.T)
    before = pd.DataFrame(terms).groupby(codes).cumsum().to_numpy() - terms
    lookup = Lookup(column, sums / (totals + PRIOR_WEIGHT))
    return lookup, before[:, 0] / (before[:, 1] + PRIOR_WEIGHT)


def category_lookups(
    X: np.ndarray, Y: np.ndarray, weights: np.ndarray, categorical: Sequence[int]
) -> list[tuple[Lookup, np.ndarray]]:
    """Return the lookups of the categories, each with its values on these shuffled rows."""
    targets = np.argsort(-Y.var(axis=0), kind="stable")[:MOST_TARGETS]
    found = []
    for column in categorical:
        levels = max(int(X[:, column].max()), 0) + 1
        codes = np.where(X[:, column] < 0, levels, X[:, column]).astype(np.int64)
        counts = np.bincount(codes, minlength=levels + 1).astype(float)
        present = np.flatnonzero(counts)
        if len(present) > MOST_INDICATORS:
            # A training row counts itself and a new row does not, so take one off.
            found.append((Lookup(column, counts), counts[codes] - 1))
        else:
            for level in present[1:] if len(present) == 2 else present:
                indicator = (np.arange(levels + 1) == level).astype(float)
                found.append((Lookup(column, indicator), indicator[codes]))
        if len(present) > MOST_INDICATORS // 2:
            found += [_mean_targets(column, codes, Y[:, k], weights, levels) for k in targets]
    return found


def _edges(values: np.ndarray, most: int) -> np.ndarray:
    """Return thresholds midway between values, for bins of about equal numbers of rows."""
    distinct, counts = np.unique(values[:BINNED_ROWS], return_counts=True)
    last = np.arange(len(distinct) - 1)
    if len(distinct) > most:
        # A value that many rows share gets one bin, and does not use up the others.
        ranks = np.cumsum(np.minimum(counts, counts.sum() / most))
        last = np.unique(np.searchsorted(ranks, ranks[-1] * np.arange(1, most) / most))
        last = last[last < len(distinct) - 1]
    return distinct[last] / 2 + distinct[last + 1] / 2


def bin_features(
    training: Sequence[np.ndarray], held_out: Sequence[np.ndarray]
) -> tuple[Binned, list[np.ndarray]]:
    """Return the binned features of both sets of rows, and each feature's thresholds."""
    size = len(training[0])
    most = int(np.clip(size // ROWS_PER_BIN, 32, MOST_BINS))
    bins = np.empty((len(training), size + len(held_out[0])), np.uint8)
    edges = [_edges(values, most) for values in training]
    for feature, thresholds, *parts in zip(bins, edges, training, held_out, strict=True):
        feature[:] = np.searchsorted(thresholds, np.concatenate(parts))
    commonest = np.array([np.bincount(feature[:size]).argmax() for feature in bins])
    rows = [
        np.flatnonzero(feature[:size] != common).astype(np.uint32)
        for feature, common in zip(bins, commonest, strict=True)
    ]
    data = Binned(
        bins,
        np.array([len(thresholds) + 1 for thresholds in edges]),
        commonest,
        np.cumsum([0, *map(len, rows)]),
        np.concatenate(rows),
        np.concatenate([feature[listed] for feature, listed in zip(bins, rows, strict=True)]),
    )
    return data, edges
