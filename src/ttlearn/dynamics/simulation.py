"""Following learned equations from a starting state."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import LSODA

BLOWN_UP = 1e6  # times the training data's size
MOST_STEPS_BETWEEN = 100_000

Rule = Callable[[float, np.ndarray], np.ndarray]


class BlowUpWarning(UserWarning):
    """A simulation left every bound, and its later rows are NaN."""


def _warn(time: float) -> None:
    warnings.warn(
        f"The simulation blew up at t = {time:.6g}; later rows are NaN. The equations hold only "
        "near the data that they were learned from.",
        BlowUpWarning,
        stacklevel=4,
    )


def iterate(rule: Rule, start: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    path, bounds = np.full((len(times), len(start)), np.nan), BLOWN_UP * (sizes + np.abs(start))
    path[0] = start
    for k in range(1, len(times)):
        state = rule(times[k - 1], path[k - 1])
        if not (np.abs(state) <= bounds).all():
            _warn(times[k])
            break
        path[k] = state
    return path


def integrate(rule: Rule, start: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """By LSODA, since a learned law may be stiff. Its steps span four outputs at most, so that it
    misses no control input."""
    path, bounds = np.full((len(times), len(start)), np.nan), BLOWN_UP * (sizes + np.abs(start))
    path[0], clock, done, steps = start, times - times[0], 1, 0
    if len(times) == 1:
        return path
    solver = LSODA(
        lambda t, state: rule(t + times[0], np.clip(state, -2 * bounds, 2 * bounds)),
        *(0.0, start, clock[-1]),
        max_step=4 * np.diff(clock).max(),
        rtol=1e-10,
        atol=1e-12 * sizes,
    )
    while done < len(times):
        solver.step()
        steps += 1
        is_lost = solver.status == "failed" or steps > MOST_STEPS_BETWEEN
        if is_lost or not (np.abs(solver.y) <= bounds).all():
            _warn(solver.t + times[0])
            break
        if (reached := int(np.searchsorted(clock, solver.t, "right"))) > done:
            path[done:reached] = solver.dense_output()(clock[done:reached]).T
            done, steps = reached, 0
    return path
