"""The terms beyond polynomials that ``basis="auto"`` tries, where the data can tell them apart."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.terms.formulas import Factor, Formula
from ttlearn.kernels import flows

LEAST_ANGLE_RANGE = 0.3  # Over fewer radians than this, a sine looks like a polynomial.
MOST_ANGLE_STEP = 1.0  # With more radians than this between rows, a sine looks like noise.
SATURATION_GRID = 0.03, 0.1, 0.3, 1.0  # K starts from these shares of the largest value.
NEARLY_POSITIVE = -0.02  # A positive variable stays above this share of its largest value.
MOST_LEVELS = 4  # A control has levels if it stays in this many tenths of its range.
RARE = 0.02  # A tenth of the range with under this share of the rows is no level.


def _product(*factors: Factor) -> Formula:
    return tuple(sorted(factors))


def _times_another(factor: Factor, width: int) -> Iterator[Formula]:
    others = (k for k in range(width) if k != factor.variable)
    return (_product(factor, Factor(k, flows.POWER, 1)) for k in others)


def _trigonometric(inputs: np.ndarray, is_ordered: bool) -> Iterator[Formula]:
    ranges = np.ptp(inputs, axis=0)
    steps = np.median(np.abs(np.diff(inputs, axis=0)), axis=0)
    resolved = steps if is_ordered else 10 * ranges / len(inputs)
    angles = np.flatnonzero((ranges > LEAST_ANGLE_RANGE) & (resolved < MOST_ANGLE_STEP)).tolist()
    waves = [Factor(k, kind, 1.0) for k in angles for kind in (flows.SINE, flows.COSINE)]
    for wave in waves:
        yield (wave,)
        yield (wave._replace(parameter=2.0),)  # the products of one angle's sine and cosine
        yield from _times_another(wave, inputs.shape[1])
    yield from (pair for pair in combinations(waves, 2) if pair[0].variable != pair[1].variable)


def _friction(inputs: np.ndarray, velocities: int) -> Iterator[Formula]:
    width = inputs.shape[1] - velocities
    for k in range(width if velocities else 0, inputs.shape[1]):
        turns = min(np.mean(inputs[:, k] > 0), np.mean(inputs[:, k] < 0)) > 0.05
        if turns:
            yield (Factor(k, flows.SIGN),)
        if turns or velocities:  # elsewhere it is a square
            yield (Factor(k, flows.DRAG),)


def _saturating(inputs: np.ndarray) -> Iterator[Formula]:
    largest = inputs.max(axis=0)
    is_positive = (inputs.min(axis=0) > NEARLY_POSITIVE * largest) & (np.ptp(inputs, axis=0) > 0)
    for k in np.flatnonzero(is_positive).tolist():
        for kind in (flows.SATURATION, flows.HILL):
            for share in SATURATION_GRID:
                factor = Factor(k, kind, float(share * largest[k]))
                yield (factor,)
                yield from _times_another(factor, inputs.shape[1])


def other_families(inputs: np.ndarray, velocities: int, is_ordered: bool) -> list[list[Formula]]:
    """Return the families that have terms. The last ``velocities`` inputs enter friction only."""
    positions = inputs[:, : inputs.shape[1] - velocities]
    families = (
        _trigonometric(positions, is_ordered),
        _friction(inputs, velocities),
        _saturating(positions),
    )
    return [family for family in map(list, families) if family]


def distinguishable(formulas: Sequence[Formula], record: Record) -> list[Formula]:
    """Drop the functions of a control that its few levels cannot tell from lower powers.

    Two levels fix a line and three a parabola. Nothing is known between them.
    """
    most_powers: dict[int, float] = {}
    for k, values in enumerate(record.controls.T, record.states.shape[1]):
        levels = np.count_nonzero(np.histogram(values, 10)[0] > RARE * len(values))
        if levels <= MOST_LEVELS:
            most_powers[k] = max(1, int(levels) - 1)

    def is_told(factor: Factor) -> bool:
        most = most_powers.get(factor.variable, np.inf)
        return most == np.inf or (factor.kind == flows.POWER and factor.parameter <= most)

    return [formula for formula in formulas if all(map(is_told, formula))]
