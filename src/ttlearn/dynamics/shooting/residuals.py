"""The measurement noise that a fit's residuals show, and the cost of a fit under it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from ttlearn.dynamics.measurements.noise import noise_variances
from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.settings import NOISE


@dataclass(frozen=True)
class Noise:
    """The measurement noise. ``white`` is each reading's standard deviation.

    ``ratios`` are each variable's mean squared residuals, in units of that noise.
    """

    white: np.ndarray
    ratios: np.ndarray
    weights: np.ndarray  # one over the usual size of each residual; 0 for a spike
    readings: int
    smooth_values: float = NOISE.smooth_values[0]  # of each variable

    @classmethod
    def of(cls, record: Record, path: np.ndarray, pieces: np.ndarray) -> Self:
        count = record.states.shape[1]
        errors = record.states - path[:, :count]
        good = ~record.is_spike
        owners = np.repeat(np.arange(len(pieces)), pieces[:, 1] - pieces[:, 0])
        usable = (owners[2:] == owners[:-2]) & good[2:] & good[1:-1] & good[:-2]
        # Each piece's start was fitted, and has taken some of the noise with it.
        freedom = max(good.sum() - len(pieces) * record.order, 1)
        white = np.empty(errors.shape)
        readings = np.empty(count)
        estimates = noise_variances(errors, record.repaired, np.flatnonzero(usable))
        for k, variances in enumerate(estimates.T):
            if variances.any():
                variances *= min(1, np.sum(errors[good, k] ** 2 / variances[good]) / freedom)
            white[:, k] = np.maximum(np.sqrt(variances), record.floors[:, k])
            # A run of equal readings has the weight of one.
            floored = np.maximum(variances, record.floors[:, k].min() ** 2)
            readings[k] = max(1, freedom * np.mean(floored / white[:, k] ** 2))
        ratios = np.sum((errors / white)[good] ** 2, axis=0) / readings
        weights = good[:, None] / (white * np.sqrt(np.maximum(ratios, 1)))
        beyond_noise = ndimage.uniform_filter1d(errors * weights, 5, axis=0)
        # A smooth error counts as one value for each swing.
        swings = np.count_nonzero(np.diff(beyond_noise[:, ratios.argmax()] > 0))
        smooth = np.clip(swings, *NOISE.smooth_values)
        return cls(white, ratios, weights, round(readings.sum()), float(smooth))

    @property
    def white_share(self) -> float:
        """The share of the weighted squares that noise accounts for."""
        return float(np.mean(1 / np.maximum(self.ratios, 1)))

    @property
    def explains_residuals(self) -> bool:
        """Whether no residual exceeds the noise by more than the noise's estimate may be off."""
        return bool(self.ratios.max() < 1.25 + 4 * math.sqrt(len(self.ratios) / self.readings))

    @property
    def term_penalty(self) -> float:
        """The fall in chi-squared that a term must bring. More data tells smaller terms."""
        return 2 * math.log(max(self.readings, 20))

    def misfit(self, squares: np.ndarray | float) -> np.ndarray:
        """Return chi-squared as far as noise explains the weighted squares, and less beyond."""
        chi_squared = np.asarray(squares) / self.white_share
        knee = self.readings + 3 * math.sqrt(self.readings)
        smooth = self.smooth_values * len(self.ratios)
        excess = np.maximum(chi_squared - knee, 0)
        return np.minimum(chi_squared, knee) + smooth * np.log1p(excess / smooth)
