"""Measured trajectories, prepared for fitting by simulation."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import ndimage

from ttlearn.dynamics.measurements.controls import control_polynomials
from ttlearn.dynamics.measurements.inputs import Trajectories
from ttlearn.dynamics.measurements.noise import noise_floors, noise_levels
from ttlearn.dynamics.measurements.smoothing import smoothed, window_width

LONG_GAP = 20  # A run ends at a step that is this many times those around it.
LEAST_PIECE = 6  # A simulated piece has at least this many rows.
STRETCH_ROWS = 1000
THINNED_PACE = 20  # Thinning leaves at least this many rows for each notable change.
GOLDEN = (5**0.5 - 1) / 2


def cut(runs: np.ndarray, length: int) -> np.ndarray:
    """Cut each run evenly into pieces of about that many rows. A piece is (first row, end)."""
    pieces: list[tuple[int, int]] = []
    for first, end in pairwise(np.flatnonzero(np.diff(runs, prepend=-1, append=-1))):
        count = max(1, round((end - first) / length))
        pieces += pairwise(first + np.arange(count + 1) * (end - first) // count)
    return np.array(pieces, np.int64).reshape(-1, 2)


@dataclass(frozen=True)
class Record:
    """The complete rows, in runs without a long gap. A spike keeps its row, but has no weight."""

    times: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    runs: np.ndarray  # each row's run, from 0
    rows: np.ndarray  # each row's index in the user's trajectories, laid end to end
    is_spike: np.ndarray
    order: int

    @classmethod
    def of(cls, data: Trajectories, order: int) -> Self:
        rows = np.flatnonzero(data.is_complete)
        steps = np.abs(np.diff(data.times[rows]))
        # As a column, since SciPy's filter for vectors corrupts memory in 1.15.0 to 1.15.2.
        usual_steps = ndimage.median_filter(steps[:, None], (9, 1), mode="mirror")[:, 0]
        is_gap = steps > LONG_GAP * usual_steps
        runs = np.cumsum([0, *(is_gap | (np.diff(data.owners[rows]) != 0))])[: len(rows)]
        parts = data.times[rows], data.states[rows], data.controls[rows]
        whole = cls(*parts, runs, rows, np.zeros(len(rows), bool), order)
        return whole.take(np.flatnonzero(np.bincount(runs)[runs] >= order + 2))

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: np.ndarray) -> Self:
        """Return those rows. A new run begins wherever rows are skipped."""
        begins = (np.diff(rows, prepend=-2) != 1) | (np.diff(self.runs[rows], prepend=-1) != 0)
        names = "times", "states", "controls", "rows", "is_spike"
        parts = {name: getattr(self, name)[rows] for name in names}
        return replace(self, runs=np.cumsum(begins) - 1, **parts)

    def thinned(self, stride: int) -> Self:
        """Return the means of so many rows at a time."""
        if stride == 1:
            return self
        firsts = [np.arange(first, end - stride + 1, stride) for first, end in self.whole_runs]
        blocks = np.concatenate(firsts)[:, None] + np.arange(stride)
        parts = self.times, self.repaired, self.controls
        times, states, controls = (part[blocks].mean(axis=1) for part in parts)
        middles = blocks[:, stride // 2]
        runs = np.unique(self.runs[middles], return_inverse=True)[1]
        no_spikes = np.zeros(len(blocks), bool)
        return type(self)(times, states, controls, runs, self.rows[middles], no_spikes, self.order)

    def with_other_controls(self) -> list[Self]:
        """Return the record with other controls of the same range: its own, played faster."""
        speeds = (2, 3, 5) if self.controls.size else ()
        orders = (speed * np.arange(len(self)) % len(self) for speed in speeds)
        return [replace(self, controls=self.controls[rows]) for rows in orders]

    def stride_for(self, most_rows: int) -> int:
        """Return the stride that comes nearest to that many rows, and keeps the motion resolved."""
        return max(1, min(-(-len(self) // most_rows), self.pace // THINNED_PACE))

    def stretches(self, most_rows: int) -> Self:
        """Return the record, or scattered stretches of it with about that many rows."""
        if len(self) <= most_rows:
            return self
        pieces = cut(self.runs, STRETCH_ROWS)
        # Even spacing could meet a repeated experiment in the same phase each time.
        scattered = np.argsort(np.arange(len(pieces)) * GOLDEN % 1)
        chosen = pieces[np.sort(scattered[: len(pieces) * most_rows // len(self)])]
        return self.take(np.concatenate([np.arange(*piece) for piece in chosen]))

    @cached_property
    def pace(self) -> int:
        """The number of rows over which the fastest variable changes notably."""
        states, times, runs = (
            part[~self.is_spike] for part in (self.states, self.times, self.runs)
        )
        if self.longest_run <= 2 * LEAST_PIECE:
            return LEAST_PIECE
        return max(LEAST_PIECE, window_width(states, runs, noise_levels(states, times, runs)) // 3)

    @cached_property
    def longest_run(self) -> int:
        return int(np.bincount(self.runs).max())

    @cached_property
    def whole_runs(self) -> np.ndarray:
        return cut(self.runs, len(self))

    @cached_property
    def step(self) -> float:
        """The usual time between rows."""
        return float(np.median(np.diff(self.times)[np.diff(self.runs) == 0]))

    @cached_property
    def polynomials(self) -> np.ndarray:
        spans = [slice(*run) for run in self.whole_runs]
        return np.concatenate([control_polynomials(self.times[k], self.controls[k]) for k in spans])

    @cached_property
    def repaired(self) -> np.ndarray:
        """The states, with each spike replaced by the mean of the rows beside it."""
        good = np.flatnonzero(~self.is_spike)
        rows = np.arange(len(self))
        return np.column_stack([np.interp(rows, good, column[good]) for column in self.states.T])

    @cached_property
    def derivatives(self) -> np.ndarray:
        return smoothed(self.times, self.repaired, self.runs)

    @cached_property
    def guess(self) -> np.ndarray:
        """The smoothed states and, for a second-order law, the velocities after them."""
        return np.hstack(list(self.derivatives[: self.order]))

    @cached_property
    def inputs(self) -> np.ndarray:
        """The smoothed variables of a formula: the states, the controls and any velocities."""
        states, velocities = np.hsplit(self.guess, [self.states.shape[1]])
        return np.hstack([states, self.controls, velocities])

    @cached_property
    def sizes(self) -> np.ndarray:
        """The largest size of each column of ``guess``, or 1 for a column of zeros."""
        sizes = np.abs(self.guess).max(axis=0)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def floors(self) -> np.ndarray:
        return noise_floors(self.repaired)

    @cached_property
    def variances(self) -> np.ndarray:
        return self.repaired.var(axis=0) + self.floors.min(axis=0) ** 2
