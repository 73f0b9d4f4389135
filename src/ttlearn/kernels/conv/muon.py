"""Muon: each W steps along its momentum, with all singular values brought near to 1.

A Newton-Schulz step multiplies the momentum U by a polynomial of its Gram matrix U^T U. So all
three steps work on that small matrix, and U is read only twice. Each thread has some rows of U.
"""

import math
from typing import Any

import numpy as np

from ttlearn.kernels.arrays import LINE
from ttlearn.kernels.conv.bfloat16 import pair_halves, pair_neighbours
from ttlearn.kernels.conv.forward import NO, YES, copy
from ttlearn.kernels.conv.layout import Layout
from ttlearn.kernels.conv.product import product
from ttlearn.kernels.descent.adamw import NEGLIGIBLE, Optimiser, share
from ttlearn.kernels.jit import helper

MOMENTUM = 0.8
COEFFICIENTS = 3.4445, -4.775, 2.0315
STEPS = 3
SQUARES = 5  # matrices of rank x rank that a step needs beside the Gram matrix


@helper
def rows_of(layout: Layout, index: int, thread: int, threads: int) -> tuple[int, int]:
    """Return a thread's rows of a level's W. The first W is small, and whitening mixes its rows."""
    length = layout.levels[index].length
    return share(length, thread, threads) if index else (0, 0 if thread else length)


@helper
def prepare_rows(
    level: Any, top: int, bottom: int, parameters: Any, matrices: Any, work: Any, scratch: int
) -> None:
    """Write some rows of W as the passes read it, and of its transpose for each of the taps."""
    rank = level.rank
    words = rank >> level.half
    if level.half:
        for k in range(top, bottom, 2):
            at = level.forward + k * words
            pair_halves(parameters, level.weights + k * rank, 2 * rank, matrices, at)
    else:
        at = level.forward + top * rank
        copy(parameters, level.weights + top * rank, (bottom - top) * rank, matrices, at)
    for k in range(top, bottom if level.backward else top, LINE):
        if level.half:
            pair_neighbours(parameters, level.weights + k * rank, LINE * rank, work, scratch)
        else:
            copy(parameters, level.weights + k * rank, LINE * rank, work, scratch)
        tap, entry = divmod(k, level.entries)
        for word in range(words):
            at = level.backward + (tap * words + word) * level.entries + entry
            for row in range(LINE):
                matrices[np.uint64(at + row)] = work[np.uint64(scratch + row * words + word)]


@helper
def _times(
    layout: Layout, A: Any, a: int, height: int, B: Any, b: int, width: int, C: Any, c: int
) -> None:
    """Write a square matrix times another matrix."""
    rows = NO, height, height
    product(layout.tables, A, a, rows, (NO, YES, height), B, b, width, C, c, NO, NO)


@helper
def advance_momentum(
    layout: Layout,
    index: int,
    optimiser: Optimiser,
    step: int,
    factor: float,
    top: int,
    bottom: int,
    gradient: np.ndarray,
    work: np.ndarray,
) -> None:
    """Replace some rows of the gradient by Nesterov's momentum, and write their Gram matrix."""
    level = layout.levels[index]
    rank = level.rank
    start = level.weights + top * rank
    size = (bottom - top) * rank
    if index == 0 and size:
        _times(layout, layout.whitening, NO, bottom, gradient, start, rank, work, layout.scratch)
        copy(work, layout.scratch, size, gradient, start)
    slopes = gradient[start : start + size]
    means = optimiser.mean[start : start + size]
    weights = optimiser.parameters[start : start + size]
    kept = np.float32(max(0.0, 1 - optimiser.rates[step] * optimiser.decay))
    for k in range(size):
        slope = np.float32(factor) * slopes[k]
        mean = np.float32(MOMENTUM) * means[k] + slope
        means[k] = mean if abs(mean) > np.float32(NEGLIGIBLE) else np.float32(0)
        slopes[k] = slope + np.float32(MOMENTUM) * mean
        weights[k] *= kept
    U = gradient
    if level.half:
        pair_halves(gradient, start, size, work, layout.scratch)
        U = work
        start = layout.scratch
    columns = NO, rank, (bottom - top) >> level.half
    product(
        layout.tables, U, start, (NO, YES, rank), columns, U, start, rank,
        work, level.gram, NO, level.half,
    )  # fmt: skip


@helper
def _orthogonaliser(layout: Layout, level: Any, works: Any, work: Any, rate: float) -> int:
    """Return the place of the matrix Q for which U Q is the change of W."""
    rank = level.rank
    size = rank * rank
    G = layout.other_scratch
    P, Q, spare, other = G + size, G + 2 * size, G + 3 * size, G + 4 * size
    total = work[G : G + size]
    copy(works[0], level.gram, size, work, G)
    for thread in range(1, len(works)):
        part = works[thread, level.gram : level.gram + size]
        for k in range(size):
            total[k] += part[k]
    squares = 1e-30
    for k in range(rank):
        squares += total[k * (rank + 1)]
    for k in range(size):
        total[k] *= np.float32(1 / squares)
    a, b, c = COEFFICIENTS
    for step in range(STEPS):
        _times(layout, work, G, rank, work, G, rank, work, P)
        polynomial = work[P : P + size]
        for k in range(size):
            polynomial[k] = np.float32(b) * total[k] + np.float32(c) * polynomial[k]
        for k in range(rank):
            polynomial[k * (rank + 1)] += np.float32(a)
        if step:
            _times(layout, work, Q, rank, work, P, rank, work, other)
            Q, other = other, Q
        else:
            copy(work, P, size, work, Q)
        if step < STEPS - 1:
            _times(layout, work, P, rank, work, G, rank, work, spare)
            _times(layout, work, spare, rank, work, P, rank, work, G)
    length = np.float32(-rate * math.sqrt(max(1.0, rank / level.length) / squares))
    result = work[Q : Q + size]
    for k in range(size):
        result[k] *= length
    return Q


@helper
def take_step(
    layout: Layout,
    index: int,
    optimiser: Optimiser,
    step: int,
    top: int,
    bottom: int,
    gradient: np.ndarray,
    works: np.ndarray,
    work: np.ndarray,
) -> None:
    """Move some rows of a level's W. The momentum lies in the gradient's place."""
    if top == bottom:
        return
    level = layout.levels[index]
    rank = level.rank
    Q = _orthogonaliser(layout, level, works, work, optimiser.rates[step])
    start = level.weights + top * rank
    size = (bottom - top) * rank
    U = gradient
    at = start
    if index == 0:
        _times(layout, layout.whitening, NO, bottom, gradient, start, rank, work, layout.scratch)
    elif level.half:
        pair_neighbours(gradient, start, size, work, layout.scratch)
        for k in range(0, rank, 2):
            pair_halves(work, Q + k * rank, 2 * rank, work, layout.other_scratch + k * rank // 2)
        Q = layout.other_scratch
    if index == 0 or level.half:
        U = work
        at = layout.scratch
    words = rank >> level.half
    product(
        layout.tables, U, at, (NO, words, bottom - top), (NO, YES, words), work, Q, rank,
        optimiser.parameters, start, YES, level.half,
    )  # fmt: skip
