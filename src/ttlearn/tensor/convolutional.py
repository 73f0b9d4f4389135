"""A convolutional network of cores, and its formula in plain NumPy."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.conv.layout import NORM_FLOOR

POOLED, DENSE = "p", "d"
Grid = tuple[int, int, int]  # height, width, and the entries at each position


class Level(NamedTuple):
    """A level's rank and kind, the grid of its input, and the rows and columns of its window."""

    rank: int
    kind: str
    grid: Grid
    window: tuple[int, int]

    @property
    def length(self) -> int:
        return math.prod(self.window) * self.grid[2]

    @property
    def output(self) -> Grid:
        pool = 2 if self.kind == POOLED else 1
        return -(-self.grid[0] // pool), -(-self.grid[1] // pool), self.rank


def parse_ranks(ranks: str | Sequence[str | int]) -> list[tuple[int, str]]:
    """Read levels such as "16p 32p 128d": a rank, then p if it is pooled or d if it is dense."""
    words = map(str, ranks) if np.iterable(ranks) and not isinstance(ranks, str) else [str(ranks)]
    text = " ".join(" ".join(words).replace(",", " ").split())
    found = [(int(rank), kind) for rank, kind in re.findall(r"(\d+)([pd]?)", text)]
    is_sound = re.fullmatch(r"\d+p?( \d+p?)*( \d+d)?", text)
    if not is_sound or any(not rank or rank % LINE for rank, _ in found):
        raise ValueError(
            f"ranks must be 'auto', or levels such as '16p 32p 128d': multiples of {LINE}, with p "
            f"if pooled, and the last with d if its window is the whole grid; got {ranks!r}."
        )
    return found


def plan_levels(grid: Grid, ranks: str | Sequence[str | int], outputs: int) -> list[Level]:
    """Return the levels, and last the linear map as a dense one."""
    levels = []
    for rank, kind in [*parse_ranks(ranks), (outputs, DENSE)]:
        grid = (1, 1, math.prod(grid)) if kind == DENSE else grid
        window = 3 if grid[0] > 1 else 1, 3 if grid[1] > 1 else 1
        levels.append(Level(rank, kind, grid, window))
        grid = levels[-1].output
    return levels


def windows(x: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    """Return the zero-padded window of each position of (samples, height, width, entries)."""
    _, height, width, _ = x.shape
    padded = np.pad(x, [(0, 0), *[(side // 2, side // 2) for side in window], (0, 0)])
    taps = [padded[:, y : y + height, x : x + width] for y, x in np.ndindex(window)]
    return np.concatenate(taps, axis=3)


def _pooled(h: np.ndarray) -> np.ndarray:
    h = np.pad(h, [(0, 0), (0, h.shape[1] % 2), (0, h.shape[2] % 2), (0, 0)], mode="edge")
    return (h[:, ::2, ::2] + h[:, ::2, 1::2] + h[:, 1::2, ::2] + h[:, 1::2, 1::2]) / 4


@dataclass(frozen=True, eq=False)
class CoreNetwork:
    """Each level's factor has b as its first row, and W below. The outputs have ``scales``."""

    grid: Grid
    ranks: str
    factors: list[np.ndarray]
    scales: np.ndarray

    def __post_init__(self) -> None:
        shapes = [(1 + level.length, level.rank) for level in self.levels]
        if [factor.shape for factor in self.factors] != shapes or min(self.grid) < 1:
            raise ValueError(f"The factors do not fit the levels {self.ranks!r} on {self.grid}.")

    @property
    def levels(self) -> list[Level]:
        return plan_levels(self.grid, self.ranks, len(self.scales))

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    def evaluate(self, entries: np.ndarray) -> np.ndarray:
        """Return the outputs for rows of standardised entries."""
        x = entries
        for index, (level, factor) in enumerate(zip(self.levels[:-1], self.factors, strict=False)):
            x = x.reshape(len(x), *level.grid)
            z = windows(x, level.window) @ factor[1:] + factor[0]
            h = z * (z + 1)
            if index and level.kind != DENSE and h.shape == x.shape:
                h = h + x
            h = _pooled(h) if level.kind == POOLED else h
            x = h / np.sqrt(np.mean(h * h, axis=3, keepdims=True) + NORM_FLOOR)
        return (x.reshape(len(x), -1) @ self.factors[-1][1:] + self.factors[-1][0]) * self.scales
