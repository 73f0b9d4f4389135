"""What a solver learns about a loss by calling it: whether it is sound, and where it flattens."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ttlearn.losses import Loss
from ttlearn.runtime.sampling import some_rows

CHECKED_POINTS = 200
RELATIVE_STEP = 1e-4  # of a central difference
TOLERANCE = 0.01
POINTS_ON_KINKS = 2  # so many may disagree, as a difference across a kink is no derivative
MARGINS = np.arange(1, 401) / 20
FLAT_SLOPE = 0.01  # of the slope at a margin of 0
MOST_WIDENINGS = 40
BISECTIONS = 40

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]


def call(method: Method, f: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Call a loss's method on float64 copies, which it may overwrite, and accept a constant."""
    with np.errstate(all="ignore"):
        found = np.asarray(method(f.astype(np.float64), y.astype(np.float64)), np.float64)
    return np.full(f.shape, found) if found.ndim == 0 else found


def _points(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return outputs near 0 and near their targets, those targets, and a small step for each."""
    rng = np.random.default_rng(0)
    y = rng.choice(targets, CHECKED_POINTS)
    is_near_target = np.arange(CHECKED_POINTS) % 2 == 0
    spread = np.median(np.abs(y - np.median(y))) or 1.0
    sizes = np.geomspace(0.003, 4, CHECKED_POINTS) * np.where(is_near_target, spread, 1)
    f = rng.choice([-1, 1], CHECKED_POINTS) * sizes + np.where(is_near_target, y, 0)
    return f, y, RELATIVE_STEP * sizes


def check_loss(loss: Loss, targets: np.ndarray) -> None:
    """Check the gradient and the curvature against central differences, near these targets."""
    f, y, step = _points(targets)
    name = type(loss).__name__
    for method in ("value", "gradient", "curvature"):
        if getattr(type(loss), method) is getattr(Loss, method):
            raise ValueError(f"{name} has no method {method}(f, y). A loss needs all three.")
        with np.errstate(all="ignore"):
            shape = np.shape(getattr(loss, method)(f.copy(), y.copy()))
        if shape != f.shape and (shape or method != "curvature"):
            raise ValueError(
                f"{name}.{method} gave the shape {shape} for outputs of shape {f.shape}. It must "
                "return one number for each output, and not their sum or mean."
            )
    for method, integral in (("gradient", "value"), ("curvature", "gradient")):
        above = call(getattr(loss, integral), f + step, y)
        below = call(getattr(loss, integral), f - step, y)
        given = call(getattr(loss, method), f, y)
        is_defined = np.isfinite(above) & np.isfinite(below)
        if is_defined.mean() < 0.4 or np.isnan(above).mean() > 0.1:
            k = int(np.argmin(is_defined))
            raise ValueError(
                f"{name}.{integral} is not finite at f = {f[k]:.6g}, y = {y[k]:.6g}. Outputs can "
                "be any real number, so apply exp or another link to f inside the loss."
            )
        with np.errstate(all="ignore"):
            expected = (above - below) / (2 * step)
            rounding = 1e-13 * (np.abs(above) + 1) / step * (1 + np.abs(f))
            allowed = TOLERANCE * np.abs(expected) + rounding
            is_wrong = is_defined & ~(np.abs(given - expected) <= allowed)
        if is_wrong.sum() > POINTS_ON_KINKS:
            k = np.flatnonzero(is_wrong)[is_wrong.sum() // 2]
            raise ValueError(
                f"{name}.{method} is wrong: at f = {f[k]:.6g}, y = {y[k]:.6g} it gives "
                f"{given[k]:.6g}, where differences give {expected[k]:.6g}. It must be the "
                f"{'first' if integral == 'value' else 'second'} derivative of the loss with "
                "respect to f."
            )


def fingerprint(loss: Loss, targets: np.ndarray) -> np.ndarray:
    """Return some of the loss's values. Unlike its name, they change when its code is edited."""
    f, y, _ = _points(targets)
    return call(loss.value, f, y)


def slopes(loss: Loss, margins: np.ndarray) -> np.ndarray:
    """Return the size of the gradient at each margin y f: the larger of the two labels'."""
    signs = np.ones(len(margins))
    positive = call(loss.gradient, margins, signs)
    negative = call(loss.gradient, -margins, -signs)
    return np.maximum(np.abs(positive), np.abs(negative))


def flat_margin(loss: Loss) -> float | None:
    """Return the margin y f from which on a classifier's loss is flat, or None if it never is."""
    is_steep = slopes(loss, MARGINS) > FLAT_SLOPE * slopes(loss, np.zeros(1))
    if is_steep[-1] or not is_steep.any():
        return None
    return float(MARGINS[np.flatnonzero(is_steep)[-1] + 1])


def best_outputs(loss: Loss, y: np.ndarray) -> np.ndarray:
    """Return, for each target, the output of least loss. It is far off if there is none."""
    reach = 1e-9 * np.abs(y) + 1e-30
    for widening in range(MOST_WIDENINGS):
        is_outside = (call(loss.gradient, y - reach, y) > 0) | (
            call(loss.gradient, y + reach, y) < 0
        )
        if not is_outside.any():
            if widening == 0:
                return y
            break
        reach = np.where(is_outside, 16 * reach, reach)
    outputs = y
    for _ in range(BISECTIONS):
        reach = reach / 2
        outputs = outputs - reach * np.sign(np.nan_to_num(call(loss.gradient, outputs, y)))
    return outputs


def best_constant(loss: Loss, y: np.ndarray, weights: np.ndarray) -> float:
    """Return the constant output of least loss, where the weighted gradients cancel."""
    rows = some_rows(len(y), 50_000)

    def slope(constant: float) -> float:
        gradients = call(loss.gradient, np.full(len(rows), constant), y[rows])
        return float(np.nan_to_num(weights[rows] @ np.nan_to_num(gradients).clip(-1e150, 1e150)))

    reach = float(np.abs(y[rows]).max()) or 1.0  # so that the targets' units do not matter
    while not slope(-reach) <= 0 <= slope(reach):
        reach *= 4
        if reach > 1e150:
            return 0.0
    return float(optimize.brentq(slope, -reach, reach, xtol=1e-30 * reach, rtol=1e-12, disp=False))
