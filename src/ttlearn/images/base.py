"""What the image transformers share: shapes, checks, and working in blocks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ttlearn.runtime.array_api import Array, prefers_formula, reshaped
from ttlearn.runtime.checks import check_count, check_picture_shape
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.runtime.picture_input import listed_files
from ttlearn.runtime.progress import progress_bar

BLOCK_PIXELS = 400_000

Shape = tuple[int, int, int]


def image_shape(shape: Sequence[int] | None, width: int) -> Shape:
    """Return (height, width, channels) for rows of ``width`` values.

    Without a ``shape``, the images are taken to be square, and grey or RGB.
    """
    if shape is None:
        for channels in (1, 3):
            side = math.isqrt(width // channels)
            if side * side * channels == width:
                return side, side, channels
        raise ValueError(
            f"Rows of {width} values are not square images. Give shape=(height, width) or "
            "(height, width, channels)."
        )
    if isinstance(shape, str) or not np.iterable(shape) or len(shape) not in (2, 3):
        raise ValueError(f"shape must be (height, width[, channels]); got {shape!r}.")
    for side in shape:
        check_count("Each entry of shape", side)
    if math.prod(shape) != width:
        raise ValueError(
            f"shape={tuple(shape)} has {math.prod(shape)} values, but each sample has {width}. "
            "Correct the shape."
        )
    return int(shape[0]), int(shape[1]), int(shape[2]) if len(shape) == 3 else 1


def as_rows(X: Any) -> Any:
    """Return a stack of images as one row each. Anything else is left for scikit-learn to check."""
    return X.reshape(len(X), -1) if isinstance(X, np.ndarray) and X.ndim > 2 else X


class ImageTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A transformer of rows of pixels, or of an array (samples, height, width[, channels]).

    In a row, the channels come last.
    """

    shape: Sequence[int] | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Learn the images' shape, and whatever else the transformer needs."""
        shape = self.shape
        if shape is None and isinstance(X, np.ndarray) and X.ndim > 2:
            shape = X.shape[1:]
        rows = validate_data(self, as_rows(X), accept_sparse="csr")
        self.shape_ = image_shape(shape, rows.shape[1])
        self._check_shape(X)
        self._learn(rows)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Return one row of features for each image."""
        check_is_fitted(self)
        if listed_files(X):
            raise ValueError(
                f"A {type(self).__name__} does not know its pictures' units, so it takes no files. "
                "Put ttlearn.images.Scale before it."
            )
        self._check_shape(X)
        rows = validate_data(self, as_rows(X), accept_sparse="csr", reset=False)
        size = rows.shape[0]
        width = self._n_features_out
        work = f"{type(self).__name__} on {size:,} images"
        require_memory(8 * size * width, memory_budget(None), work, "Use fewer images.")
        out = np.empty((size, width))
        top = 0
        with progress_bar(type(self).__name__, size) as bar:
            for images in self._blocks(rows):
                out[top : top + len(images)] = self.apply(images)
                top += len(images)
                bar.update(len(images))
        return out

    def _check_shape(self, X: Any) -> None:
        if isinstance(X, np.ndarray) and X.ndim > 2:
            check_picture_shape(X.shape[1:], self.shape_)

    @property
    def _n_features_out(self) -> int:
        return self.apply(np.zeros((1, *self.shape_))).size

    def _images(self, rows: Any) -> np.ndarray:
        dense = rows.toarray() if sparse.issparse(rows) else rows
        return np.require(dense, np.float64, ["C", "W"]).reshape(-1, *self.shape_)

    def _blocks(self, rows: Any) -> Iterator[np.ndarray]:
        step = max(1, BLOCK_PIXELS // rows.shape[1])
        return (self._images(rows[top : top + step]) for top in range(0, rows.shape[0], step))

    def _learn(self, rows: Any) -> None:
        """Check the settings, and fit what there is to fit."""

    def apply(self, images: np.ndarray) -> np.ndarray:
        """Transform an array (samples, height, width, channels) into a row for each."""
        if prefers_formula(len(images)):
            return self.formula(images)
        return as_rows(self._apply(images))

    def formula(self, X: Array) -> Array:
        """Return ``transform`` in the library of X, without its checks."""
        return self._formula(reshaped(X, -1, *self.shape_))

    def _apply(self, images: np.ndarray) -> np.ndarray:
        """Transform images as fast as can be. The samples stay first."""
        return self._formula(images)

    def _formula(self, images: Array) -> Array:
        """Transform images into rows, by the array API."""
        raise NotImplementedError
