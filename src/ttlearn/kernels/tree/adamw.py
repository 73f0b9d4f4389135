"""The AdamW step, of which each thread takes a part of the parameters."""

import math
from typing import NamedTuple

import numpy as np

from ttlearn.kernels.jit import helper
from ttlearn.kernels.tree.layout import (
    LINE,
    SQUARED_NORM,
)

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
def _share(size: int, part: int, parts: int) -> tuple[int, int]:
    """Return where one of so many equal parts of whole lines starts and stops."""
    lines = size // LINE
    return lines * part // parts * LINE, lines * (part + 1) // parts * LINE


@helper
def gather_gradients(gradients: np.ndarray, part: int) -> float:
    """Add up a part of all threads' gradients in its own thread's. Return its squared norm."""
    start, stop = _share(gradients.shape[1], part, len(gradients))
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
def _adamw(
    optimiser: Optimiser,
    gradient: np.ndarray,
    factor: float,
    step: int,
    decay: float,
    start: int,
    stop: int,
) -> None:
    """Take one step on some parameters, with ``factor`` times their gradient."""
    taken = optimiser.steps_taken + step + 1
    rate = optimiser.rates[step]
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
def step_part(
    optimiser: Optimiser,
    first_bias: int,
    gradients: np.ndarray,
    sums: np.ndarray,
    step: int,
    part: int,
) -> None:
    """Step on a part of the parameters, with the batch's mean gradient cut to a norm of 1."""
    norm = math.sqrt(sums[:, SQUARED_NORM].sum())
    if not math.isfinite(norm):
        return
    factor = 1 / max(norm, optimiser.batch)
    start, stop = _share(gradients.shape[1], part, len(gradients))
    middle = min(max(first_bias, start), stop)
    _adamw(optimiser, gradients[part], factor, step, optimiser.decay, start, middle)
    _adamw(optimiser, gradients[part], factor, step, 0.0, middle, stop)
