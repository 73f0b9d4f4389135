"""Fitting a law to pieces that must meet, as the pieces of one trajectory do.

A chaotic record can only be simulated in pieces. That each piece ends where the next one starts is
information too: it makes the coefficients more precise.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from ttlearn.dynamics.shooting.fitting import STEP_ERROR, Fit, Linearised, Shooting
from ttlearn.dynamics.terms.formulas import Entry, Law

# Closing n gaps raises chi-squared by n on average. This many standard deviations more is too much.
MOST_DEVIATIONS = 5
# The size of a gap that weighs as much as a reading, as a share of the noise. The iteration is slow
# to close gaps to the second size, unless it starts from a fit with the first.
GAP_SHARES = 0.05, 0.005


class JoinedShooting(Shooting):
    """Multiple shooting in which the gap between two pieces of a run is a residual too.

    A gap weighs far more than a reading does, so the fit all but closes it.
    """

    def __init__(self, apart: Shooting, gap_share: float) -> None:
        super().__init__(apart.record, apart.pieces, apart.noise)
        runs = self.record.runs[self.pieces[:, 0]]
        self.joints = np.flatnonzero(runs[:-1] == runs[1:])  # the pieces that have a next one
        noise = self.stepping.tolerances[self.pieces[self.joints + 1, 0]] / STEP_ERROR
        self.gap_sizes = gap_share * noise.ravel()

    def _linear_problem(
        self, law: Law, entries: Sequence[Entry], path: np.ndarray
    ) -> Linearised | None:
        """Linearise as if the pieces were apart, and add one whitened row for each gap."""
        apart = super()._linear_problem(law, entries, path)
        arrivals = self._arrivals(law, entries, path)
        if apart is None or arrivals is None:
            return None
        starts = self.starts(apart.fit.path)
        size = starts.shape[1]
        gaps = (arrivals[:, :, 0] - starts[self.joints + 1]).ravel()
        by_starts = self._gap_slopes(arrivals[:, :, 1 : 1 + size])
        by_terms = arrivals[:, :, 1 + size :].reshape(len(gaps), -1)

        # The gaps as a linear system in the coefficients, if each piece took its own best start.
        start_slopes = apart.start_slopes.reshape(starts.size, -1)
        system = np.column_stack([-by_terms, gaps]) + by_starts @ start_slopes
        # Those starts are uncertain, so the gaps have a covariance. It is block tridiagonal.
        cross_covariance = self._start_covariance(path) @ by_starts.T
        covariance = by_starts @ cross_covariance + sparse.diags(self.gap_sizes**2)
        bands = [np.pad(covariance.diagonal(-k), (0, k)) for k in range(min(2 * size, len(gaps)))]
        try:
            factor = linalg.cholesky_banded(bands, lower=True)
        except (linalg.LinAlgError, ValueError):
            return None
        whitened = linalg.solve_banded((len(bands) - 1, 0), factor, system)
        corrections = cross_covariance @ linalg.cho_solve_banded((factor, True), system)
        return Linearised(
            fit=apart.fit,
            squares=apart.squares + float(np.sum((gaps / self.gap_sizes) ** 2)),
            columns=np.vstack([apart.columns, whitened[:, :-1]]),
            residual=np.concatenate([apart.residual, whitened[:, -1]]),
            start_slopes=(start_slopes - corrections).reshape(apart.start_slopes.shape),
            growth=apart.growth,
        )

    def _arrivals(self, law: Law, entries: Sequence[Entry], path: np.ndarray) -> np.ndarray | None:
        """Return the state, with its derivatives, in which each piece reaches the next one."""
        size = path.shape[1]
        last_rows = self.pieces[self.joints, 1] - 1
        bridges = np.column_stack([last_rows, last_rows + 2])
        bridged = self._simulate(law, entries, path[last_rows, :, 0], bridges, with_slopes=True)
        if bridged is None:
            return None
        arrivals = bridged[last_rows + 1]
        chained = arrivals[:, :, 1 : 1 + size] @ path[last_rows, :, 1:]
        arrivals[:, :, 1 : 1 + size] = chained[:, :, :size]
        arrivals[:, :, 1 + size :] += chained[:, :, size:]
        return arrivals

    def _gap_slopes(self, growth: np.ndarray) -> sparse.bsr_array:
        """Return the derivatives of all gaps with respect to all starts."""
        count, size, _ = growth.shape
        blocks = np.stack([growth, np.broadcast_to(-np.eye(size), growth.shape)], axis=1)
        block_columns = np.column_stack([self.joints, self.joints + 1]).ravel()
        layout = blocks.reshape(-1, size, size), block_columns, 2 * np.arange(count + 1)
        return sparse.bsr_array(layout, shape=(count * size, len(self.pieces) * size))

    def _start_covariance(self, path: np.ndarray) -> sparse.bsr_array:
        """Return the block-diagonal covariance of the starts, as each piece alone knows its own."""
        size = path.shape[1]
        slopes = path[:, : self.weights.shape[1], 1 : 1 + size] * self.weights[:, :, None]
        information = np.add.reduceat(slopes.transpose(0, 2, 1) @ slopes, self.pieces[:, 0])
        # No start is less certain than its variable's size, which keeps the blocks invertible.
        blocks = np.linalg.inv(information + np.diag(self.record.sizes**-2.0))
        count = len(blocks)
        return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))


def join(apart: Shooting, fit: Fit) -> Linearised | None:
    """Fit the law again with the pieces joined. Return None if they will not meet.

    They do not meet if the law is only an approximation, or if the system is also driven by noise.
    """
    gaps = (len(apart.pieces) - len(apart.record.whole_runs)) * fit.path.shape[1]
    if not gaps or not apart.noise.explains_residuals:
        return None
    most_squares = apart.squares(fit) + gaps + MOST_DEVIATIONS * np.sqrt(2 * gaps)
    closest = None
    for share in GAP_SHARES:
        joined = JoinedShooting(apart, share)
        linear = joined.minimise(fit.law, joined.starts(fit.path))
        if linear is None or linear.squares > most_squares:
            break
        closest = linear
        fit = linear.fit
    return closest
