"""Models that need no settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import check_array, column_or_1d

from ttlearn.auto.base import AutoModel
from ttlearn.auto.calibration import LogLoss, probabilities
from ttlearn.auto.intervals import error_bounds, half_widths
from ttlearn.auto.mixture import Loss, SquaredLoss
from ttlearn.estimators.labels import accuracy, encode_labels, exact_labels
from ttlearn.estimators.weights import class_factors
from ttlearn.runtime.array_api import Array, as_shares, like, namespace
from ttlearn.runtime.checks import check_number

_METHOD = """
    X is a table (an array, or a DataFrame with text, dates and gaps) or a stack of pictures of
    shape (n, height, width[, channels]). For a table, the model mixes kernel MANDy with boosted
    oblivious decision trees. For pictures, it fits kernel MANDy to the features that do best.
    Every choice is made on held-out rows, and ``summary`` reports them.

    Parameters
    ----------"""

_SHARED = """
    memory_limit : int or str, optional
        The memory for the fit's own arrays, in bytes or as a size such as "4GB". By default it is
        what is available. A tight limit may mean an approximate solve.
    random_state : int or RandomState, default=0
        The seed of the folds and subsamples.
    shape : tuple, optional
        The height, width and channels of pictures that come as flat rows.
    ordered : bool or "auto", default="auto"
        Whether the rows are in order of time, and later ones are to be predicted. The latest
        rows are then the ones that are held out. "auto" takes a table to be so if neighbouring rows
        share their errors.

    Attributes
    ----------
    choice_ : str
        The features, kernels and solver that were chosen, in words.
    held_out_score_ : float
        The accuracy or R^2 on rows that the model was not fitted to.
    constant_score_ : float
        The same score for the best constant.
    held_out_on_ : str
        Which rows were held out, in words.
    part_scores_ : list of float
        With ``ordered`` or ``groups``, the score in each held-out period or fold of groups.
    training_rows_ : int
        The number of rows that the model was fitted to.
    column_weights_ : dict
        For a table, how much the model relies on each column, by name.
    notes_ : list of str
        The warnings about the data and the fit.
    front_ : Preprocessor
        The object that reads the data and computes the features.
    models_ : list
        The members of the mixture.
    shares_ : array
        Each member's share in the mixture.
"""


def _refuse_gaps(y: np.ndarray, rows: int) -> None:
    if len(y) != rows:
        raise ValueError(f"X has {rows:,} rows and y has {len(y):,}. Give one label per row.")
    gaps = pd.isna(y) | (np.isinf(y) if y.dtype.kind == "f" else False)
    gaps = gaps.reshape(rows, -1).any(axis=1)
    if gaps.any():
        raise ValueError(
            f"y is missing (NaN) or infinite in {gaps.sum():,} rows, the first at position "
            f"{gaps.argmax()}. Leave those rows out."
        )


@dataclass(eq=False, repr=False)
class AutoClassifier(ClassifierMixin, AutoModel):
    __doc__ = f"""A classifier for tables and pictures that chooses its own settings.
{_METHOD}
    class_weight : "balanced" or dict, optional
        A factor for each label. The probabilities are then those of data in which each class is
        that much more common.{_SHARED}
    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> X, y = load_wine(return_X_y=True, as_frame=True)
    >>> AutoClassifier().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.9
    True
    """

    class_weight: Any = None
    memory_limit: int | str | None = None
    random_state: Any = 0
    shape: Sequence[int] | None = None
    ordered: bool | str = "auto"

    def _check_targets(self, y: ArrayLike, counted: np.ndarray) -> np.ndarray:
        labels = column_or_1d(exact_labels(y), warn=True)
        _refuse_gaps(labels, len(counted))
        self.classes_, codes = encode_labels(labels[counted])
        return codes

    def _standard_targets(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.bincount(targets, weights)
        self.class_factors_ = class_factors(self.class_weight, self.classes_, totals)
        self.centre_ = totals / totals.sum()
        self.spread_ = np.sqrt(np.mean(self.centre_ * (1 - self.centre_), keepdims=True))
        self.spread_[self.spread_ == 0] = 1
        return ((targets[:, None] == np.arange(len(totals))) - self.centre_) / self.spread_

    def _mixture_loss(
        self, outputs: list[np.ndarray], true: np.ndarray, weights: np.ndarray, size: float
    ) -> tuple[Loss, list[np.ndarray]]:
        scores = [member * self.spread_ + self.centre_ for member in outputs]
        return LogLoss(true, len(self.classes_), weights, size), scores

    def _learn_from_held_out(
        self, found: np.ndarray, true: np.ndarray, weights: np.ndarray, size: float
    ) -> None:
        self.calibration_ = LogLoss(true, len(self.classes_), weights, size).calibrate(found)
        self.constant_score_ = float(np.average(true == self.centre_.argmax(), weights=weights))

    def _score(self, found: np.ndarray, true: np.ndarray, weights: np.ndarray) -> float:
        predicted = probabilities(found, self.calibration_).argmax(axis=1)
        return float(np.average(predicted == true, weights=weights))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each class's probability, calibrated on held-out rows, as (samples, classes)."""
        return self._probabilities(self._outputs(X))

    def _probabilities(self, scores: Array) -> Array:
        calibrated = probabilities(scores, self.calibration_)
        return as_shares(calibrated * like(self.class_factors_, scores))

    def _choices(self, scores: Array) -> Array:
        return namespace(scores).argmax(self._probabilities(scores), axis=1)

    def class_scores(self, X: Any) -> np.ndarray:
        """Return the mixture's f(x) before it is calibrated, as (samples, classes)."""
        return self._outputs(X)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each sample."""
        best = self._choices(self._outputs(X))
        return self.classes_[best]

    score = accuracy


@dataclass(eq=False, repr=False)
class AutoRegressor(MultiOutputMixin, RegressorMixin, AutoModel):
    __doc__ = f"""A regressor for tables and pictures that chooses its own settings.
{_METHOD}{_SHARED}
    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, scaled=False)
    >>> AutoRegressor().fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.4
    True
    """

    memory_limit: int | str | None = None
    random_state: Any = 0
    shape: Sequence[int] | None = None
    ordered: bool | str = "auto"

    def _check_targets(self, y: ArrayLike, counted: np.ndarray) -> np.ndarray:
        targets = check_array(
            y, dtype=np.float64, ensure_2d=False, ensure_all_finite=False, input_name="y"
        )
        _refuse_gaps(targets, len(counted))
        self.flat_output_ = targets.ndim == 1
        return targets.reshape(len(targets), -1)[counted]

    def _standard_targets(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        constant = np.ptp(targets, axis=0) == 0
        self.centre_ = np.where(constant, targets[0], np.average(targets, 0, weights))
        deviations = targets - self.centre_
        largest = np.where(constant, 1, np.abs(deviations).max(axis=0))  # squares could overflow
        spreads = largest * np.sqrt(np.average((deviations / largest) ** 2, 0, weights))
        self.spread_ = np.where(constant, 1, spreads)
        return deviations / self.spread_

    def _mixture_loss(
        self, outputs: list[np.ndarray], true: np.ndarray, weights: np.ndarray, size: float
    ) -> tuple[Loss, list[np.ndarray]]:
        return SquaredLoss((true - self.centre_) / self.spread_, weights), outputs

    def _learn_from_held_out(
        self, found: np.ndarray, true: np.ndarray, weights: np.ndarray, size: float
    ) -> None:
        self.held_out_predictions_: np.ndarray | None = found
        self.errors_ = true - found
        self.error_weights_ = weights
        self.effective_rows_ = size
        self.constant_score_ = 0.0

    def _score(self, found: np.ndarray, true: np.ndarray, weights: np.ndarray) -> float:
        standard = ((part - self.centre_) / self.spread_ for part in (true, found))
        return float(r2_score(*standard, sample_weight=weights)) if len(true) > 1 else np.nan

    def predict(self, X: Any) -> np.ndarray:
        """Return the predictions, of shape (samples,) or (samples, outputs) like the targets."""
        outputs = self._outputs(X)
        return outputs[:, 0] if self.flat_output_ else outputs

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Return lower and upper ends that hold the targets of that share of new rows.

        They come from the held-out errors of rows with similar predictions, so their width
        follows the prediction, and they may be lopsided. With ``ordered`` or ``groups``, they are
        wide enough for the worst held-out stretch of time, or fold of groups.
        """
        check_number("coverage", coverage, below=1, zero=False)
        return self._interval(self._outputs(X), coverage)

    def _interval(self, outputs: np.ndarray, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        if self.held_out_predictions_ is not None:
            held_out = self.held_out_predictions_.T, self.errors_.T
            rows = self.error_weights_, self.effective_rows_
            bounds = [
                error_bounds(new, old, errors, *rows, coverage, self.held_out_parts_)
                for new, old, errors in zip(outputs.T, *held_out, strict=True)
            ]
            low, high = outputs + np.transpose(bounds, (1, 2, 0))
        else:  # a stored model that kept the errors' sizes only
            widths = half_widths(self.errors_, self.error_weights_, coverage)
            low = outputs - widths
            high = outputs + widths
        return (low[:, 0], high[:, 0]) if self.flat_output_ else (low, high)
