"""Responses of pixel neighbourhoods, pooled to a coarse grid. Images are (n, height, width, c)."""

import math

import numpy as np
from numba import prange

from ttlearn.kernels.jit import parallel, serial


@serial
def _pool(responses: np.ndarray, down: np.ndarray, across: np.ndarray, out: np.ndarray) -> None:
    """Write the sum of down[a, i] across[b, j] responses[i, j] to ``out[a, b]``."""
    height, width, depth = responses.shape
    rows = np.dot(down, responses.reshape(height, width * depth))
    for a in range(len(rows)):
        np.dot(across, rows[a].reshape(width, depth), out[a])


@parallel
def square_means(
    images: np.ndarray, size: int, levels: np.ndarray | None, means: np.ndarray
) -> None:
    """Write the mean of each square of pixels. Those at the far edges may be smaller.

    With ``levels``, the pixels are whole numbers, and each stands for its entry there.
    """
    count, height, width, channels = images.shape
    for n in prange(count):
        sums = np.empty(means.shape[2])
        for i in range(means.shape[1]):
            rows = min(size, height - i * size)
            for c in range(channels):
                for j in range(len(sums)):
                    sums[j] = 0
                # Each sum grows in memory, so that its order, and its rounding, stay fixed.
                for top in range(rows):
                    for left in range(min(size, width)):
                        for j in range((width - left + size - 1) // size):
                            pixel = images[n, i * size + top, j * size + left, c]
                            sums[j] += pixel if levels is None else levels[pixel]
                for j in range(len(sums)):
                    means[n, i, j, c] = sums[j] / (rows * min(size, width - j * size))


@parallel
def gradient_histograms(
    padded: np.ndarray, directions: int, down: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Return pooled histograms of the gradients of images that are padded by one pixel.

    Each gradient's length is shared between the two nearest directions.
    """
    count = len(padded)
    channels = padded.shape[3]
    height = padded.shape[1] - 2
    width = padded.shape[2] - 2
    out = np.empty((count, len(down), len(across), channels * directions), np.float32)
    for n in prange(count):
        image = padded[n]
        responses = np.zeros((height, width, channels * directions), np.float32)
        for i in range(height):
            for j in range(width):
                for c in range(channels):
                    dy = image[i + 2, j + 1, c] - image[i, j + 1, c]
                    dx = image[i + 1, j + 2, c] - image[i + 1, j, c]
                    if dx == 0 and dy == 0:
                        continue
                    turn = (math.atan2(dy, dx) / (2 * math.pi) + 1) * directions
                    length = math.sqrt(dx * dx + dy * dy)
                    below = int(turn)
                    share = turn - below
                    first = c * directions
                    responses[i, j, first + below % directions] += length * (1 - share)
                    responses[i, j, first + (below + 1) % directions] += length * share
        _pool(responses, down, across, out[n])
    return out


@serial
def normalised_patches(image: np.ndarray, size: int, floor: float) -> np.ndarray:
    """Return every size x size patch, less its mean and divided by sqrt(its variance + floor)."""
    height = image.shape[0] - size + 1
    width = image.shape[1] - size + 1
    run = size * image.shape[2]
    rows = image.reshape(len(image), -1)
    patches = np.empty((height * width, size * run), np.float32)
    for i in range(height):
        for j in range(width):
            patch = patches[i * width + j]
            left = j * image.shape[2]
            total = 0.0
            squares = 0.0
            for a in range(size):
                for b in range(run):
                    value = rows[i + a, left + b]
                    patch[a * run + b] = value
                    total += value
                    squares += value * value
            mean = total / len(patch)
            gain = 1 / math.sqrt(max(squares / len(patch) - mean * mean, 0.0) + floor)
            for k in range(len(patch)):
                patch[k] = (patch[k] - mean) * gain
    return patches


@parallel
def filter_responses(
    padded: np.ndarray,
    size: int,
    floor: float,
    filters: np.ndarray,
    threshold: float,
    down: np.ndarray,
    across: np.ndarray,
) -> np.ndarray:
    """Return, pooled, by how much each filter's response and its negative exceed ``threshold``."""
    count = filters.shape[1]
    zero = np.float32(0)
    level = np.float32(threshold)
    out = np.empty((len(padded), len(down), len(across), 2 * count), np.float32)
    height, width = down.shape[1], across.shape[1]
    for n in prange(len(padded)):
        patches = normalised_patches(padded[n], size, floor)
        # One row of the image at a time, so that its responses stay in cache.
        linear = np.empty((width, count), np.float32)
        responses = np.empty((width, 2 * count), np.float32)
        rows = np.empty((height, len(across), 2 * count), np.float32)
        for i in range(height):
            np.dot(patches[i * width : (i + 1) * width], filters, linear)
            for j in range(width):
                source = linear[j]
                rises = responses[j, :count]
                falls = responses[j, count:]
                for k in range(count):
                    rises[k] = source[k] - level if source[k] > level else zero
                    falls[k] = -source[k] - level if -source[k] > level else zero
            np.dot(across, responses, rows[i])
        np.dot(down, rows.reshape(height, -1), out[n].reshape(len(down), -1))
    return out


@parallel
def deskew(images: np.ndarray) -> np.ndarray:
    """Shear each image until its ink is upright, and centre it. Outside it all is zero."""
    count, height, width, channels = images.shape
    out = np.empty_like(images)
    for n in prange(count):
        image = images[n]
        target = out[n]
        mass = 0.0
        sum_i = 0.0
        sum_j = 0.0
        sum_ii = 0.0
        sum_ij = 0.0
        for i in range(height):
            for j in range(width):
                for c in range(channels):
                    ink = max(image[i, j, c], 0.0)
                    mass = mass + ink
                    sum_i = sum_i + ink * i
                    sum_j = sum_j + ink * j
                    sum_ii = sum_ii + ink * i * i
                    sum_ij = sum_ij + ink * i * j
                    target[i, j, c] = 0
        if mass == 0:
            continue
        centre_i = sum_i / mass
        centre_j = sum_j / mass
        variance = sum_ii / mass - centre_i**2
        slant = (sum_ij / mass - centre_i * centre_j) / variance if variance > 1e-9 else 0.0
        for i in range(height):
            y = i - (height - 1) / 2 + centre_i
            for j in range(width):
                x = j - (width - 1) / 2 + centre_j + slant * (y - centre_i)
                for a in range(max(math.floor(y), 0), min(math.floor(y) + 2, height)):
                    for b in range(max(math.floor(x), 0), min(math.floor(x) + 2, width)):
                        for c in range(channels):
                            target[i, j, c] += (1 - abs(y - a)) * (1 - abs(x - b)) * image[a, b, c]
    return out
