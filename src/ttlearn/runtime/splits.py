"""The one way in which rows are held out: for a test, for validation, in folds, or inside a fit.

Rows come in units, which no split divides: a group, or the copies of one row. A copy on the other
side would vouch for its twin.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from ttlearn.runtime.stream import PictureFiles

# Repeats are genuine if they disagree at least this much as often as unrelated rows do.
LEAST_DISAGREEMENT = 0.25
LEAST_CROWDING = 10  # A lookup table has at least this many rows of each kind, on average.
LEAST_COVERAGE = 0.1  # A lookup table holds at least this share of its columns' combinations.
HASHED_ROWS = 1024  # at a time


def row_hashes(X: Any, dtype: Any = None) -> np.ndarray:
    """Return a number for each row that equal rows share. It differs from process to process."""
    if isinstance(X, PictureFiles):
        return X.digests
    if isinstance(X, pd.DataFrame):
        return pd.util.hash_pandas_object(X, index=False).to_numpy()
    hashes = np.empty(len(X), np.int64)
    for first in range(0, len(X), HASHED_ROWS):
        rows = np.ascontiguousarray(X[first : first + HASHED_ROWS], dtype)
        data, step = rows.tobytes(), rows[0].nbytes
        hashes[first : first + len(rows)] = [
            hash(data[k * step : (k + 1) * step]) for k in range(len(rows))
        ]
    return hashes


def row_kinds(X: Any) -> np.ndarray:
    """Number the distinct rows in the order in which they first appear."""
    return pd.factorize(row_hashes(X))[0]


def are_repeats(keys: Any, y: np.ndarray, kinds: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the distinct pairs of features and target whose occurrences are separate observations.

    Copies never disagree, so the evidence is rows with equal features and different targets. A
    lookup table has none, but its few values leave its rows no room to differ.
    """
    kind_counts = np.bincount(kinds, counts)
    if kind_counts.max() == 1:
        return np.zeros(len(kinds), bool)
    if kind_counts.mean() >= LEAST_CROWDING:
        combinations = np.log(pd.DataFrame(keys).nunique(dropna=False)).sum()
        if math.log(len(kind_counts) / LEAST_COVERAGE) >= combinations:
            return np.ones(len(kinds), bool)
    _, codes, frequencies = np.unique(y, axis=0, return_inverse=True, return_counts=True)
    disagrees = np.bincount(kinds) > 1
    by_chance = 1 - np.sum((frequencies / len(y)) ** 2)
    is_usual = disagrees[kind_counts > 1].mean() >= LEAST_DISAGREEMENT * by_chance > 0
    # A measured target does not come out twice the same by chance; a class or a count does.
    is_discrete = (frequencies[codes.ravel()] > 1) | (2 * len(frequencies) <= len(y))
    return (disagrees[kinds] | is_usual) & is_discrete


def _copies(X: Any, y: np.ndarray) -> np.ndarray:
    """Return a number for each row that only its copies share."""
    kinds = row_kinds(X)
    if kinds.max() + 1 == len(kinds):
        return kinds
    outcomes = row_kinds(pd.DataFrame(y.reshape(len(y), -1)))
    _, firsts, pairs, counts = np.unique(kinds * len(y) + outcomes, True, True, True)
    keys = X.digests[firsts] if isinstance(X, PictureFiles) else getattr(X, "iloc", X)[firsts]
    is_repeat = are_repeats(keys, outcomes[firsts], kinds[firsts], counts)[pairs]
    return pd.factorize(np.where(is_repeat, len(y) + np.arange(len(y)), pairs))[0]


def units_of(X: Any, y: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    """Return each row's unit, numbered from 0."""
    copies = _copies(X, y)
    if groups is None:
        return copies
    codes = pd.factorize(groups)[0]
    size = codes.max() + copies.max() + 2
    links = sparse.coo_array((np.ones(len(y)), (codes, codes.max() + 1 + copies)), (size, size))
    joined = pd.factorize(csgraph.connected_components(links, directed=False)[1][codes])[0]
    # A row that most groups have, such as a blank picture, tells nothing and must not join them.
    return joined if 2 * joined.max() >= codes.max() else codes


def _fair_order(units: np.ndarray, shuffled: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Order the units so that every start holds all classes, if it can, and in proportion."""
    codes = np.unique(labels, return_inverse=True)[1]
    of_unit = codes[np.unique(units, return_index=True)[1]][shuffled]
    shares = np.empty(len(shuffled))
    for code, count in enumerate(np.bincount(of_unit)):
        shares[of_unit == code] = np.arange(count) / max(count, 1)
    first_places = np.full(codes.max() + 1, len(shuffled))
    np.minimum.at(first_places, codes, np.argsort(shuffled)[units])
    shares[first_places] = 0  # a group may be the only one with a rare class
    return shuffled[np.argsort(shares, kind="stable")]


def split(
    units: np.ndarray,
    sizes: Sequence[float],
    rng: Any = None,
    labels: np.ndarray | None = None,
) -> np.ndarray:
    """Return the part of each row, from 0. Each part has a unit, if there are so many.

    Parameters
    ----------
    units : each row's unit, numbered from 0
    sizes : the parts' sizes, of which only the ratios count
    rng : it shuffles the units. Without one they go in order, so that the last part is the latest
    labels : the classes to keep in proportion. No class then leaves the first part of two
    """
    counts = np.bincount(units)
    if rng is None:
        order = np.argsort(np.bincount(units, np.arange(len(units))) / counts, kind="stable")
    else:
        order = rng.permutation(len(counts))
        order = order if labels is None else _fair_order(units, order, labels)
    places = np.argsort(order)[units]
    ends = np.cumsum(counts[order])
    wanted = np.cumsum(sizes)[:-1] * len(units) / math.fsum(sizes)
    cuts = [0]
    if labels is not None and len(sizes) == 2:
        cuts[0] = int(pd.Series(places).groupby(labels).min().max())
    for parts_left, end in zip(range(len(wanted), 0, -1), wanted, strict=True):
        nearest = int(np.abs(ends - end).argmin()) + 1
        cuts.append(max(cuts[-1] + 1, min(nearest, len(order) - parts_left)))
    return np.searchsorted(cuts[1:], places, side="right")


def held_out_rows(X: Any, Y: np.ndarray, share: float, rng: Any) -> np.ndarray:
    """Mark a random ``share`` of an estimator's rows, and at least one."""
    held = split(units_of(X, Y), [1 - share, share], rng) == 1
    if not held.any():
        raise ValueError(
            "validation_fraction leaves no sample to train on, as there is only 1 sample that is "
            "no copy. Set it to 0."
        )
    return held
