"""The linear equations that the data sets for the coefficients: at points, or over windows."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, sparse

from ttlearn.dynamics.measurements.inputs import Trajectories
from ttlearn.dynamics.measurements.noise import noise_floors, noise_levels
from ttlearn.dynamics.measurements.smoothing import LEAST_WIDTH, window_width
from ttlearn.dynamics.regression.windows import OVERLAP, slide
from ttlearn.dynamics.settings import NOISE
from ttlearn.dynamics.terms.library import Equation, Library, Term

LEAST_ROWS = 10
LEAST_POINTS = 40
SIGNIFICANT = 18  # A term must lower chi-squared by this much, which is over four standard errors.
SMOOTH_SHARE = 0.2  # On windows, a term must remove this share of an error beyond the noise.
POINT_SHARE = 0.05  # On given derivatives, a term must remove this share of the squared error.
ROUNDING = 1e-13

Weighing = Callable[[np.ndarray], np.ndarray]


class TooFewPoints(ValueError):
    """The data is too short for a way of fitting it."""


class BandedFactor:
    """The Cholesky factor of the windows' covariance.

    Overlapping windows are nearly dependent, so the diagonal is raised by the share ``slack``.
    """

    def __init__(self, covariance: sparse.csr_array, slack: float) -> None:
        lower = sparse.tril(covariance, format="coo")
        bands = np.zeros(((lower.row - lower.col).max() + 1, lower.shape[0]))
        bands[lower.row - lower.col, lower.col] = lower.data
        bands[0] *= 1 + slack
        self.bands = linalg.cholesky_banded(bands, lower=True)

    def solve(self, values: np.ndarray) -> np.ndarray:
        if not values.size:
            return values
        found = linalg.lapack.dtbtrs(self.bands, values, uplo="L")[0]
        return found.reshape(values.shape)


class Evidence:
    """The linear system ``columns(terms) @ coefficients = targets``, with a row for each point."""

    def __init__(self, library: Library, inputs: np.ndarray, targets: np.ndarray) -> None:
        self.library = library
        self.inputs = inputs
        self.targets = targets
        self.modes = library.modes(inputs)
        self.changes = targets  # what there is to explain
        self.groups = np.arange(len(targets))  # rows that are resampled together
        self.held = np.random.default_rng(0).permutation(len(targets)) < len(targets) // 8 + 2
        self.seen = ~self.held

    def columns(self, terms: Sequence[Term]) -> np.ndarray:
        return self.library.values(self.modes, terms)

    def at_points(self, residual: np.ndarray) -> np.ndarray:
        """Carry a residual back to the points, where all terms can be scored against it."""
        return residual

    def weighing(self, output: int, law: Equation | None, rows: np.ndarray) -> Weighing:
        """Return a function that takes those rows of an array and whitens their errors."""
        size = linalg.norm(self.targets[rows, output]) or 1.0
        return lambda values: values[rows] / size

    def misfit(self, squares: np.ndarray | float, rows: int) -> np.ndarray:
        """Return the cost of these weighed squares, in units of what one term must gain."""
        return np.log(squares + ROUNDING**2) / max(POINT_SHARE, min(SIGNIFICANT / rows, 1))

    def held_out_share(self, output: int, values: np.ndarray) -> float:
        """Return the squares of ``values`` on the held-out rows, over what there is to explain."""
        total = max(
            linalg.norm(self.changes[self.held, output]),
            1e-6 * linalg.norm(self.targets[:, output]),
        )
        return float(linalg.norm(values[self.held]) / total) ** 2 if total else 0.0

    def noise(self, output: int, law: Equation | None) -> np.ndarray:
        """Return the variance that measurement noise is known to give each row's residual."""
        return np.zeros(len(self.targets))


class WindowEvidence(Evidence):
    """The weak form. A row is a window's mean of the equation, integrated by parts."""

    def __init__(self, library: Library, data: Trajectories, order: int) -> None:
        complete = data.is_complete
        inputs = data.inputs[complete]
        times = data.times[complete]
        owners = data.owners[complete]
        states = data.states[complete]
        windows = None
        if len(times) >= LEAST_POINTS and np.median(np.bincount(owners)[owners]) >= LEAST_WIDTH:
            self.sigmas = noise_levels(inputs, times, owners)
            width = window_width(states, owners, self.sigmas[: states.shape[1]])
            windows = slide(times, owners, width, order)
        if windows is None or len(windows.starts) < LEAST_ROWS:
            raise TooFewPoints(
                f"There are too few points: {len(times):,} without a gap, in "
                f"{data.owners[-1] + 1:,} trajectories. It takes {LEAST_POINTS} or more, in runs "
                f"of at least {LEAST_WIDTH}. Measure more often or for longer, or give derivatives."
            )
        self.windows = windows
        self.order = order
        super().__init__(library, inputs, windows.means[order] @ (states - states[0]))
        # A control that is held repeats too, but is not rounded.
        floors = np.median(noise_floors(inputs), axis=0)
        floors[states.shape[1] :] = NOISE.least_share * np.ptp(inputs[:, states.shape[1] :], axis=0)
        self.sigmas = np.maximum(self.sigmas, floors)
        self._columns: dict[Term, np.ndarray] = {}
        place = np.arange(len(windows.starts))
        starts = windows.starts
        self.held = place * 10 // len(place) % 5 == 2
        touched = np.zeros(len(times))
        touched[starts[self.held, None] + np.arange(windows.width)] = 1
        self.seen = abs(windows.means[0]) @ touched == 0
        if self.seen.sum() < LEAST_ROWS // 2:  # in a short record, nearly all windows overlap them
            self.seen = ~self.held
        many = len(np.unique(owners[starts])) >= 20
        self.groups = owners[starts] if many else place // min(OVERLAP, len(place) // LEAST_ROWS)

    def remove_bias(self) -> None:
        """Correct the powers of noisy variables, whose means the noise would raise."""
        self.modes = self.library.modes(self.inputs, self.sigmas)
        self._columns = {}

    def _column(self, term: Term) -> np.ndarray:
        if not any(velocities := term[len(self.modes) :]):
            return self.windows.means[0] @ self.library.values(self.modes, [term])[:, 0]
        k = velocities.index(1)
        power = term[k] + 1 if self.library.is_polynomial else 1
        values = self.modes[k][power] if self.library.is_polynomial else self.inputs[:, k]
        return self.windows.means[1] @ values / power

    def columns(self, terms: Sequence[Term]) -> np.ndarray:
        for term in terms:
            if term not in self._columns:
                self._columns[term] = self._column(term)
        return np.reshape([self._columns[term] for term in terms], (-1, len(self.targets))).T

    def at_points(self, residual: np.ndarray) -> np.ndarray:
        return self.windows.means[0].T @ residual

    def slopes(self, law: Equation, inputs: np.ndarray) -> np.ndarray:
        """Return how far the right-hand side moves with one standard deviation of each input."""
        terms = [term for term in law if not any(term[len(self.modes) :])]
        coefficients = np.array([law[term] for term in terms])
        slopes = np.zeros(inputs.T.shape)
        base = self.library.values(self.library.modes(inputs), terms) @ coefficients
        for k, step in enumerate(1e-6 * np.abs(inputs).max(axis=0)):
            if step and (not self.library.is_polynomial or any(term[k] for term in terms)):
                modes = self.library.modes(inputs + step * np.eye(len(slopes))[k])
                moved = self.library.values(modes, terms) @ coefficients
                slopes[k] = (moved - base) * (self.sigmas[k] / step)
        return slopes

    def _covariance(self, output: int, law: Equation | None) -> sparse.csr_array:
        """Return the residuals' covariance, in units of the output's noise.

        While there is no law yet, the right-hand side is taken to change on the windows' time
        scale.
        """
        plain = self.windows.means[0]
        direct = self.windows.means[self.order]
        others = np.full(len(self.inputs), (6 / self.windows.duration) ** (2 * self.order))
        if law is not None:
            slopes = self.slopes(law, self.inputs) / (self.sigmas[output] or 1.0)
            direct = direct - plain * slopes[output]
            others = 0.01 * others + np.sum(np.delete(slopes, output, axis=0) ** 2, axis=0)
        return sparse.csr_array(direct @ direct.T + (plain * others) @ plain.T)

    def weighing(self, output: int, law: Equation | None, rows: np.ndarray) -> Weighing:
        factor = BandedFactor(self._covariance(output, law)[rows][:, rows], 0.01)
        return lambda values: factor.solve(values[rows]) / (self.sigmas[output] or 1.0)

    def misfit(self, squares: np.ndarray | float, rows: int) -> np.ndarray:
        """Return chi-squared as far as noise explains it, and less beyond that.

        Larger errors are smooth, so even a wrong term can remove a good share of them.
        """
        knee = rows + 3 * math.sqrt(2 * rows)
        share = max(SMOOTH_SHARE, min(SIGNIFICANT / rows, 1))
        excess = np.maximum(0.0, squares - knee) / SIGNIFICANT
        return np.minimum(squares, knee) / SIGNIFICANT + np.log1p(share * excess) / share

    def noise(self, output: int, law: Equation | None) -> np.ndarray:
        return self._covariance(output, law).diagonal() * self.sigmas[output] ** 2


def _steps(data: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Return a map's inputs and outputs. Where the times skip a step, there is a gap."""
    steps = np.diff(data.times)
    joined = np.diff(data.owners) == 0
    if joined.any():
        joined &= steps < 1.5 * np.nanmedian(steps[joined])
    return data.inputs[:-1][joined], data.states[1:][joined]


def at_points(library: Library, data: Trajectories, discrete: bool) -> Evidence:
    """Return the evidence of given derivatives, or of a map's steps."""
    given = data.derivatives is not None
    inputs, targets = (data.inputs, data.derivatives) if given else _steps(data)
    assert targets is not None
    complete = ~np.isnan(np.hstack([inputs, targets])).any(axis=1)
    if complete.sum() < LEAST_ROWS:
        raise TooFewPoints(
            f"There are too few points: {complete.sum()} without a gap. It takes {LEAST_ROWS} or "
            "more, and several for each term."
        )
    evidence = Evidence(library, inputs[complete], targets[complete])
    if discrete and targets.shape[1] == data.states.shape[1]:
        # Staying put explains nothing, and nor does the mean.
        moves = evidence.targets - evidence.inputs[:, : targets.shape[1]]
        spread = evidence.targets - evidence.targets.mean(axis=0)
        evidence.changes = np.where(moves.std(axis=0) < spread.std(axis=0), moves, spread)
    return evidence
