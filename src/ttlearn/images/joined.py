"""Several kinds of features side by side."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from ttlearn.images.base import ImageTransformer
from ttlearn.runtime.array_api import Array, namespace


def side_by_side(parts: Sequence[Array]) -> Array:
    """Join rows of features, so that parts with a total variance of 1 give such a whole."""
    if len(parts) == 1:
        return parts[0]
    return namespace(parts[0]).concat(list(parts), axis=1) / math.sqrt(len(parts))


class Joined(ImageTransformer):
    """The outputs of several transformers in one row, so that the kernel is the product of theirs.

    Unlike scikit-learn's FeatureUnion it can be saved, and parts with a total variance of 1 give
    a whole with a total variance of 1.

    Parameters
    ----------
    parts : list of transformers
        They come from ``ttlearn.images``, such as GradientHistograms and PatchFilters.
    shape : tuple, optional
        The height, width and channels of flat rows. By default they are square.
    """

    def __init__(
        self, parts: Sequence[ImageTransformer], shape: Sequence[int] | None = None
    ) -> None:
        self.parts = parts
        self.shape = shape

    def _learn(self, rows: Any) -> None:
        parts = self.parts if isinstance(self.parts, list | tuple) else []
        if not parts or not all(isinstance(part, ImageTransformer) for part in parts):
            raise ValueError(
                f"parts must be a list such as [GradientHistograms(), PatchFilters()]; "
                f"got {self.parts!r}."
            )
        self.parts_ = [clone(part).set_params(shape=self.shape_).fit(rows) for part in parts]

    def _apply(self, images: np.ndarray) -> np.ndarray:
        return side_by_side([part.apply(images) for part in self.parts_])

    def _formula(self, images: Array) -> Array:
        return side_by_side([part.formula(images) for part in self.parts_])
