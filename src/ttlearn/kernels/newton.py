"""The parts of a Newton step on one core.

The objective is the weighted sum of the samples' losses, plus ridge |core|^2. A sample's pull is
minus half its weighted gradient, and its bend is half its weighted curvature. Samples run along the
last axis, padded as in ``contractions``. Padding has the weight 0.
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
def draw_for_hessian(
    pulls: np.ndarray,
    bends: np.ndarray,
    vectors: np.ndarray,
    most: int,
    phase: float,
    scaled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples whose loss is not flat, and about ``most`` of them for the Hessian.

    Half of the draws go by the size of the pull and half by the bend, by a comb that starts at
    ``phase``. A drawn sample's column of ``scaled`` is its local vector times the root of its bend
    over its chance.
    """
    active = np.empty(len(pulls), np.uint32)
    count = 0
    for j in range(len(pulls)):
        active[count] = j
        count += (pulls[j] != 0) | (bends[j] != 0)
    active = active[:count]
    total_pull = 1e-300
    total_bend = 1e-300
    for sample in active:
        total_pull += abs(pulls[sample])
        total_bend += bends[sample]
    per_pull = most / 2 / total_pull
    per_bend = most / 2 / total_bend
    drawn = np.empty(count, np.uint32)
    size = 0
    for sample in active:
        wanted = per_pull * abs(pulls[sample]) + per_bend * bends[sample]
        chance = min(1.0, wanted) if count > most else 1.0
        phase += chance
        if phase >= 1:
            phase -= 1
            drawn[size] = sample
            size += 1
            root = np.sqrt(bends[sample] / chance)
            for i in range(len(vectors)):
                scaled[i, sample] = root * vectors[i, sample]
    return active, drawn[:size]


@serial
def hinge_derivatives(
    outputs: np.ndarray,
    signs: np.ndarray,
    weights: np.ndarray,
    pulls: np.ndarray,
    bends: np.ndarray,
) -> None:
    """Write each sample's pull and bend under the loss max(0, 1 - sign f)^2."""
    zero = outputs.dtype.type(0)
    one = outputs.dtype.type(1)
    for j in range(len(outputs)):
        violation = one - signs[j] * outputs[j]
        bends[j] = weights[j] if violation > zero else zero
        pulls[j] = bends[j] * violation * signs[j]


@serial
def hinge_line_search(
    outputs: np.ndarray,
    change: np.ndarray,
    signs: np.ndarray,
    weights: np.ndarray,
    slope: float,
    curvature: float,
) -> float:
    """Move ``outputs`` along ``change`` by the step of least hinge loss, and return that step.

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


@serial
def weigh_derivatives(
    gradients: np.ndarray,
    curvatures: np.ndarray,
    outputs: np.ndarray,
    goals: np.ndarray,
    least_distance: float,
    weights: np.ndarray,
    pulls: np.ndarray,
    bends: np.ndarray,
) -> None:
    """Write each sample's pull and bend, with a curvature of at least |gradient| / distance.

    The distance is from the output to its goal, and at least ``least_distance``.
    """
    for j in range(len(outputs)):
        distance = max(abs(outputs[j] - goals[j]), least_distance)
        curvature = max(curvatures[j], abs(gradients[j]) / distance)
        pulls[j] = -0.5 * weights[j] * gradients[j]
        bends[j] = 0.5 * weights[j] * curvature


@serial
def weighted_rise(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted sum of after - before, in which one huge value hides no other."""
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * (after[j] - before[j])
    return total
