"""The few rows that a trial chooses settings on, and what kind of data they are."""

from dataclasses import dataclass

import numpy as np

from ttlearn.basis.standardised import usual_range
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.splits import row_kinds

MERGED_ROWS = 5000  # with more, equal rows are merged only if a sample shows many
# A row is a copy of another if their squared distance is under this share of the one at which
# independent rows would have their nearest neighbour.
COPY_DISTANCE = 0.01
HEAVY_ROWS = 20  # fewer rows than this do not decide a trial, whatever their weight
LEAST_WEIGHT = 0.01  # of the usual one, under which a row has no say
MOST_NARROW_FEATURES = 33
LEAST_PIXELS = 64
LEAST_SCALED_ROWS = 10  # fewer cannot tell each of so many columns' ranges


@dataclass(frozen=True)
class TrialRows:
    """Rows with their weights, in units of the ``usual`` weight, which a ridge scales with."""

    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray
    usual: float

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, chosen: np.ndarray) -> "TrialRows":
        return TrialRows(self.X[chosen], self.Y[chosen], self.weights[chosen], self.usual)

    def some(self, most: int) -> "TrialRows":
        return self[some_rows(len(self), most)]

    def distinct(self, most: int) -> "TrialRows":
        """Return up to ``most`` rows, of which none is a copy of another, even with some jitter.

        A row that is left out of a fit would be predicted by its copy.
        """
        rows = self.some(most)
        # Ranks make this blind to units and to wild values.
        ranks = [np.searchsorted(np.sort(column), column) for column in rows.X.T]
        points = np.array(ranks, np.float32).T / len(rows)
        points -= points.mean(axis=0)
        squares = np.square(points).sum(axis=1)
        distances = squares[:, None] + squares - 2 * points @ points.T
        nearest = 2 * squares.mean() * len(rows) ** (-2 / rows.X.shape[1])
        limit = max(COPY_DISTANCE * nearest, 1e-6 * squares.mean())
        return rows[~np.tril(distances <= limit, -1).any(axis=1)]


def trial_rows(X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> TrialRows:
    """Merge equal rows, so that a weight of 2 is a row given twice. Drop those of next to none."""
    weights = np.ones(len(X)) if weights is None else weights
    some = X[some_rows(len(X), MERGED_ROWS)]
    if len(X) == len(some) or row_kinds(some).max() < 0.99 * len(some):
        kinds = row_kinds(X)
        if kinds.max() + 1 < len(X):
            pairs = row_kinds(np.column_stack([kinds, Y]))
            firsts = np.unique(pairs, return_index=True)[1]
            X, Y, weights = X[firsts], Y[firsts], np.bincount(pairs, weights)
    capped = np.minimum(weights, np.sort(weights)[-min(HEAVY_ROWS, len(X) // 4 + 1)])
    shares = capped / capped.max()
    usual = float(capped.max() * (shares @ shares) / shares.sum())
    rows = TrialRows(X, Y, capped / usual, usual)
    counts = rows.weights >= LEAST_WEIGHT
    return rows if counts.all() else rows[counts]


def is_wide(X: np.ndarray) -> bool:
    """Tell whether there are too many features for a degree above 1."""
    return X.shape[1] > MOST_NARROW_FEATURES


def are_pixels(X: np.ndarray) -> bool:
    """Tell whether there are many features, and most of those that vary share their range."""
    if X.shape[1] < LEAST_PIXELS:
        return False
    if len(X) < LEAST_SCALED_ROWS:
        return True
    tail = min(max(0.002, 1.5 / len(X)), 0.25)  # which one wild cell does not reach
    low, high = np.quantile(X, [tail, 1 - tail], axis=0)
    ranges = (high - low)[high > low]
    return not len(ranges) or bool(np.median(ranges) > ranges.max() / 2)


def tamed(X: np.ndarray, share_a_unit: bool) -> np.ndarray:
    """Return X with each wild value replaced by its column's median."""
    bounds = [usual_range(X.ravel())] if share_a_unit else [usual_range(x) for x in X.T]
    low, high = np.transpose(bounds)
    is_wild = (low > X) | (high < X)
    return np.where(is_wild, np.median(X, axis=0), X) if is_wild.any() else X
