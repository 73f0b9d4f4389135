"""Functions of pixel groups: gradient histograms and learned patch filters."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state
from sklearn.utils.extmath import randomized_svd

from ttlearn.images.base import ImageTransformer, as_rows
from ttlearn.kernels import pixel_groups
from ttlearn.runtime.array_api import (
    Array,
    angle,
    like,
    matmul,
    namespace,
    positive_part,
    reshaped,
    root,
)
from ttlearn.runtime.checks import check_count, check_number
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.tensor.convolutional import windows

PCA_SAMPLES = 10_000
MANY_COMPONENTS = 800  # so wide a sketch finds the strong ones in one round
LEAST_SPREAD = 1e-3  # of the largest; whitening must not blow up components that are only noise
POOLING_WIDTH = 0.45  # the Gaussian's sigma, in cells: 1.8 pixels for 28 pixels in 7 cells
FILTER_PATCHES = 100_000
KMEANS_ROUNDS = 10
CONTRAST_FLOOR = 0.01  # added to a patch's variance, so that noise in flat patches stays small
WHITENING_FLOOR = 0.1


def pooling_weights(length: int, cells: int) -> np.ndarray:
    """Return a Gaussian about the centre of each cell, as an array (cells, length)."""
    cells = min(cells, length)
    offsets = (np.arange(length) + 0.5) * cells / length - (np.arange(cells)[:, None] + 0.5)
    weights = np.exp(-0.5 * (offsets / POOLING_WIDTH) ** 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _pad(images: np.ndarray, window: int) -> np.ndarray:
    margins = (window - 1) // 2, window // 2
    return np.pad(images, ((0, 0), margins, margins, (0, 0)), "edge")


class _GroupFeatures(ImageTransformer):
    """Principal components of the square roots of pooled responses, of total variance 1."""

    cells: int
    components: int
    random_state: Any
    whitening: float

    def _learn(self, rows: Any) -> None:
        check_count("cells", self.cells)
        check_count("components", self.components)
        check_number("whitening", self.whitening, below=1)
        rng = check_random_state(self.random_state)
        chosen = rows[rng.permutation(rows.shape[0])[:PCA_SAMPLES]]
        self._learn_responses(chosen, rng)
        described = np.vstack([self._describe(images) for images in self._blocks(chosen)])
        self.mean_ = described.mean(axis=0, dtype=np.float64).astype(np.float32)
        described -= self.mean_
        count = min(self.components, *described.shape)
        rounds = 0 if count == min(described.shape) else 1 if count > MANY_COMPONENTS else 3
        _, spreads, axes = randomized_svd(described, count, n_iter=rounds, random_state=rng)
        gains = np.maximum(spreads / (spreads[0] or 1.0), LEAST_SPREAD) ** -self.whitening
        total = np.linalg.norm(gains * spreads) / np.sqrt(len(described))
        self.projection_ = np.ascontiguousarray(axes.T * gains / (total or 1.0), np.float32)

    def _describe(self, images: np.ndarray) -> np.ndarray:
        down, across = (pooling_weights(length, self.cells) for length in self.shape_[:2])
        return np.sqrt(as_rows(self._responses(images, down, across)))

    def _apply(self, images: np.ndarray) -> np.ndarray:
        return (self._describe(images) - self.mean_) @ self.projection_

    def _formula(self, images: Array) -> Array:
        height, width, _ = self.shape_
        down, across = (pooling_weights(length, self.cells) for length in (height, width))
        depth = len(self.mean_) // (len(down) * len(across))
        responses = reshaped(self._response_formula(images), -1, height, width * depth)
        rows = reshaped(matmul(like(down, images), responses), -1, width, depth)
        described = root(reshaped(matmul(like(across, images), rows), -1, len(self.mean_)))
        return matmul(described - like(self.mean_, images), like(self.projection_, images))

    def _response_formula(self, images: Array) -> Array:
        """Return the responses at each pixel of each image, before they are pooled."""
        raise NotImplementedError

    def _learn_responses(self, rows: Any, rng: np.random.RandomState) -> None:
        raise NotImplementedError

    def _responses(self, images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class GradientHistograms(_GroupFeatures):
    """Features that measure the edges in each direction, near each cell of a coarse grid.

    Parameters
    ----------
    directions : int
        The number of directions that the gradients are shared among.
    cells : int
        The grid is cells x cells, whatever the image size.
    components : int
        The number of principal components that are kept.
    shape : tuple, optional
        The height, width and channels of flat rows. By default they are square.
    random_state : int or RandomState
        The seed of the PCA and of its subsample.
    whitening : float, from 0 to under 1
        Each component is divided by its spread to this power, so that weak ones count for more.
    """

    def __init__(
        self,
        directions: int = 12,
        cells: int = 7,
        components: int = 196,
        shape: Sequence[int] | None = None,
        random_state: Any = 0,
        whitening: float = 0.0,
    ) -> None:
        self.directions = directions
        self.cells = cells
        self.components = components
        self.shape = shape
        self.random_state = random_state
        self.whitening = whitening

    def _learn_responses(self, rows: Any, rng: np.random.RandomState) -> None:
        check_count("directions", self.directions)

    def _responses(self, images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        return pixel_groups.gradient_histograms(_pad(images, 3), self.directions, down, across)

    def _response_formula(self, images: Array) -> Array:
        xp = namespace(images)
        around = reshaped(windows(images, self.shape_, (3, 3), True), -1, 9, self.shape_[2], 1)
        dy, dx = around[:, 7, ...] - around[:, 1, ...], around[:, 5, ...] - around[:, 3, ...]
        count = int(self.directions)
        turns = angle(dy, dx) * (count / (2 * math.pi)) - like(np.arange(count), images)
        offsets = xp.abs(turns - count * xp.round(turns / count))
        shares = positive_part(1 - offsets) + positive_part(1 - count + offsets)
        return root(dx * dx + dy * dy) * shares


class PatchFilters(_GroupFeatures):
    """Responses to filters that spherical k-means finds in whitened patches.

    The pixels should lie in [0, 1].

    Parameters
    ----------
    size : int
        Patches are size x size.
    filters : int
        The number of filters.
    threshold : float
        A response counts by how far it, or its negative, exceeds this.
    cells, components, shape, random_state, whitening
        These are as for GradientHistograms.
    """

    def __init__(
        self,
        size: int = 5,
        filters: int = 128,
        threshold: float = 0.5,
        cells: int = 6,
        components: int = 400,
        shape: Sequence[int] | None = None,
        random_state: Any = 0,
        whitening: float = 0.0,
    ) -> None:
        self.size = size
        self.filters = filters
        self.threshold = threshold
        self.cells = cells
        self.components = components
        self.shape = shape
        self.random_state = random_state
        self.whitening = whitening

    def _learn_responses(self, rows: Any, rng: np.random.RandomState) -> None:
        check_count("size", self.size, least=2)
        check_count("filters", self.filters)
        check_number("threshold", self.threshold)
        patches = self._sample_patches(rows[:2000], rng)
        variances, axes = np.linalg.eigh(patches.T @ patches / len(patches))
        whiten = axes / np.sqrt(np.maximum(variances, 0) + WHITENING_FLOOR) @ axes.T
        centres = _spherical_kmeans(patches @ whiten, self.filters, rng)
        self.filters_ = np.ascontiguousarray(whiten @ centres.T, np.float32)

    def _sample_patches(self, rows: Any, rng: np.random.RandomState) -> np.ndarray:
        each = FILTER_PATCHES // rows.shape[0]
        found = []
        for images in self._blocks(rows):
            for image in _pad(images, self.size):
                patches = pixel_groups.normalised_patches(image, self.size, CONTRAST_FLOOR)
                found.append(patches[rng.permutation(len(patches))[:each]])
        return np.vstack(found)

    def _responses(self, images: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        settings = self.size, CONTRAST_FLOOR, self.filters_, float(self.threshold)
        with one_blas_thread():
            return pixel_groups.filter_responses(_pad(images, self.size), *settings, down, across)

    def _response_formula(self, images: Array) -> Array:
        xp = namespace(images)
        patches = windows(images, self.shape_, (self.size, self.size), True)
        centred = patches - xp.mean(patches, axis=1, keepdims=True)
        spreads = xp.sqrt(xp.mean(centred * centred, axis=1, keepdims=True) + CONTRAST_FLOOR)
        both_signs = like(np.hstack([self.filters_, -self.filters_]), images)
        return positive_part(matmul(centred / spreads, both_signs) - float(self.threshold))


def _spherical_kmeans(points: np.ndarray, count: int, rng: np.random.RandomState) -> np.ndarray:
    """Return unit vectors, each along the points that lie nearest to it or to its negative."""
    centres = rng.standard_normal((count, points.shape[1])).astype(points.dtype)
    for _ in range(KMEANS_ROUNDS):
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        pulls = np.zeros_like(centres)
        for block in np.array_split(points, len(points) // 1000 + 1):  # which stays in cache
            overlaps = block @ centres.T
            nearest = np.abs(overlaps).argmax(axis=1)
            rows = np.arange(len(block) + 1)
            owners = overlaps[rows[:-1], nearest], nearest, rows
            pulls += sparse.csc_array(owners, shape=(count, len(block))) @ block
        centres += pulls
    return centres / np.linalg.norm(centres, axis=1, keepdims=True)
