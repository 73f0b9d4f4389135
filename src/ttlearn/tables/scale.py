"""The training data's range mapped to [0, 1]."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ttlearn.basis.gram import dense_samples
from ttlearn.runtime.array_api import Array, like
from ttlearn.runtime.checks import check_choice, check_picture_shape
from ttlearn.runtime.picture_input import as_pixels
from ttlearn.tables.brightness import brightness_of, check_units
from ttlearn.tables.standardise import ROUNDING, varies


class Scale(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A model's first step. It maps the training data's range to [0, 1], and describes the input.

    Parameters
    ----------
    method : "global", "columns" or "none"
        One range for all features, as pixels need; a range for each; or no change. A range that
        is only rounding error is not stretched.
    shape : tuple, optional
        The height, width and channels, if the samples are images. Picture files are brought to
        this shape for prediction.
    columns : list of str, optional
        The names of the features, by default those of the DataFrame that it is fitted on. A later
        DataFrame's columns are matched to them, in any order.
    """

    def __init__(
        self,
        method: str = "global",
        shape: Sequence[int] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        self.method = method
        self.shape = shape
        self.columns = columns

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        check_choice("The scaling method", self.method, ("global", "columns", "none"))
        given = list(getattr(X, "columns", []))
        names = given if self.columns is None else list(self.columns)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.pop("labels_", None)
        if names and len(set(names)) == len(names):
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)
            elif all(isinstance(name, int | str) for name in names):
                self.labels_ = names
        self.shape_ = np.shape(X)[1:] if self.shape is None and np.ndim(X) > 2 else self.shape
        samples = self._samples(X)
        self.n_features_in_ = samples.shape[1]
        self.brightness_ = None if self.shape_ is None else brightness_of(samples)
        self.low_ = np.zeros(1)
        self.span_ = np.ones(1)
        if self.method != "none":
            axis = 0 if self.method == "columns" else None
            self.low_, high = (np.atleast_1d(end(samples, axis)) * 1.0 for end in (np.min, np.max))
            flat = np.maximum(1.0, np.sqrt(ROUNDING) * np.abs(high))  # hides rounding at any size
            self.span_ = np.where(varies(self.low_, high), high - self.low_, flat)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        return self.formula(self.checked(X))

    def checked(self, X: ArrayLike) -> np.ndarray:
        """Return X as rows like those of training, or refuse it."""
        check_is_fitted(self)
        samples = self._samples(as_pixels(X, self))
        if samples.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {samples.shape[1]} features, but the model was fitted on "
                f"{self.n_features_in_}. Give samples like the training data, one per row."
            )
        check_units(samples, self.brightness_)
        return samples

    def formula(self, samples: Array) -> Array:
        """Return ``transform`` of rows in their own library, without its checks."""
        if not isinstance(samples, np.ndarray):
            return (samples - like(self.low_, samples)) / like(self.span_, samples)
        scaled = np.subtract(samples, self.low_, order="C")
        scaled /= self.span_
        return scaled

    def _picture_format(self) -> tuple[Sequence[int], float, float] | None:
        if not (shape := getattr(self, "shape_", self.shape)):
            return None
        high = 255 if self.method == "none" else (self.low_ + self.span_).max()
        return shape, float(self.low_.min()), float(high)

    def _samples(self, X: Any) -> np.ndarray:
        given = list(getattr(X, "columns", []))
        names = getattr(self, "feature_names_in_", self.columns)
        if names is not None and any(isinstance(name, str) for name in given):
            missing = sorted(set(names) - set(given))
            if missing:
                raise ValueError(f"X lacks columns that the model needs: {missing[:5]}. Add them.")
            X = X[list(names)]
        elif given and set(given) == set(getattr(self, "labels_", [])):
            X = X[self.labels_]
        if isinstance(X, np.ndarray) and X.ndim > 2:
            check_picture_shape(X.shape[1:], self.shape_)
            X = X.reshape(len(X), -1)
        is_bytes = isinstance(X, np.ndarray) and X.dtype == np.uint8 and X.ndim == 2 and X.size
        return np.asarray(X) if is_bytes else dense_samples(X)  # pixels need no check, and no copy
