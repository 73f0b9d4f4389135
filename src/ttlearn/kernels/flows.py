"""Simulation of x' = f or x'' = f, where f is a sum of terms, with the path's derivatives.

The variables are the states, the controls and, in a second-order law, the velocities. The
integrator is the embedded Runge-Kutta pair of Dormand and Prince, of orders 5 and 4.
"""

from typing import NamedTuple

import numpy as np

from ttlearn.kernels.jit import serial

# The kinds of factor. The two slopes are derivatives with respect to the logarithm of K.
POWER, SINE, COSINE, SIGN, DRAG, SATURATION, HILL, SATURATION_SLOPE, HILL_SLOPE = range(9)

NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)
SPARE_ROWS = 20  # whose steps a piece may spend in advance


class Terms(NamedTuple):
    """Each term's equation and coefficient, and (terms, factors) arrays that describe factors."""

    equations: np.ndarray
    coefficients: np.ndarray
    variables: np.ndarray
    kinds: np.ndarray
    parameters: np.ndarray


class Stepping(NamedTuple):
    """A step of ``least_step`` is accepted whatever its error, as one across a jump must be."""

    tolerances: np.ndarray  # (rows, states and velocities)
    bounds: np.ndarray  # beyond which a path has blown up
    least_step: float
    most_steps: int  # for each row, on average


@serial
def _factor(kind: int, parameter: float, x: float) -> float:
    if kind == POWER:
        value = 1.0
        for _ in range(int(parameter)):
            value *= x
        return value
    if kind == SINE:
        return np.sin(parameter * x)
    if kind == COSINE:
        return np.cos(parameter * x)
    if kind == SIGN:
        return np.sign(x)
    if kind == DRAG:
        return x * abs(x)
    if kind == SATURATION:
        return x / (parameter + x)
    if kind == SATURATION_SLOPE:
        return -parameter * x / (parameter + x) ** 2
    share = x * x / (parameter * parameter + x * x)
    return share if kind == HILL else -2 * share * (1 - share)


@serial
def _factor_slope(kind: int, parameter: float, x: float) -> float:
    if kind == POWER:
        return parameter * _factor(POWER, parameter - 1, x)
    if kind == SINE:
        return parameter * np.cos(parameter * x)
    if kind == COSINE:
        return -parameter * np.sin(parameter * x)
    if kind == DRAG:
        return 2 * abs(x)
    if kind == SATURATION:
        return parameter / (parameter + x) ** 2
    if kind == HILL:
        return 2 * parameter**2 * x / (parameter**2 + x * x) ** 2
    return 0.0


@serial
def term_values(terms: Terms, inputs: np.ndarray) -> np.ndarray:
    """Return each term, without its coefficient, at each row of the variables."""
    out = np.ones((len(inputs), len(terms.kinds)))
    for row in range(len(inputs)):
        for t in range(len(terms.kinds)):
            for f in range(terms.kinds.shape[1]):
                x = inputs[row, terms.variables[t, f]]
                out[row, t] *= _factor(terms.kinds[t, f], terms.parameters[t, f], x)
    return out


@serial
def _cross_jumps(
    terms: Terms, before: np.ndarray, after: np.ndarray, rates: np.ndarray, count: int, pushes: int
) -> None:
    """Correct the derivatives in ``after`` for each lone sign(x) whose x has just crossed zero.

    A change in x moves the time of the crossing, and so the time for which each rate holds.
    """
    for t in range(len(terms.kinds)):
        variable = terms.variables[t, 0]
        is_control = count <= variable < count + pushes
        if terms.kinds[t, 0] != SIGN or terms.parameters[t].any() or is_control:
            continue
        k = variable if variable < count else variable - pushes
        if before[k, 0] * after[k, 0] >= 0 or rates[0, k, 0] * after[k, 0] <= 0:
            continue
        equation = len(after) - count + terms.equations[t]
        factor = 2 * terms.coefficients[t] / abs(rates[0, k, 0])
        # Where friction stops the motion, the velocity forgets its past.
        factor = max(factor, -1.0) if equation == k else factor
        for c in range(1, after.shape[1]):
            after[equation, c] += factor * after[k, c]


@serial
def simulate(
    terms: Terms,
    times: np.ndarray,
    controls: np.ndarray,
    pieces: np.ndarray,
    starts: np.ndarray,
    order: int,
    stepping: Stepping,
    with_slopes: bool,
) -> tuple[np.ndarray, bool]:
    """Follow each piece (its first row, and the row after its last) from its start.

    ``controls[row, k]`` is a polynomial in the time since that row, highest power first. Returns
    the path and whether it was finished. The path has the shape (rows, states and velocities,
    columns). Column 0 is the state. ``with_slopes`` adds its derivatives with respect to the
    piece's start, and then with respect to each coefficient.
    """
    equations, coefficients, variables, kinds, parameters = terms
    size = starts.shape[1]
    count = size // order
    first_rate = size - count  # the state whose rate the first equation gives
    pushes = controls.shape[1]
    width = 1 + size + len(kinds) if with_slopes else 1
    path = np.zeros((len(times), size, width))
    state = np.empty((size, width))
    trial = np.empty((size, width))
    rates = np.empty((len(NODES), size, width))
    inputs = np.empty(size + pushes)
    jacobian = np.zeros((count, size + pushes))
    factors = np.empty(kinds.shape[1])
    flat_state = state.reshape(-1)
    flat_trial = trial.reshape(-1)
    flat_rates = rates.reshape(len(NODES), -1)
    for piece in range(len(pieces)):
        first, end = pieces[piece]
        state[:] = 0
        for k in range(size):
            state[k, 0] = starts[piece, k]
            if with_slopes:
                state[k, 1 + k] = 1
        path[first] = state
        wanted = np.inf
        steps_left = SPARE_ROWS * stepping.most_steps
        knows_first_rate = False
        for row in range(first, end - 1):
            span = times[row + 1] - times[row]
            elapsed = 0.0
            steps_left += stepping.most_steps
            knows_first_rate &= pushes == 0  # a control may jump at a row
            while elapsed < span:
                step = max(wanted, stepping.least_step)
                is_last = 1.05 * step >= span - elapsed
                step = span - elapsed if is_last else step
                for stage in range(int(knows_first_rate), len(NODES)):
                    for j in range(len(flat_state)):
                        flat_trial[j] = flat_state[j]
                    for earlier in range(stage):
                        weight = step * TABLEAU[stage, earlier]
                        for j in range(len(flat_state)):
                            flat_trial[j] += weight * flat_rates[earlier, j]

                    # The rates are written out here, as a call with so many arrays is slow.
                    for k in range(size):
                        inputs[k if k < count else k + pushes] = trial[k, 0]
                    for k in range(pushes):
                        value = 0.0
                        for power in range(controls.shape[2]):
                            value *= elapsed + NODES[stage] * step
                            value += controls[row, k, power]
                        inputs[count + k] = value
                    for k in range(size):
                        for c in range(width):
                            rates[stage, k, c] = trial[count + k, c] if k < first_rate else 0.0
                    for t in range(len(kinds)):
                        value = 1.0
                        for f in range(len(factors)):
                            x = inputs[variables[t, f]]
                            factors[f] = _factor(kinds[t, f], parameters[t, f], x)
                            value *= factors[f]
                        if with_slopes:
                            rates[stage, first_rate + equations[t], 1 + size + t] = value
                        if coefficients[t] == 0:
                            continue
                        rates[stage, first_rate + equations[t], 0] += coefficients[t] * value
                        for f in range(len(factors) if with_slopes else 0):
                            x = inputs[variables[t, f]]
                            slope = _factor_slope(kinds[t, f], parameters[t, f], x)
                            for other in range(len(factors)):
                                slope *= factors[other] if other != f else coefficients[t]
                            jacobian[equations[t], variables[t, f]] += slope
                    for equation in range(count if with_slopes else 0):
                        for k in range(size):
                            column = k if k < count else k + pushes
                            slope = jacobian[equation, column]
                            jacobian[equation, column] = 0
                            for c in range(1, width):
                                rates[stage, first_rate + equation, c] += slope * trial[k, c]

                error = 0.0  # in tolerances
                for k in range(size):
                    estimate = 0.0
                    for stage in range(len(NODES)):
                        estimate += step * ERROR_WEIGHTS[stage] * rates[stage, k, 0]
                    tolerance = stepping.tolerances[row, k] + 1e-13 * abs(state[k, 0])
                    is_bounded = abs(trial[k, 0]) <= stepping.bounds[k] and np.isfinite(estimate)
                    error = max(error, abs(estimate) / tolerance if is_bounded else np.inf)
                is_accepted = error <= 1 or (step <= 1.05 * stepping.least_step and error < np.inf)
                if is_accepted and with_slopes and stepping.least_step > 0:
                    _cross_jumps(terms, state, trial, rates, count, pushes)
                if is_accepted:
                    for j in range(len(flat_state)):
                        flat_state[j] = flat_trial[j]
                        flat_rates[0, j] = flat_rates[-1, j]
                    elapsed = span if is_last else elapsed + step
                knows_first_rate = stepping.least_step == 0  # a jump changes the derivatives
                following = step * min(5.0, max(0.2, 0.9 * error**-0.2))
                # A step that was cut short to meet a row says little about the next.
                wanted = max(wanted, following) if is_last and error < 0.1 else following
                steps_left -= 1
                if steps_left < 0:
                    path[row + 1 :] = np.nan
                    return path, False
            for k in range(size):
                for c in range(width):
                    path[row + 1, k, c] = state[k, c]
    return path, True


@serial
def eliminate_starts(system: np.ndarray, pieces: np.ndarray, size: int) -> np.ndarray:
    """Take out of each piece's rows what its first ``size`` columns explain, in place.

    Returns the least-squares coefficients of those columns, as (pieces, size, other columns).
    """
    width = system.shape[1]
    triangles = np.zeros((len(pieces), size, width))
    for piece in range(len(pieces)):
        block = system[pieces[piece, 0] : pieces[piece, 1]]
        triangle = triangles[piece]
        for k in range(size):
            for row in range(len(block)):
                for c in range(k, width):
                    triangle[k, c] += block[row, k] * block[row, c]
            squares = triangle[k, k] + 1e-300
            for c in range(k, width):
                triangle[k, c] /= squares
            for row in range(len(block)):
                for c in range(k + 1, width):
                    block[row, c] -= block[row, k] * triangle[k, c]
        for k in range(size - 1, 0, -1):
            for above in range(k):
                for c in range(size, width):
                    triangle[above, c] -= triangle[above, k] * triangle[k, c]
    return triangles[:, :, size:]
