"""The order in which a tensor train's cores meet an image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from ttlearn.images.base import ImageTransformer
from ttlearn.runtime.array_api import Array, like, matmul, reshaped, take
from ttlearn.runtime.checks import check_choice


def _hilbert_distance(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Return each point's distance along a Hilbert curve through a power-of-two square."""
    distance = np.zeros_like(i)
    half = 1 << int(max(i.max(), j.max())).bit_length() >> 1
    while half:
        lower = i >= half
        right = j >= half
        distance += half * half * np.where(right, 3 - lower, lower)
        i = i % half
        j = j % half
        # The upper quarters are traversed mirrored in a diagonal, the right one in the other.
        i, j = (
            np.where(lower, i, np.where(right, half - 1 - j, j)),
            np.where(lower, j, np.where(right, half - 1 - i, i)),
        )
        half >>= 1
    return distance


# For each ordering, what the positions (i, j) are sorted by.
SORT_KEYS = {
    "rows": lambda i, j: i,
    "snake": lambda i, j: i * (j.max() + 1) + np.where(i % 2, j.max() - j, j),
    "hilbert": _hilbert_distance,
    "dct": lambda i, j: i * i + j * j,
}


class Reorder(ImageTransformer):
    """A transformer that puts the pixels in the order in which a tensor train meets them.

    ``ordering`` is "rows", "snake" or "hilbert". "dct" gives the cosine coefficients instead, from
    the lowest frequency up. A pixel's channels stay together. Only "dct" makes a difference to
    kernel MANDy.
    """

    def __init__(self, ordering: str = "snake", shape: Sequence[int] | None = None) -> None:
        self.ordering = ordering
        self.shape = shape

    def _learn(self, rows: Any) -> None:
        check_choice("ordering", self.ordering, SORT_KEYS)
        positions = np.indices(self.shape_[:2]).reshape(2, -1)
        self.order_ = np.argsort(SORT_KEYS[self.ordering](*positions), kind="stable")

    def _formula(self, images: Array) -> Array:
        height, width, channels = self.shape_
        if self.ordering == "dct":
            down, across = (fft.dct(np.eye(side), axis=0, norm="ortho") for side in (height, width))
            rows = matmul(like(down, images), reshaped(images, -1, height, width * channels))
            images = matmul(like(across, images), reshaped(rows, -1, width, channels))
        pixels = take(reshaped(images, -1, height * width, channels), self.order_, 1)
        return reshaped(pixels, -1, height * width * channels)
