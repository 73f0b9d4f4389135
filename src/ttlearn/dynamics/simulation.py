"""Following learned equations from a starting state."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import LSODA

from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.terms.formulas import Law, packed
from ttlearn.kernels import flows
from ttlearn.runtime.checks import warn

BLOWN_UP = 1e6  # A path has blown up at this many times the training data's size.
MOST_STEPS_BETWEEN = 100_000
COMPILED_STEPS = 2000  # A law that needs more steps for one row is stiff, or blows up.
JUMP_STEPS = 64  # A law with a sign takes at most this many steps for one training row.

Rule = Callable[[float, np.ndarray], np.ndarray]


class BlowUpWarning(UserWarning):
    """A simulation left every bound, and its later rows are NaN."""


def _warn(time: float) -> None:
    warn(
        f"The simulation blew up at t = {time:.6g}; later rows are NaN. The equations hold only "
        "near the data that they were learned from.",
        BlowUpWarning,
    )


def iterate(rule: Rule, start: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the path of a map. After a blow-up it warns, and the later rows are NaN."""
    path = np.full((len(times), len(start)), np.nan)
    bounds = BLOWN_UP * (sizes + np.abs(start))
    path[0] = start
    for k in range(1, len(times)):
        state = rule(times[k - 1], path[k - 1])
        if not (np.abs(state) <= bounds).all():
            _warn(times[k])
            break
        path[k] = state
    return path


def integrate(rule: Rule, start: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the path by LSODA, since a learned law may be stiff.

    A step spans at most four rows, so that no change of a control is missed.
    """
    path = np.full((len(times), len(start)), np.nan)
    bounds = BLOWN_UP * (sizes + np.abs(start))
    path[0] = start
    clock = times - times[0]
    done = 1
    steps = 0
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
            done = reached
            steps = 0
    return path


def integrate_compiled(
    law: Law,
    start: np.ndarray,
    times: np.ndarray,
    controls: np.ndarray,
    sizes: np.ndarray,
    order: int,
    step: float,
    tolerance: float = 1e-11,
    most_steps: int = COMPILED_STEPS,
) -> np.ndarray | None:
    """Return the path by an explicit method, or None if the law is stiff or blows up.

    ``controls`` are polynomials, and ``step`` is the time between the training data's rows.
    """
    least_step = step / JUMP_STEPS if law.jumps else 0.0
    if least_step and len(times) > 1:
        most_steps += int(2 * np.diff(times).max() / least_step)
    sizes = np.where(sizes > 0, sizes, 1.0)
    tolerances = np.tile(tolerance * sizes, (len(times), 1))
    bounds = BLOWN_UP * (sizes + np.abs(start))
    stepping = flows.Stepping(tolerances, bounds, least_step, most_steps)
    pieces = np.array([[0, len(times)]], np.int64)
    problem = np.array(times), controls, pieces, np.array([start]), order
    terms = packed(law.entries, law.coefficients)
    path, is_finished = flows.simulate(terms, *problem, stepping, False)
    return path[:, :, 0] if is_finished else None


def blows_up(law: Law, record: Record) -> bool:
    """Tell whether a simulation from the smoothed start of some run fails to reach its end."""
    for first, end in record.whole_runs:
        run = record.guess[first], record.times[first:end], record.polynomials[first:end]
        if integrate_compiled(law, *run, record.sizes, record.order, record.step, 1e-6) is None:
            return True
    return False
