"""A convolutional network of cores, and its formula for any library of arrays."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.conv.layout import NORM_FLOOR
from ttlearn.runtime.array_api import Array, like, matmul, namespace, reshaped, take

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


@functools.lru_cache(64)
def window_places(grid: tuple[int, int], window: tuple[int, int], repeats_edge: bool) -> np.ndarray:
    """Return the positions in each window. Beyond the edge, it is that or one past the last."""
    places = np.arange(math.prod(grid)).reshape(grid)
    margins = [((side - 1) // 2, side // 2) for side in window]
    beyond: Any = {"mode": "edge"} if repeats_edge else {"constant_values": places.size}
    padded = np.pad(places, margins, **beyond)
    return np.lib.stride_tricks.sliding_window_view(padded, window).ravel()


def windows(x: Array, grid: Grid, window: tuple[int, int], repeats_edge: bool = False) -> Array:
    """Return a row for each position of each sample: its window, padded with zeros by default."""
    xp = namespace(x)
    if window != (1, 1):
        x = reshaped(x, -1, grid[0] * grid[1], grid[2])
        x = x if repeats_edge else xp.concat([x, xp.zeros_like(x[:, :1, :])], axis=1)
        x = take(x, window_places(grid[:2], window, repeats_edge), 1)
    return reshaped(x, -1, math.prod(window) * grid[2])


def _pooled(h: Array, height: int, width: int, rank: int) -> Array:
    """Return the mean of each 2 x 2 square. An odd edge keeps its last row."""
    h = reshaped(h, -1, height, width, rank)
    for axis, side in ((1, height), (2, width)):
        h = take(h, np.minimum(np.arange(side + 1), side - 1), axis) if side % 2 else h
    h = h[:, ::2, :, :] + h[:, 1::2, :, :]
    return reshaped(h[:, :, ::2, :] + h[:, :, 1::2, :], -1, rank) * 0.25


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

    @functools.cached_property
    def levels(self) -> list[Level]:
        return plan_levels(self.grid, self.ranks, len(self.scales))

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    def top_vectors(self, entries: Array, factors: Sequence[Array] | None = None) -> Array:
        """Return the last level's vectors for rows of standardised entries, in their library."""
        xp = namespace(entries)
        x = np.asarray(entries, np.result_type(entries, self.factors[0])) if xp is np else entries
        pairs = zip(self.levels[:-1], factors or self.factors, strict=False)
        for index, (level, factor) in enumerate(pairs):
            z = matmul(windows(x, level.grid, level.window), like(factor[1:], x)) + like(
                factor[0], x
            )
            h = z * (z + 1)
            if index and level.kind != DENSE and level.grid[2] == level.rank:
                h = h + x
            h = _pooled(h, *level.grid[:2], level.rank) if level.kind == POOLED else h
            means = matmul(h * h, like(np.full((level.rank, 1), 1 / level.rank), h))
            x = h / xp.sqrt(means + NORM_FLOOR)
        return reshaped(x, -1, self.levels[-1].length)

    def evaluate(self, entries: Array, factors: Sequence[Array] | None = None) -> Array:
        """Return the outputs for rows of standardised entries, perhaps with other ``factors``."""
        x, last = self.top_vectors(entries, factors), (factors or self.factors)[-1]
        return (matmul(x, like(last[1:], x)) + like(last[0], x)) * like(self.scales, x)
