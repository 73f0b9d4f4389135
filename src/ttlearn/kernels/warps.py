"""Affine maps of images (n, height, width, channels)."""

import math

import numpy as np
from numba import prange

from ttlearn.kernels.jit import parallel


@parallel
def warp(images: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Return the mapped images, interpolated bilinearly and with their edges repeated.

    ``maps[n] @ (i, j, 1)`` is where the output's pixel (i, j) comes from, both counted from the
    centre.
    """
    count, height, width, channels = images.shape
    out = np.empty_like(images)
    middle = (height - 1) / 2
    centre = (width - 1) / 2
    for n in prange(count):
        image = images[n]
        target = out[n]
        m = maps[n]
        for i in range(height):
            for j in range(width):
                y = m[0, 0] * (i - middle) + m[0, 1] * (j - centre) + m[0, 2] + middle
                x = m[1, 0] * (i - middle) + m[1, 1] * (j - centre) + m[1, 2] + centre
                y = min(max(y, 0.0), height - 1.0)
                x = min(max(x, 0.0), width - 1.0)
                a = math.floor(y)
                b = math.floor(x)
                below = min(a + 1, height - 1)
                right = min(b + 1, width - 1)
                dy = y - a
                dx = x - b
                for c in range(channels):
                    upper = image[a, b, c] + dx * (image[a, right, c] - image[a, b, c])
                    lower = image[below, b, c] + dx * (image[below, right, c] - image[below, b, c])
                    target[i, j, c] = upper + dy * (lower - upper)
    return out
