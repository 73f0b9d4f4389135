"""Fitting a law's coefficients, and the start of each piece of a record, by simulation.

This is multiple shooting without continuity between the pieces. Levenberg-Marquardt steps use the
exact derivatives of the simulated path.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.shooting.residuals import Noise
from ttlearn.dynamics.terms.formulas import Entry, Law, packed
from ttlearn.kernels import flows

STEP_ERROR = 0.01  # One step of the integrator may err by this share of a reading's noise.
BLOWN_UP = 1e3  # A path has blown up at this many times the largest measured size.
MOST_STEPS = 30  # A law that needs more steps for one row is stiff, or about to blow up.
JUMP_STEPS = 8  # A law with a sign takes at most this many steps for one row.
MOST_TRIALS = 25
LEAST_GAIN = 0.03  # The iteration stops when a step cannot lower the misfit by this much.


@dataclass(frozen=True)
class Fit:
    """A law, and its simulated states (and velocities) at each row."""

    law: Law
    path: np.ndarray


@dataclass(frozen=True)
class Linearised:
    """A fit, with the linear problem that holds near it.

    A step s in the terms' coefficients leaves the weighted residual ``residual - columns @ s``, if
    the starts take the step that ``start_step`` gives.
    """

    fit: Fit
    squares: float
    columns: np.ndarray
    residual: np.ndarray
    start_slopes: np.ndarray
    growth: np.ndarray  # of each piece: the derivative of its last state by its first

    def start_step(self, step: np.ndarray) -> np.ndarray:
        return self.start_slopes[:, :, -1] - self.start_slopes[:, :, :-1] @ step


class Shooting:
    """The least-squares problem of some pieces of a record, under one estimate of the noise."""

    def __init__(self, record: Record, pieces: np.ndarray, noise: Noise, care: float = 1) -> None:
        """Set the problem up. ``care`` tightens the integrator and the iteration by that factor."""
        self.record = record
        self.pieces = pieces
        self.noise = noise
        self.least_gain = LEAST_GAIN / care**2
        covered = np.zeros((len(record), 1), bool)
        for first, end in pieces:
            covered[first:end] = True
        self.weights = noise.weights * covered
        tolerances = STEP_ERROR / care * noise.white * np.sqrt(np.maximum(noise.ratios, 1))
        if record.order == 2:
            tolerances = np.hstack([tolerances, tolerances / (record.pace * record.step)])
        bounds = BLOWN_UP * record.sizes
        self.stepping = flows.Stepping(tolerances, bounds, 0.0, int(MOST_STEPS * care**0.2))

    def _simulate(
        self,
        law: Law,
        entries: Sequence[Entry],
        starts: np.ndarray,
        pieces: np.ndarray,
        with_slopes: bool,
    ) -> np.ndarray | None:
        record = self.record
        stepping = self.stepping
        if law.jumps:
            stepping = stepping._replace(least_step=record.step / JUMP_STEPS)
        problem = record.times, record.polynomials, pieces, starts, record.order
        terms = packed(entries, law.coefficients)
        path, is_finished = flows.simulate(terms, *problem, stepping, with_slopes)
        return path if is_finished else None

    def starts(self, path: np.ndarray) -> np.ndarray:
        return path[self.pieces[:, 0]]

    def simulate(self, law: Law, starts: np.ndarray) -> np.ndarray | None:
        """Return the path, or None if it blows up."""
        path = self._simulate(law, law.entries, starts, self.pieces, with_slopes=False)
        return None if path is None else path[:, :, 0]

    def squares(self, fit: Fit) -> float:
        errors = self.record.states - fit.path[:, : self.weights.shape[1]]
        return float(np.sum((self.weights * errors) ** 2))

    def cost(self, fit: Fit) -> float:
        return (
            float(self.noise.misfit(self.squares(fit))) + self.noise.term_penalty * fit.law.penalty
        )

    def linearise(
        self, law: Law, starts: np.ndarray, further: Sequence[Entry] = ()
    ) -> Linearised | None:
        """Linearise in the law's unknowns, and in the coefficients of some further terms."""
        entries = [*law.unknowns(), *further]
        path = self._simulate(law, entries, starts, self.pieces, with_slopes=True)
        return None if path is None else self._linear_problem(law, entries, path)

    def _linear_problem(
        self, law: Law, entries: Sequence[Entry], path: np.ndarray
    ) -> Linearised | None:
        """Eliminate the starts from the linear problem of a path with its derivatives."""
        count = self.weights.shape[1]
        size = path.shape[1]
        errors = self.record.states[:, :, None] - path[:, :count, :1]
        system = np.concatenate([path[:, :count, 1:], errors], axis=2)
        system *= self.weights[:, :, None]
        system = system.reshape(self.weights.size, -1)
        squares = float(system[:, -1] @ system[:, -1])
        slopes = flows.eliminate_starts(system, self.pieces * count, size)
        if not np.isfinite(np.abs(system).max() * 1e160):  # so that its squares are finite too
            return None
        growth = path[self.pieces[:, 1] - 1, :, 1 : 1 + size]
        fit = Fit(law, path[:, :, 0].copy())
        return Linearised(fit, squares, system[:, size:-1], system[:, -1], slopes, growth)

    def fit(
        self, law: Law, starts: np.ndarray, worst_cost: float = np.inf, only_starts: bool = False
    ) -> Fit | None:
        """Return the fit that ``minimise`` finds, without its linear problem."""
        best = self.minimise(law, starts, worst_cost, only_starts)
        return None if best is None else best.fit

    def minimise(
        self, law: Law, starts: np.ndarray, worst_cost: float = np.inf, only_starts: bool = False
    ) -> Linearised | None:
        """Return the best fit near this one, or None if the law blows up from these starts.

        It ends early once even the linearised problem cannot get under ``worst_cost``.
        """
        current = self.linearise(law, starts)
        if current is None:
            return None
        worst_misfit = worst_cost - self.noise.term_penalty * law.penalty
        failures = 0
        for trials in range(MOST_TRIALS):
            columns = current.columns * (not only_starts)
            step, least_squares = _damped_step(columns, current.residual, failures)
            misfit, least_misfit = self.noise.misfit(np.array([current.squares, least_squares]))
            if misfit - least_misfit < self.least_gain or failures > 5:
                break
            if trials > 1 and least_misfit > worst_misfit:
                break
            start_step = current.start_step(step) / 2 ** max(0, failures - 2)
            starts = self.starts(current.fit.path) + start_step
            trial = self.linearise(current.fit.law.moved(step), starts)
            if trial is None or not trial.squares < current.squares:
                failures += 1
                continue
            current = trial
            if failures and misfit - self.noise.misfit(trial.squares) < self.least_gain:
                break
            failures = max(0, failures - 1)
        return current


def _damped_step(
    columns: np.ndarray, residual: np.ndarray, failures: int
) -> tuple[np.ndarray, float]:
    """Return a step that is shorter after more failures, and the squares after an undamped one."""
    norms = np.linalg.norm(columns, axis=0)
    if not norms.any():
        return np.zeros(len(norms)), float(residual @ residual)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(columns / norms, full_matrices=False)
    kept = values > 1e-10 * values[0]
    overlaps = (residual @ left) * kept
    least_squares = float(np.sum((residual - left @ overlaps) ** 2))
    damping = values[kept][-1] ** 2 * (10.0**failures - 1) / 9 * 3 ** max(0, failures - 2)
    return (overlaps * values / (values**2 + damping + 1e-300)) @ right / norms, least_squares
