"""What a control does between the rows at which it was measured."""

import math

import numpy as np
from scipy import interpolate

DEGREE = 5
EVEN_STEPS = 1.5  # A spline does not swing if the steps differ by less than this factor.
ISOLATED = 4  # A jump is this many times the changes before and after it.


def is_stepped(values: np.ndarray) -> bool:
    """Tell whether a control switches between two levels, or moves mostly by isolated jumps."""
    if len(values) < 4:
        return False
    changes = np.abs(np.diff(values))
    beside = np.convolve(changes, [1, 0, 1], "same")
    jumps = changes[changes > ISOLATED * beside]
    return len(np.unique(values)) <= 2 or bool(2 * jumps @ jumps > changes @ changes)


def control_polynomials(times: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Return, for each row and control of one run, a polynomial in the time since that row.

    The highest power comes first. A stepped control is held until the next row. Any other follows
    a quintic spline at even times, and a monotone cubic at uneven ones.
    """
    out = np.zeros((*controls.shape, DEGREE + 1))
    out[:, :, -1] = controls
    steps = np.diff(times)
    for k, values in enumerate(controls.T if len(steps) else ()):
        if is_stepped(values):
            continue
        if len(steps) > DEGREE and steps.max() < EVEN_STEPS * steps.min():
            curve = interpolate.make_interp_spline(times, values, DEGREE)
        else:
            curve = interpolate.PchipInterpolator(times, values)
        for power in range(1, DEGREE + 1):
            out[:, k, DEGREE - power] = curve(times, power) / math.factorial(power)
    return out


def controls_at(time: float, times: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
    row = max(0, int(np.searchsorted(times, time, "right")) - 1)
    return polynomials[row] @ (time - times[row]) ** np.arange(DEGREE, -1, -1)
