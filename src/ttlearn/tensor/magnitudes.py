"""Keeping cores within float64, by powers of two, which cost no accuracy."""

from collections.abc import Sequence

import numpy as np

_NOTHING = -(2**40)  # the exponent of zero


def _exponents(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, np.frexp(sizes)[1].astype(np.int64), _NOTHING)


def times_power_of_two(array: np.ndarray, exponents: np.ndarray | int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.ldexp(array, np.clip(exponents, -3000, 3000).astype(np.int32))


def normalised(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the array with its largest entry near 1, and the exponent of two taken out."""
    exponent = int(np.frexp(np.abs(array).max(initial=0))[1])
    return times_power_of_two(array, -exponent), exponent


def spread_evenly(cores: Sequence[np.ndarray], exponent: int = 0) -> list[np.ndarray]:
    """Return cores of 2^exponent times the same tensor, which are all about equally large."""
    units, exponents = zip(*map(normalised, cores), strict=True)
    shares = np.diff(np.arange(len(cores) + 1) * (sum(exponents) + exponent) // len(cores))
    return list(map(times_power_of_two, units, shares))


def equilibrated(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Return cores whose partial products have norms near 1, and the exponent that is left over.

    Each index of a bond gets an exponent of its own, because the terms of a sum of trains can
    drift apart by more than the range of float64 and yet end up alike.
    """
    result = []
    exponents = np.zeros(1, np.int64)
    gram = np.ones((1, 1))
    for core in cores:
        reached = exponents[:, None] + _exponents(np.abs(core).max(axis=1))
        largest = np.maximum(reached.max(axis=0), _NOTHING)
        live = (reached > _NOTHING // 2)[:, None]
        unit = times_power_of_two(core * live, (exponents[:, None] - largest)[:, None])
        gram = np.tensordot(unit, np.tensordot(gram, unit, 1), ([0, 1], [0, 1]))
        # What has cancelled to rounding noise is not blown up again.
        norms = _exponents(np.sqrt(np.maximum(gram.diagonal(), 1e-12)))
        gram = times_power_of_two(gram, -norms[:, None] - norms)
        result.append(times_power_of_two(unit, -norms))
        exponents = np.where(live.any(axis=(0, 1)), largest + norms, _NOTHING)
    return result, int(exponents[0]) if exponents[0] > _NOTHING // 2 else 0
