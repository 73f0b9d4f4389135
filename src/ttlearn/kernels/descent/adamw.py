"""The AdamW step, of which each thread takes a part of the parameters."""

import math
from typing import NamedTuple

import numpy as np

from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.descent.loss import SQUARED_NORM
from ttlearn.kernels.jit import helper

MOMENTUM = 0.9
SQUARE_MOMENTUM = 0.999
NEGLIGIBLE = 1e-25  # moments are kept above the subnormal numbers, which are slow


class Optimiser(NamedTuple):
    """The state of AdamW, and the rate of each step to come."""

    parameters: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    steps_taken: int
    rates: np.ndarray
    decay: float
    batch: int


@helper
def share(size: int, part: int, parts: int) -> tuple[int, int]:
    """Return where one of so many equal parts of whole lines starts and stops."""
    lines = size // LINE
    return lines * part // parts * LINE, lines * (part + 1) // parts * LINE


@helper
def gather_gradients(gradients: np.ndarray, part: int, start: int, stop: int) -> float:
    """Add up a part of all threads' gradients in its own thread's. Return its squared norm."""
    total = gradients[part, start:stop]
    for thread in range(len(gradients)):
        if thread != part:
            other = gradients[thread, start:stop]
            for k in range(len(total)):
                total[k] += other[k]
    squares = np.float32(0)
    for k in range(len(total)):
        squares += total[k] * total[k]
    return float(squares)


@helper
def adamw(
    optimiser: Optimiser,
    gradient: np.ndarray,
    factor: float,
    step: int,
    rate: float,
    decay: float,
    start: int,
    stop: int,
) -> None:
    """Take one step on some parameters, with ``factor`` times their gradient."""
    taken = optimiser.steps_taken + step + 1
    correction = math.sqrt(1 - SQUARE_MOMENTUM**taken)
    length = np.float32(rate * correction / (1 - MOMENTUM**taken))
    floor = np.float32(1e-8 * correction)
    kept = np.float32(max(0.0, 1 - rate * decay))
    scale = np.float32(factor)
    parameters = optimiser.parameters[start:stop]
    means = optimiser.mean[start:stop]
    squares = optimiser.square[start:stop]
    slopes = gradient[start:stop]
    for k in range(len(parameters)):
        slope = scale * slopes[k]
        mean = means[k] + np.float32(1 - MOMENTUM) * (slope - means[k])
        square = squares[k] + np.float32(1 - SQUARE_MOMENTUM) * (slope * slope - squares[k])
        mean = mean if abs(mean) > np.float32(NEGLIGIBLE) else np.float32(0)
        square = max(square, np.float32(NEGLIGIBLE))
        means[k] = mean
        squares[k] = square
        parameters[k] = kept * parameters[k] - length * mean / (np.sqrt(square) + floor)


@helper
def clipping_factor(sums: np.ndarray, batch: int) -> float:
    """Return what takes a summed gradient to its mean, cut to a norm of 1; 0 if not finite."""
    squares = 0.0
    for thread in range(len(sums)):
        squares += sums[thread, SQUARED_NORM]
    return 1 / max(math.sqrt(squares), batch) if math.isfinite(squares) else 0.0


@helper
def step_part(
    optimiser: Optimiser,
    first_bias: int,
    gradients: np.ndarray,
    sums: np.ndarray,
    step: int,
    part: int,
) -> None:
    """Step on a part of the parameters. Biases do not decay."""
    factor = clipping_factor(sums, optimiser.batch)
    if not factor:
        return
    start, stop = share(gradients.shape[1], part, len(gradients))
    middle = min(max(first_bias, start), stop)
    adamw(
        optimiser,
        gradients[part],
        factor,
        step,
        optimiser.rates[step],
        optimiser.decay,
        start,
        middle,
    )
    adamw(optimiser, gradients[part], factor, step, optimiser.rates[step], 0.0, middle, stop)
