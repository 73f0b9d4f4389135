"""Exact Shapley values of models that are linear in each feature's factor.

Against one background row, feature i's value is the integral over t in [0, 1] of the model with the
factor u_i - v_i at i and v_j + t (u_j - v_j) elsewhere, where u is the sample's factor and v the
row's. That is a polynomial in t, so Gauss-Legendre nodes give it exactly. A feature in which the
two agree has the value 0, and does not raise the degree. Row m of ``rules`` holds the nodes and the
weights of the rule of m points.
"""

import math

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import parallel, serial

REGISTERS = 4
STRIP = REGISTERS * simd.lane_count(np.float64)  # support samples at a time


@serial
def _add_pair(
    of_sample: np.ndarray,
    other: np.ndarray,
    differs: np.ndarray,
    rules: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add one sample's values against one background row to ``out``, for a strip of the support.

    ``own``, ``other`` and ``out`` have the shape (features, STRIP). ``work`` has four times as many
    rows.
    """
    step = simd.lanes(of_sample)
    count = 0
    common = simd.full(of_sample, 1.0, REGISTERS)
    zero = simd.full(of_sample, 0.0, REGISTERS)
    for i in range(len(of_sample)):
        v = simd.load(other, i * STRIP, step, REGISTERS)
        if differs[i]:
            at = 4 * STRIP * count
            u = simd.load(of_sample, i * STRIP, step, REGISTERS)
            simd.store(work, at, step, v)
            simd.store(work, at + STRIP, step, simd.subtract(u, v))
            simd.store(work, at + 2 * STRIP, step, zero)
            count += 1
        else:
            common = simd.multiply(common, v)
    points = (count + 1) // 2
    for k in range(points):
        t = simd.full(of_sample, rules[points, 0, k], REGISTERS)
        before = common
        for at in range(0, 4 * STRIP * count, 4 * STRIP):
            simd.store(work, at + 3 * STRIP, step, before)
            change = simd.load(work, at + STRIP, step, REGISTERS)
            factor = simd.fma(t, change, simd.load(work, at, step, REGISTERS))
            before = simd.multiply(before, factor)
        after = simd.full(of_sample, rules[points, 1, k], REGISTERS)
        for at in range(4 * STRIP * (count - 1), -1, -4 * STRIP):
            total = simd.load(work, at + 2 * STRIP, step, REGISTERS)
            total = simd.fma(simd.load(work, at + 3 * STRIP, step, REGISTERS), after, total)
            simd.store(work, at + 2 * STRIP, step, total)
            change = simd.load(work, at + STRIP, step, REGISTERS)
            factor = simd.fma(t, change, simd.load(work, at, step, REGISTERS))
            after = simd.multiply(after, factor)
    at = 0
    for i in range(len(of_sample)):
        if differs[i]:
            change = simd.load(work, at + STRIP, step, REGISTERS)
            total = simd.load(work, at + 2 * STRIP, step, REGISTERS)
            so_far = simd.load(out, i * STRIP, step, REGISTERS)
            simd.store(out, i * STRIP, step, simd.fma(change, total, so_far))
            at += 4 * STRIP


@parallel
def product_values(
    U: np.ndarray, V: np.ndarray, differs: np.ndarray, rules: np.ndarray
) -> np.ndarray:
    """Return the values of each support sample's product of factors, summed over the background.

    U and the result are (strips, samples, features, STRIP), and V the same for the background.
    ``differs`` is (samples, background, features).
    """
    strips, samples, features, _ = U.shape
    out = np.zeros_like(U)
    for job in prange(strips * samples):
        strip = job // samples
        n = job % samples
        raw = np.empty(4 * features * STRIP + 8)
        work = raw[(8 - np.int64(raw.ctypes.data % 64) // 8) % 8 :]  # on a cache line
        for b in range(V.shape[1]):
            _add_pair(U[strip, n], V[strip, b], differs[n, b], rules, work, out[strip, n])
    return out


@serial
def _rescale(stack: np.ndarray) -> float:
    """Scale a stack to a largest entry of 1, and return the logarithm of the divisor.

    Long products would otherwise leave the range of float64.
    """
    largest = 0.0
    for row in stack:
        for value in row:
            largest = max(largest, abs(value))
    if largest == 0:
        return 0.0
    stack /= largest
    return math.log(largest)


@serial
def _add_train_pair(
    entries: np.ndarray,
    shapes: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    rule: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add a train's values for one sample against one background row to ``out``."""
    nodes = rule[0]
    modes = len(shapes)
    count = rule.shape[1]
    bonds = np.concatenate((np.zeros(1, np.int64), np.cumsum(shapes[:, 0])))
    cells = np.concatenate((np.zeros(1, np.int64), np.cumsum(shapes[:, 0] * shapes[:, 2])))
    base = np.zeros(cells[-1])
    change = np.zeros(cells[-1])
    lefts = np.zeros((bonds[-1] + 1, count))
    logs = np.zeros(modes + 1)
    lefts[0] = 1.0
    at = 0
    first = 0
    for i in range(modes):
        rank, size, following = shapes[i]
        for a in range(rank):
            cell = cells[i] + a * following
            for j in range(first, first + size):
                for c in range(following):
                    base[cell + c] += entries[at + c] * v[j]
                    change[cell + c] += entries[at + c] * (u[j] - v[j])
                at += following
            for c in range(following):
                source = lefts[bonds[i] + a]
                target = lefts[bonds[i + 1] + c]
                constant = base[cell + c]
                slope = change[cell + c]
                for k in range(count):
                    target[k] += source[k] * (constant + slope * nodes[k])
        first += size
        logs[i + 1] = logs[i] + _rescale(lefts[bonds[i + 1] : bonds[i + 1] + following])
    right = rule[1:].copy()
    log = 0.0
    for i in range(modes - 1, -1, -1):
        rank, _, following = shapes[i]
        extended = np.zeros((rank, count))
        value = 0.0
        for a in range(rank):
            for c in range(following):
                source = right[c]
                left = lefts[bonds[i] + a]
                target = extended[a]
                cell = cells[i] + a * following + c
                overlap = 0.0
                constant = base[cell]
                slope = change[cell]
                for k in range(count):
                    overlap += left[k] * source[k]
                    target[k] += source[k] * (constant + slope * nodes[k])
                value += slope * overlap
        out[i] += value * math.exp(logs[i] + log) if value else 0.0
        right = extended
        log = log + _rescale(extended)


@parallel
def train_values(
    entries: np.ndarray,
    shapes: np.ndarray,
    U: np.ndarray,
    V: np.ndarray,
    differs: np.ndarray,
    rules: np.ndarray,
) -> np.ndarray:
    """Return a tensor train's values, in an array of shape (samples, background, modes).

    The cores lie end to end in ``entries``, and each row's local vectors in U and V.
    """
    out = np.zeros(differs.shape)
    for job in prange(len(U) * len(V)):
        n = job // len(V)
        b = job % len(V)
        points = (differs[n, b].sum() + 1) // 2
        if points:
            rule = np.ascontiguousarray(rules[points, :, :points])
            _add_train_pair(entries, shapes, U[n], V[b], rule, out[n, b])
    return out
