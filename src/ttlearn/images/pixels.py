"""Pixels as features: their scale and their resolution."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ttlearn.basis.gram import dense_samples
from ttlearn.images.base import ImageTransformer, Shape, as_rows
from ttlearn.runtime.checks import check_choice, check_count


class Scale(TransformerMixin, BaseEstimator):
    """A model's first step: maps the training data's range to [0, 1], and describes the input.

    Parameters
    ----------
    method : "global", "columns" or "none"
        One range for all features, as pixels need; a range for each; or no change.
    shape : (height, width, channels), if samples are images
        Picture files are brought to this shape for prediction.
    columns : names of the features, if they have any
        A DataFrame's columns are matched to them, in any order.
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
        samples = self._samples(X)
        self.n_features_in_ = samples.shape[1]
        self.low_, self.span_ = np.zeros(1), np.ones(1)
        if self.method != "none":
            axis = 0 if self.method == "columns" else None
            self.low_ = np.atleast_1d(samples.min(axis=axis))
            span = samples.max(axis=axis) - self.low_
            self.span_ = np.where(span > 0, span, 1.0)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        samples = self._samples(X)
        if samples.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {samples.shape[1]} features, but the model was fitted on "
                f"{self.n_features_in_}. Give samples like the training data, one per row."
            )
        scaled = samples - self.low_
        scaled /= self.span_
        return scaled

    def _samples(self, X: Any) -> np.ndarray:
        given = list(getattr(X, "columns", []))
        if self.columns is not None and any(isinstance(name, str) for name in given):
            missing = sorted(set(self.columns) - set(given))
            if missing:
                raise ValueError(f"X lacks columns that the model needs: {missing[:5]}. Add them.")
            X = X[list(self.columns)]
        return dense_samples(as_rows(X))


class Pool(ImageTransformer):
    """The mean of each ``size`` x ``size`` square of pixels. Squares at the edge may be smaller."""

    def __init__(self, size: int = 2, shape: Sequence[int] | None = None) -> None:
        self.size = size
        self.shape = shape

    def pooled_shape(self, shape: Shape) -> Shape:
        check_count("size", self.size)
        return -(-shape[0] // self.size), -(-shape[1] // self.size), shape[2]

    def _learn(self, rows: Any) -> None:
        self.output_shape_ = self.pooled_shape(self.shape_)

    def _apply(self, images: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(images), *self.output_shape_))
        counts = np.zeros(self.output_shape_)
        for top, left in np.ndindex(self.size, self.size):
            part = images[:, top :: self.size, left :: self.size]
            sums[:, : part.shape[1], : part.shape[2]] += part
            counts[: part.shape[1], : part.shape[2]] += 1
        return sums / counts
