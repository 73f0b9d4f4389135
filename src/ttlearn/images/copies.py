"""Moved copies of images, made when they are asked for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.images.base import Shape, as_rows, image_shape
from ttlearn.kernels.warps import warp
from ttlearn.runtime.checks import check_count, check_flag, check_number, check_picture_shape
from ttlearn.runtime.progress import show_progress
from ttlearn.runtime.stream import Stream

BLOCK_PIXELS = 800_000
DRAWS = 7  # random numbers per copy


def _uniform(seed: int, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Return random numbers in [-1, 1) of shape (DRAWS, samples), by SplitMix64's mixer.

    They depend only on the seed, the row and the copy's number, so any process can make a copy
    again, in any order.
    """
    state = np.full((DRAWS, len(rows)), seed % 2**64, np.uint64)
    for part in (rows, copies, np.arange(DRAWS)[:, None]):
        state += (part.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**52 - 1


@dataclass(frozen=True)
class _Copies(Stream):
    shape: Shape = (1, 1, 1)
    limits: tuple[float, float, float, float] = (0, 0, 0, 0)
    flip: bool = False
    transformer: Any = None
    seed: int = 0

    @property
    def sample_shape(self) -> tuple[int, ...] | None:
        return None if self.transformer else self.shape

    def maps(self, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Return each copy's 2 x 3 map from its pixels to the original's, about the centre."""
        shift, rotation, scaling, shear = self.limits
        draws = _uniform(self.seed, rows + self.first_row, copies) * (copies > 0)
        angle = np.radians(rotation) * draws[0]
        slant = shear * draws[1]
        down, across = (1 + scaling) ** draws[2:4]
        cos = np.cos(angle)
        sin = np.sin(angle)
        across = np.where(self.flip & (copies % 2 == 1), -across, across)
        # A shift alone is by whole pixels, which spares the copy the blur of interpolation.
        moves = (
            shift * draws[4:6]
            if rotation or scaling or shear
            else np.round((shift + 0.5) * draws[4:6])
        )
        first = down * cos, -across * sin, moves[0]
        second = down * (sin + slant * cos), across * (cos - slant * sin), moves[1]
        return np.ascontiguousarray(np.transpose([first, second], (2, 0, 1)))

    def samples(self, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        step = max(1, BLOCK_PIXELS // math.prod(self.shape))
        maps = self.maps(rows, copies)
        parts = []
        for span in (slice(top, top + step) for top in range(0, len(rows), step)):
            images = np.asarray(self.X[rows[span]], np.float64).reshape(-1, *self.shape)
            moved = as_rows(warp(images, maps[span]))
            with show_progress(False):
                parts.append(self.transformer.transform(moved) if self.transformer else moved)
        return np.concatenate(parts)


def augmented(
    X: Any,
    copies: int,
    shift: float = 0,
    rotation: float = 0,
    scaling: float = 0,
    shear: float = 0,
    flip: bool = False,
    shape: Sequence[int] | None = None,
    transformer: Any = None,
    random_state: int = 0,
) -> Stream:
    """Return a stream of images and random copies of them, which are made as they are needed.

    The greedy solver and the hinge loss take it as X.
    The labels stay one per image. Each move is drawn evenly up to its limit, either way.

    Parameters
    ----------
    X : array
        The images, or their rows. It may be memory-mapped.
    copies : int
        How many there are of each image, itself included.
    shift : float, default=0
        The largest shift, in pixels.
    rotation : float, default=0
        The largest rotation, in degrees.
    scaling : float, default=0
        0.1 stretches or shrinks each axis by up to a tenth.
    shear : float, default=0
        The largest shear, in pixels sideways per pixel down.
    flip : bool, default=False
        Whether every other copy is a left-right mirror image.
    shape : tuple, optional
        The height, width and channels of flat rows. By default they are square.
    transformer : fitted transformer, optional
        It turns each slice of copies into features.
    random_state : int, default=0
        The seed of the moves.
    """
    check_count("copies", copies)
    check_count("random_state", random_state, least=0)
    check_flag("flip", flip)
    limits = {"shift": shift, "rotation": rotation, "scaling": scaling, "shear": shear}
    for name, limit in limits.items():
        check_number(name, limit)
    if copies > 1 and not (flip or any(limits.values())):
        raise ValueError(
            "The copies would all be equal. Set shift, rotation, scaling, shear or flip."
        )
    X = np.asanyarray(X)
    whole = image_shape(
        X.shape[1:] if shape is None and X.ndim > 2 else shape, int(np.prod(X.shape[1:]))
    )
    if X.ndim > 2:
        check_picture_shape(X.shape[1:], whole)
    return _Copies(
        X,
        0,
        copies,
        whole,
        (shift, rotation, scaling, shear),
        bool(flip),
        transformer,
        random_state,
    )
