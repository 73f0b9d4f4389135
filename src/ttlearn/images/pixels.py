"""Pixels as features, at a lower resolution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ttlearn.images.base import ImageTransformer, Shape
from ttlearn.kernels import pixel_groups
from ttlearn.runtime.checks import check_count
from ttlearn.tables.scale import Scale

__all__ = ["Pool", "Scale"]  # as released


class Pool(ImageTransformer):
    """A transformer that averages each ``size`` x ``size`` square of pixels.

    The squares at the right and bottom edges may be smaller.
    """

    def __init__(self, size: int = 2, shape: Sequence[int] | None = None) -> None:
        self.size = size
        self.shape = shape

    def pooled_shape(self, shape: Shape) -> Shape:
        check_count("size", self.size)
        return -(-shape[0] // self.size), -(-shape[1] // self.size), shape[2]

    def _learn(self, rows: Any) -> None:
        self.output_shape_ = self.pooled_shape(self.shape_)

    def _apply(self, images: np.ndarray) -> np.ndarray:
        return pixel_groups.square_means(images, self.size)
