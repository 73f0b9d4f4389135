"""One channel's values as a few bins, and their exact distribution inside each bin."""

import math
from dataclasses import dataclass

import numpy as np

from ttlearn.basis.standardised import usual_range

MOST_LEVELS = 65_536
REAL_CELLS = 256
PSEUDO_COUNT = 0.1  # of each cell
PEAK_RATIO = 4  # of a cell's count to its neighbours', beyond which it gets a bin of its own
LEVEL_TOLERANCE = 1e-3  # of a step, which float32's rounding stays within
TAIL_SHARE = 0.1  # of the cells: the mean length of a tail
FARTHEST = 1e30  # cells, beyond which a value counts as being there


def _level_step(distinct: np.ndarray, count: int) -> float | None:
    """Return the distance of the evenly spaced levels that the values lie on, if they do."""
    if not (distinct % 1).any():
        step = 1.0
    elif 1 < len(distinct) <= count / 2:  # such as pixels that were divided by 255
        span = distinct[-1] - distinct[0]
        step = span / round(min(span / np.diff(distinct).min(), 2 * MOST_LEVELS))
    else:
        return None
    places = (distinct - distinct[0]) / step
    is_even = np.abs(places - places.round()).max() < LEVEL_TOLERANCE
    return step if is_even and places[-1] < MOST_LEVELS else None


@dataclass(frozen=True, eq=False)
class Quantiser:
    """Cells of one ``step`` from ``low`` up, and before and after them an exponential tail.

    With ``has_levels`` a cell is one level, and likelihoods are probabilities. Otherwise they are
    densities. ``bins`` has each cell's bin, and ``counts`` how often it occurs; both count the
    tails as cells. A tree models the bins, and a bin's cells share it by their counts.
    """

    low: float
    step: float
    has_levels: bool
    bins: np.ndarray
    counts: np.ndarray

    def __post_init__(self) -> None:
        is_sound = self.bins.shape == self.counts.shape and len(self.bins) > 2 and not self.bins[0]
        if not (is_sound and np.isin(np.diff(self.bins), (0, 1)).all() and self.counts.min() > 0):
            raise ValueError("The bins do not fit their cells.")

    @classmethod
    def learn(cls, values: np.ndarray, most_bins: int) -> "Quantiser":
        """Learn from finite values. Wild ones are left to the tails."""
        distinct, counts = np.unique(values, return_counts=True)
        distinct = distinct.astype(float)
        least, most = usual_range(np.asarray(values[:: 1 + len(values) // 100_000], float))
        is_few = not (distinct % 1).any() and np.ptp(distinct) < REAL_CELLS
        usual = distinct if is_few else distinct[(least <= distinct) & (distinct <= most)]
        step = _level_step(usual, len(values))
        has_levels = bool(step)
        if step:
            low, cells = usual[0] - step / 2, round(np.ptp(usual) / step) + 1
        else:
            cells = REAL_CELLS
            width = np.ptp(usual) or abs(usual[0]) or 1.0
            low, step = usual[0] - width / cells, width * (cells + 2) / cells**2
        blank = cls(low, step, has_levels, np.zeros(cells + 2, np.uint8), np.ones(cells + 2))
        totals = np.bincount(blank._cells(distinct)[0], counts, cells + 2) + PSEUDO_COUNT
        return cls(float(low), float(step), has_levels, _grouped(totals, most_bins), totals)

    @property
    def _tail(self) -> float:
        return TAIL_SHARE * (len(self.bins) - 2)

    def _cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's cell, and its place in steps from ``low``."""
        with np.errstate(over="ignore"):
            places = np.clip((values - self.low) / self.step, -FARTHEST, FARTHEST)
        cells = np.floor(np.clip(np.nan_to_num(places), -1, len(self.bins) - 2)).astype(int) + 1
        return cells, places

    @property
    def bin_counts(self) -> np.ndarray:
        return np.bincount(self.bins, self.counts)

    @property
    def is_smooth(self) -> np.ndarray:
        """A mask of the bins that are no peak, such as black is."""
        return np.bincount(self.bins, _peaks(self.counts)) == 0

    def encode(self, values: np.ndarray, missing: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the bins, and the log-likelihoods inside them. NaN gets ``missing``, and 0."""
        if values.dtype == np.uint8:
            codes, logs = self.encode(np.arange(256.0), missing)
            return codes.take(values), logs.take(values)
        cells, places = self._cells(np.asarray(values, float))
        inside = np.log(self.counts / self.bin_counts[self.bins])
        first = math.log(-math.expm1(-1 / self._tail) if self.has_levels else 1 / self._tail)
        inside[[0, -1]] += first
        logs = inside[cells] - (0 if self.has_levels else math.log(self.step))
        is_far = (cells == 0) | (cells == len(self.bins) - 1)
        beyond = np.maximum(-places[is_far], places[is_far] - (len(self.bins) - 2))
        logs[is_far] -= (np.floor(beyond) if self.has_levels else beyond) / self._tail
        is_missing = np.isnan(places)
        logs[is_missing] = 0
        return np.where(is_missing, np.uint8(missing), self.bins[cells]), logs

    def bin_means(self) -> np.ndarray:
        centres = np.arange(len(self.bins)) - 0.5
        reach = 1 / math.expm1(1 / self._tail) if self.has_levels else self._tail - 0.5
        centres[[0, -1]] += -reach, reach
        return (
            self.low + self.step * np.bincount(self.bins, self.counts * centres) / self.bin_counts
        )

    def draw(self, bins: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Return a value of each bin, given two arrays of uniform random numbers."""
        ends = np.cumsum(self.counts / self.bin_counts[self.bins])  # bin k ends at k + 1
        cells = np.minimum(np.searchsorted(ends, bins + uniforms[0]), len(ends) - 1)
        beyond = -self._tail * np.log1p(-uniforms[1])
        places = np.where(cells == len(ends) - 1, cells - 1 + beyond, cells - 1 + uniforms[1])
        places = np.where(cells == 0, -beyond, places)
        return self.low + self.step * (np.floor(places) + 0.5 if self.has_levels else places)


def _peaks(counts: np.ndarray) -> np.ndarray:
    """Mark the cells that far more values have than those around them, as black and white do."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts[1:-1], 8, "reflect"), 17)
    return np.pad(counts[1:-1] > PEAK_RATIO * (np.median(around, axis=1) + 3), 1)


def _grouped(counts: np.ndarray, most_bins: int) -> np.ndarray:
    """Join neighbouring cells into bins, which are narrower where values are common."""
    inner = counts[1:-1]
    starts = np.ones(len(inner), bool)
    if len(inner) > most_bins:
        is_alone = _peaks(counts)[1:-1] & (inner >= np.sort(inner)[-max(1, most_bins // 8)])
        sizes = np.sqrt(inner) * ~is_alone
        for shared in range(most_bins, 0, -1):
            numbers = np.floor(shared * (np.cumsum(sizes) - sizes / 2) / (sizes.sum() * 1.0001))
            starts[1:] = (np.diff(numbers) > 0) | is_alone[1:] | is_alone[:-1]
            if starts.sum() <= most_bins:
                break
        else:
            starts[1:] = np.diff(numbers) > 0
    return np.pad(np.cumsum(starts) - 1, 1, "edge").astype(np.uint8)
