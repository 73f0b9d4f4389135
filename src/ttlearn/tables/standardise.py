"""Columns of any scale, with gaps and wild cells, brought to one footing."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator

SQUASH = 3.0  # standard deviations, which no cell passes
KNOTS = np.linspace(0, 1, 33)
WILD = 10.0  # times the usual deviation; a cell beyond counts as that much towards the spread
ROUNDING = 1e-14  # of a column's size: 0.3 and 0.1 + 0.2 are one value


def varies(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether the ends of a range differ by more than rounding."""
    return high / 2 - low / 2 > ROUNDING / 2 * np.maximum(np.abs(low), np.abs(high))


def _centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    median = float(np.median(values))
    distances = np.abs(values - median)
    usual = np.quantile(distances[distances > ROUNDING * abs(median) / 4], 0.9, method="lower")
    tamed = np.clip(values - median, -WILD * usual, WILD * usual) / usual
    return median, float(usual * tamed.std())


class Standardise(BaseEstimator):
    """For the matrix of a ColumnReader.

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
        self.low_, self.high_ = np.fmin.reduce(matrix), np.fmax.reduce(matrix)
        live = varies(self.low_, self.high_)
        self.numbers_, self.codes_ = (
            np.flatnonzero(live & ~categorical),
            np.flatnonzero(live & categorical),
        )
        self.gappy_ = np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0) & ~categorical)
        found = [_centre_and_spread(matrix[~gaps[:, k], k]) for k in self.numbers_]
        self.centres_, self.spreads_ = np.reshape(found, (-1, 2)).T.copy()
        self.sources_ = np.concatenate([self.numbers_, self.codes_, self.gappy_])
        self.categorical_ = list(range(len(self.numbers_), len(self.sources_)))
        squashed = (self._squashed(matrix, place) for place in range(len(self.numbers_)))
        self.knots_ = np.array([np.quantile(z, KNOTS, method="lower") for z in squashed])
        return self

    def _squashed(self, matrix: np.ndarray, place: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            z = (matrix[:, self.numbers_[place]] - self.centres_[place]) / self.spreads_[place]
        z = np.nan_to_num(z).clip(-1e100, 1e100)
        return z / np.hypot(1, z / SQUASH)

    def transform(self, matrix: np.ndarray, ranks: bool = False) -> np.ndarray:
        """With ``ranks``, a number is averaged with its rank in the training data.

        If nothing varied there is one column of zeros, to which the mean can be fitted.
        """
        out = np.zeros((len(matrix), max(1, len(self.sources_))))
        for place in range(len(self.numbers_)):
            out[:, place] = z = self._squashed(matrix, place)
            if ranks:
                knots, ties = np.unique(self.knots_[place], return_inverse=True)
                levels = (np.bincount(ties, KNOTS) / np.bincount(ties) - 0.5) * 12**0.5
                out[:, place] = (z + np.interp(z, knots, levels)) / 2
        codes = np.nan_to_num(matrix[:, self.codes_], nan=-1), np.isnan(matrix[:, self.gappy_])
        out[:, self.categorical_] = np.hstack(codes)
        return out

    def far_outside(self, matrix: np.ndarray) -> np.ndarray:
        """For each number, whether it lies beyond the training range by more than that range."""
        low, high, values = (
            self.low_[self.numbers_],
            self.high_[self.numbers_],
            matrix[:, self.numbers_],
        )
        return (values < 2 * low - high) | (values > 2 * high - low)
