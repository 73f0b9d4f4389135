"""Columns that make a model look better than it will be."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ttlearn.tables import ColumnReader

LEAST_ROWS = 30
MOST_ROWS = 5000
LEAK = 0.02  # A column leaks the label if it alone leaves under this share of a constant's error.


def _neighbour_error(values: np.ndarray, y: np.ndarray) -> float:
    """Return the error of predicting a row's class by the next row in the column's order.

    It is relative to the error of predicting it by a random row.
    """
    ordered = y[np.argsort(values, kind="stable")]
    shares = np.bincount(y) / len(y)
    changes = np.count_nonzero(np.diff(ordered)) - (np.count_nonzero(shares) - 1)
    return float(changes / len(y) / (1 - shares @ shares))


def _gives_away(values: np.ndarray, categorical: bool, y: np.ndarray, classes: bool) -> bool:
    """Tell whether this column alone predicts the target almost perfectly."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        return False
    if classes and (categorical or len(distinct) <= len(y) // 10):
        pairs, counts = np.unique(codes * (y.max() + 1) + y, return_counts=True)
        commonest = np.zeros(len(distinct))
        np.maximum.at(commonest, pairs // (y.max() + 1), counts)
        wrong = len(y) - commonest[commonest > 1].sum()
        return bool(wrong < LEAK * (len(y) - np.bincount(y).max()))
    if classes:
        return _neighbour_error(values, y) < LEAK
    if categorical:
        means = np.bincount(codes, y) / np.bincount(codes)
        return bool(len(distinct) < len(y) / 2 and np.var(y - means[codes]) < LEAK**2 * y.var())
    filled = ~np.isnan(values)
    steady = filled.mean() > 0.5 and np.ptp(values[filled]) > 0 and np.ptp(y[filled]) > 0
    return bool(steady and abs(stats.spearmanr(values[filled], y[filled])[0]) > 0.999)


def leakage_warnings(
    reader: ColumnReader, raw: np.ndarray, indices: np.ndarray, y: np.ndarray, classes: bool
) -> Iterator[str]:
    """Yield warnings. ``indices`` are the shuffled training rows; ``y`` holds codes or targets."""
    if len(indices) < LEAST_ROWS or len(reader.columns_) < 2:
        return
    remedy = "leave it out (dataset.ignore on the command line)."
    some = indices[:MOST_ROWS]
    targets = [column for column in y[some].reshape(len(some), -1).T if np.ptp(column) > 0]
    for k, column in enumerate(reader.columns_[source] for source in reader.sources):
        if column.kind == "date":
            continue
        if any(_gives_away(raw[some, k], column.kind == "category", t, classes) for t in targets):
            yield (
                f"{column.title} gives the label away: it predicts it almost perfectly "
                f"alone. Unless it is known before the label is, {remedy}"
            )
