"""Moving pixels: deskewing, and shifted or mirrored copies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.images.base import ImageTransformer, Shape, as_rows, image_shape
from ttlearn.kernels import pixel_groups
from ttlearn.runtime.array_api import (
    Array,
    above_zero,
    like,
    matmul,
    namespace,
    positive_part,
    reshaped,
    take,
)
from ttlearn.runtime.checks import check_count, check_picture_shape
from ttlearn.runtime.memory import memory_budget, require_memory


class Deskew(ImageTransformer):
    """A transformer that centres each image and shears it upright, by its moments.

    It is meant for bright ink on a background of zero.
    """

    def __init__(self, shape: Sequence[int] | None = None) -> None:
        self.shape = shape

    def _apply(self, images: np.ndarray) -> np.ndarray:
        return pixel_groups.deskew(images)

    def _formula(self, images: Array) -> Array:
        xp = namespace(images)
        height, width, channels = self.shape_
        i, j = like(np.arange(height)[:, None], images), like(np.arange(width), images)
        ink = xp.sum(positive_part(images), axis=3)
        mass = xp.sum(ink, axis=(1, 2), keepdims=True)
        shares = ink / above_zero(mass)

        def mean(values: Array) -> Array:
            return xp.sum(shares * values, axis=(1, 2), keepdims=True)

        def resampled(lines: Array, places: Array, length: int) -> Array:
            """Interpolate along the last axis but one. ``places`` ends in an axis of length 1."""
            return matmul(
                positive_part(1 - xp.abs(places - like(np.arange(length), images))), lines
            )

        centre_i, centre_j = mean(i), mean(j)
        variance = mean(i * i) - centre_i * centre_i
        slant = (mean(i * j) - centre_i * centre_j) / xp.maximum(variance, like(1e-9, images))
        slant = xp.where(variance > 1e-9, slant, like(0, images))
        down = i - (height - 1) / 2
        rows = resampled(reshaped(images, -1, height, width * channels), down + centre_i, height)
        across = j - (width - 1) / 2 + centre_j + slant * down
        upright = resampled(reshaped(rows, -1, *self.shape_), across[..., None], width)
        has_ink = xp.astype(mass[..., None] > 0, images.dtype)
        return reshaped(upright * has_ink, -1, math.prod(self.shape_))


def augment(
    X: ArrayLike,
    y: ArrayLike,
    shift: int = 0,
    flip: bool = False,
    shape: Sequence[int] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the images as rows, followed by copies of them, and the labels of all.

    ``shift`` adds four copies, moved that far up, down, left and right, with the edge repeated.
    ``flip`` adds the left-right mirror image of each. Split validation images off first.
    """
    check_count("shift", shift, least=0)
    given = np.asarray(X)
    labels = np.asarray(y)
    shape = given.shape[1:] if shape is None and given.ndim > 2 else shape
    height, width, channels = image_shape(shape, as_rows(given).shape[1])
    if given.ndim > 2:
        check_picture_shape(given.shape[1:], (height, width, channels))
    moves = [(0, 0), *([(-shift, 0), (shift, 0), (0, -shift), (0, shift)] if shift else [])]
    work = f"Augmenting {len(given):,} images"
    count = len(moves) * (1 + bool(flip))
    require_memory(2 * count * given.nbytes, memory_budget(None), work, "Use fewer copies.")
    images = given.reshape(-1, height, width, channels)
    copies = []
    for down, right in moves:
        moved = images.take(np.arange(height) - down, axis=1, mode="clip")
        copies.append(moved.take(np.arange(width) - right, axis=2, mode="clip"))
    copies += [copy[:, :, ::-1] for copy in copies] if flip else []
    return as_rows(np.concatenate(copies)), np.concatenate([labels] * count)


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
        return self.means(images)

    def _formula(self, images: Array) -> Array:
        """Sum in the kernel's order, so that both round alike."""
        xp = namespace(images)
        height, width, channels = self.shape_
        down, across, _ = self.output_shape_
        tall, wide = min(self.size, height), min(self.size, width)
        places = np.full((down * tall, across * wide), height * width)  # of a zero
        places[:height, :width] = np.arange(height * width).reshape(height, width)
        by_corner = places.reshape(down, tall, across, wide).transpose(1, 3, 0, 2)
        squares = by_corner.reshape(tall * wide, down * across)
        pixels = reshaped(images, -1, height * width, channels)
        pixels = xp.concat([pixels, xp.zeros_like(pixels[:, :1, :])], axis=1)
        first, *others = (take(pixels, corner, 1) for corner in squares)
        counts = np.count_nonzero(squares < height * width, axis=0)[:, None]
        return reshaped(sum(others, first) / like(counts, images), -1, down * across * channels)

    def means(
        self, images: np.ndarray, levels: np.ndarray | None = None, dtype: Any = np.float64
    ) -> np.ndarray:
        """Pool checked images. With ``levels``, a pixel is a byte, and stands for its entry."""
        out = np.empty((len(images), *self.pooled_shape(images.shape[1:])), dtype)
        pixel_groups.square_means(images, self.size, levels, out)
        return out
