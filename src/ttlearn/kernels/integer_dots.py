"""Dot products over a block of samples in 16-bit integers, for ARR's normal matrix.

An x86 CPU multiplies twice as many of them as of float32. Each factor keeps about 12 bits, and over
thousands of samples the rounding errors average out, to near those of float32.
"""

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.jit import helper

ARE_FASTER = "+avx2" in simd.FEATURES
ROWS, COLUMNS = (5, 4) if simd.REGISTER_COUNT == 32 else (5, 2)
BLOCK = 2048  # samples
#: Added before rounding, so that the errors of equal samples cancel and do not add up.
DITHER = (np.arange(BLOCK) * 0.6180339887 % 1 - 0.5).astype(np.float32)
LARGEST = 32_000  # of a factor
LARGEST_SUM = 2e9


@helper
def scale(vectors: np.ndarray, right: np.ndarray, work: np.ndarray) -> float:
    """Share each local vector's length with the right stack, and bring both to integer sizes.

    The stacks are unit vectors. It returns the unit in which the dot products then come.
    """
    lanes = simd.lanes(right)
    lengths, factors = work[0], work[1]
    lengths[:] = 0
    for row in vectors:
        for j in range(BLOCK):
            lengths[j] += row[j] * row[j]
    sums = most = simd.full(right, 1e-30, 1)
    for j in range(0, BLOCK, lanes):
        squares = simd.load(lengths, j, 0, 1)
        sums, most = simd.add(sums, squares), simd.maximum(most, squares)
    simd.store(factors, 0, 0, sums)
    simd.store(factors, lanes, 0, most)
    unit = max(factors[:lanes].max() / LARGEST_SUM, factors[lanes : 2 * lanes].max() / LARGEST**2)
    root = np.float32(unit**-0.25)
    for j in range(BLOCK):
        share = np.sqrt(np.sqrt(lengths[j] + np.float32(1e-30)))
        lengths[j] = root * share
        factors[j] = root / share
    for row in right:
        for j in range(BLOCK):
            row[j] *= lengths[j]
    for row in vectors:
        for j in range(BLOCK):
            row[j] *= factors[j]
    return unit


@helper
def product(
    first: np.ndarray,
    a: int,
    second: np.ndarray,
    b: int,
    out: np.ndarray,
    c: int,
    length: int,
    dither: np.ndarray,
) -> None:
    """Write the rounded product of first[a] and second[b] to out[c], two samples to an entry."""
    lanes = simd.lanes(out)
    for k in range(0, length, 2 * lanes):
        x = simd.load(first, a * first.shape[1] + k, lanes, 2)
        y = simd.load(second, b * second.shape[1] + k, lanes, 2)
        simd.store(
            out,
            c * out.shape[1] + k // 2,
            0,
            simd.pair_products(x, y, simd.load(dither, k, lanes, 2)),
        )


@helper
def add_dots(
    few: np.ndarray, many: np.ndarray, length: int, unit: float, out: np.ndarray, top: int
) -> None:
    """Add the dot product of few[i] and many[j], in ``unit``, to out[top + i, j], for ROWS rows."""
    step = few.shape[1]
    width = out.shape[1]
    units = simd.full(few, unit, COLUMNS)
    for j in range(0, len(many), COLUMNS):
        s0 = s1 = s2 = s3 = s4 = simd.full(few, 0.0, COLUMNS)
        for k in range(0, (length + 1) // 2, simd.lanes(few)):
            columns = simd.load(many, j * step + k, step, COLUMNS)
            s0 = simd.add_pair_dots(columns, simd.load(few, k, 0, COLUMNS), s0)
            s1 = simd.add_pair_dots(columns, simd.load(few, k + step, 0, COLUMNS), s1)
            s2 = simd.add_pair_dots(columns, simd.load(few, k + 2 * step, 0, COLUMNS), s2)
            s3 = simd.add_pair_dots(columns, simd.load(few, k + 3 * step, 0, COLUMNS), s3)
            s4 = simd.add_pair_dots(columns, simd.load(few, k + 4 * step, 0, COLUMNS), s4)
        at = top * width + j
        simd.add_sums(out, at, 1, simd.multiply(simd.to_floats(s0), units))
        simd.add_sums(out, at + width, 1, simd.multiply(simd.to_floats(s1), units))
        simd.add_sums(out, at + 2 * width, 1, simd.multiply(simd.to_floats(s2), units))
        simd.add_sums(out, at + 3 * width, 1, simd.multiply(simd.to_floats(s3), units))
        simd.add_sums(out, at + 4 * width, 1, simd.multiply(simd.to_floats(s4), units))
