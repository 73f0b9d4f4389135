"""Columns of any scale, with gaps and wild cells, brought to one footing."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator

from ttlearn.kernels.squash import squash

SQUASH = 3.0  # standard deviations, which no cell passes
KNOTS = np.linspace(0, 1, 33)
WILD = 10.0  # times the usual deviation; a cell beyond counts as that much towards the spread
ROUNDING = 1e-14  # of a column's size: 0.3 and 0.1 + 0.2 are one value


def varies(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Tell whether the ends of a range differ by more than rounding."""
    return high / 2 - low / 2 > ROUNDING / 2 * np.maximum(np.abs(low), np.abs(high))


def _centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """Return the median, and a standard deviation that a few wild values cannot inflate."""
    median = float(np.median(values))
    distances = np.abs(values - median)
    usual = np.quantile(distances[distances > ROUNDING * abs(median) / 4], 0.9, method="lower")
    tamed = np.clip(values - median, -WILD * usual, WILD * usual) / usual
    return median, float(usual * tamed.std())


class Standardise(BaseEstimator):
    """A transformer that brings the columns of a ColumnReader's matrix to one scale.

    Numbers are centred on their median, divided by their spread and squashed, so that one wild
    cell cannot dominate. A gap becomes the median, and a column with gaps gains a category that
    marks them. Columns that do not vary are dropped.

    Attributes
    ----------
    sources_ : for each output column, the input column that it came from
    categorical_ : the positions of the output columns that hold codes
    """

    def fit(self, matrix: np.ndarray, categorical: np.ndarray) -> Self:
        gaps = np.isnan(matrix)
        self.low_ = np.fmin.reduce(matrix)
        self.high_ = np.fmax.reduce(matrix)
        live = varies(self.low_, self.high_)
        self.numbers_ = np.flatnonzero(live & ~categorical)
        self.codes_ = np.flatnonzero(live & categorical)
        self.gappy_ = np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0) & ~categorical)
        found = [_centre_and_spread(matrix[~gaps[:, k], k]) for k in self.numbers_]
        self.centres_, self.spreads_ = np.reshape(found, (-1, 2)).T.copy()
        self.sources_ = np.concatenate([self.numbers_, self.codes_, self.gappy_])
        self.categorical_ = list(range(len(self.numbers_), len(self.sources_)))
        self.knots_ = np.empty((len(self.numbers_), len(KNOTS)))
        for position in range(len(self.numbers_)):
            squashed = self.transform(matrix, columns=np.array([position]))
            self.knots_[position] = np.quantile(squashed, KNOTS, method="lower")
        return self

    def transform(
        self, matrix: np.ndarray, ranks: bool = False, columns: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the output ``columns``, or all of them.

        With ``ranks``, a number is averaged with its rank in the training data. If nothing varied
        there is one column of zeros, to which the mean can be fitted.
        """
        if not len(self.sources_):
            return np.zeros((len(matrix), 1))
        positions = np.arange(len(self.sources_)) if columns is None else columns
        out = matrix.take(self.sources_[positions], axis=1).astype(np.float64, copy=False)
        numbers, codes = np.searchsorted(
            positions, np.cumsum([len(self.numbers_), len(self.codes_)])
        )
        squash(out, self.centres_[positions[:numbers]], self.spreads_[positions[:numbers]], SQUASH)
        for k, position in enumerate(positions[:numbers] if ranks else ()):
            knots, ties = np.unique(self.knots_[position], return_inverse=True)
            levels = (np.bincount(ties, KNOTS) / np.bincount(ties) - 0.5) * 12**0.5
            out[:, k] = (out[:, k] + np.interp(out[:, k], knots, levels)) / 2
        out[:, numbers:codes] = np.nan_to_num(out[:, numbers:codes], nan=-1)
        out[:, codes:] = np.isnan(out[:, codes:])
        return out

    def far_outside(self, matrix: np.ndarray) -> np.ndarray:
        """Mark the numbers that lie beyond the training range by more than its width."""
        low = self.low_[self.numbers_]
        high = self.high_[self.numbers_]
        values = matrix[:, self.numbers_]
        return (values < 2 * low - high) | (values > 2 * high - low)
