"""The parts of a Newton step on one core under the squared hinge loss.

The loss is the sum of weight max(0, 1 - sign f)^2 over the samples, plus ridge |core|^2. Samples
run along the last axis, padded as in ``contractions``. Padding has the weight 0.
"""

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.jit import serial

WIDE = 8  # registers of samples
LINE_STEPS = 3
LONGEST_STEP = 1.5


@serial
def extend(stack: np.ndarray, vectors: np.ndarray, core: np.ndarray, out: np.ndarray) -> None:
    """Contract a stack with one more core: out[c] = sum of core[a, i, c] stack[a] vectors[i].

    Unlike ``contractions.advance``, it does not rescale, which a centred basis does not need.
    """
    rank, size, next_rank = core.shape
    padded = stack.shape[1]
    lanes = simd.lanes(stack)
    chunk = WIDE * lanes
    joint = np.empty((rank * size, chunk), stack.dtype)
    for j in range(0, padded, chunk):
        for a in range(rank):
            left = simd.load(stack, a * padded + j, lanes, WIDE)
            for i in range(size):
                local = simd.load(vectors, i * padded + j, lanes, WIDE)
                simd.store(joint, (a * size + i) * chunk, lanes, simd.multiply(left, local))
        for c in range(next_rank):
            total = simd.full(stack, 0.0, WIDE)
            for k in range(rank * size):
                entry = simd.broadcast(core, k * next_rank + c, 0, WIDE)
                total = simd.fma(entry, simd.load(joint, k * chunk, lanes, WIDE), total)
            simd.store(out, c * padded + j, lanes, total)


@serial
def core_outputs(
    left: np.ndarray, vectors: np.ndarray, core: np.ndarray, right: np.ndarray, work: np.ndarray
) -> np.ndarray:
    """Return f for each sample, with this core between the two stacks."""
    extend(left, vectors, core, work)
    out = np.zeros(left.shape[1], left.dtype)
    for c in range(len(right)):
        for j in range(len(out)):
            out[j] += work[c, j] * right[c, j]
    return out


@serial
def draw_violators(
    outputs: np.ndarray,
    signs: np.ndarray,
    weights: np.ndarray,
    vectors: np.ndarray,
    most: int,
    phase: float,
    pulls: np.ndarray,
    scaled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples inside the margin, and about ``most`` of them for the Hessian.

    Sets ``pulls[0]`` to each sample's weight times its residual. A sample is drawn with a chance
    in proportion to its weight times its violation plus the mean violation, by a comb that starts
    at ``phase``. Its column of ``scaled`` is its local vector times the root of its new weight.
    """
    inside = np.empty(len(outputs), np.uint32)
    count = 0
    for j in range(len(outputs)):
        pulls[0, j] = weights[j] * max(0, 1 - signs[j] * outputs[j]) * signs[j]
    for j in range(len(outputs)):
        inside[count] = j
        count += pulls[0, j] != 0
    inside = inside[:count]
    violations = 0.0
    total_weight = 1e-300
    for sample in inside:
        violations += abs(pulls[0, sample])
        total_weight += weights[sample]
    mean = violations / total_weight
    density = most / (2 * violations + 1e-300)
    drawn = np.empty(count, np.uint32)
    size = 0
    for sample in inside:
        wanted = density * (abs(pulls[0, sample]) + mean * weights[sample])
        chance = min(1.0, wanted) if count > most else 1.0
        phase += chance
        if phase >= 1:
            phase -= 1
            drawn[size] = sample
            size += 1
            root = np.sqrt(weights[sample] / chance)
            for i in range(len(vectors)):
                scaled[i, sample] = root * vectors[i, sample]
    return inside, drawn[:size]


@serial
def line_search(
    outputs: np.ndarray,
    change: np.ndarray,
    signs: np.ndarray,
    weights: np.ndarray,
    slope: float,
    curvature: float,
) -> float:
    """Move ``outputs`` along ``change`` by the step of least loss, and return that step.

    ``slope`` and ``curvature`` are half the derivatives of the ridge term along the line.
    """
    zero = outputs.dtype.type(0)
    one = outputs.dtype.type(1)
    step = one
    for _ in range(LINE_STEPS):
        first = zero
        second = zero
        for j in range(len(outputs)):
            violation = one - signs[j] * (outputs[j] + step * change[j])
            weighted = weights[j] * change[j] if violation > zero else zero
            first -= weighted * signs[j] * violation
            second += weighted * change[j]
        moved = step - (first + slope + curvature * step) / (second + curvature + 1e-300)
        step = outputs.dtype.type(min(max(moved, 0.0), LONGEST_STEP))
    for j in range(len(outputs)):
        outputs[j] += step * change[j]
    return step


@serial
def shift_weight(core: np.ndarray, following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the core made left-orthonormal by QR, and the following core times R."""
    rank, size, next_rank = core.shape
    Q, R = np.linalg.qr(core.reshape(rank * size, next_rank))
    carried = np.ascontiguousarray(R) @ following.reshape(next_rank, -1)
    orthonormal = np.ascontiguousarray(Q).reshape(rank, size, len(R))
    return orthonormal, carried.reshape(len(R), following.shape[1], following.shape[2])
