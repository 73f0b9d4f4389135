"""The kernels that Python calls. They share the samples among the threads."""

import numpy as np
from numba import prange

from ttlearn.kernels.conv import muon
from ttlearn.kernels.conv.backward import backward_pass
from ttlearn.kernels.conv.forward import copy, forward_pass
from ttlearn.kernels.conv.layout import GROUP, Layout
from ttlearn.kernels.descent.adamw import Optimiser, adamw, clipping_factor, gather_gradients, share
from ttlearn.kernels.descent.loss import SQUARED_NORM, Objective, sample_gradient
from ttlearn.kernels.descent.noise import Noise
from ttlearn.kernels.jit import helper, parallel, serial

ADAMW_SHARE = 0.125  # of Muon's rate, for the biases and the last map
GRADIENT, GATHER, MOMENTUM, STEP = range(4)  # the threads wait for each other after each


@serial
def prepare(layout: Layout, parameters: np.ndarray, matrices: np.ndarray, work: np.ndarray) -> None:
    """Write each W as the passes read it."""
    for level in layout.levels:
        top = np.int64(0)
        muon.prepare_rows(level, top, level.length, parameters, matrices, work, layout.scratch)


@helper
def _gradient(
    layout: Layout,
    parameters: np.ndarray,
    matrices: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    noise: Noise,
    objective: Objective,
    start: int,
    stop: int,
    work: np.ndarray,
    gradient: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write the gradient of the summed loss of the samples ``rows[start:stop]``."""
    for k in range(len(gradient)):
        gradient[k] = 0
    last = layout.levels[-1]
    for first in range(start, stop, layout.block):
        count = min(layout.block, stop - first)
        even = count + count % GROUP
        forward_pass(layout, parameters, matrices, table, rows, noise, first, count, work)
        for s in range(even):
            outputs = work[last.terms + s * last.rank :]
            if s < count:
                weight = np.float64(objective.weights[first + s])
                sample_gradient(objective, first + s, weight, outputs, np.int64(16), sums)
            for k in range(objective.targets.shape[1] if s < count else 0, last.rank):
                outputs[k] = 0
        backward_pass(layout, parameters, matrices, noise, first, even, work, gradient)


@helper
def _update(
    phase: int,
    layout: Layout,
    optimiser: Optimiser,
    matrices: np.ndarray,
    step: int,
    thread: int,
    works: np.ndarray,
    gradients: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take a thread's part of the parameters through one phase of the optimiser."""
    threads = len(works)
    last = len(layout.levels) - 1
    work = works[thread]
    gradient = gradients[thread]
    rest = layout.levels[last].weights  # the last map and the biases
    low, high = share(len(gradient) - rest, thread, threads)
    if phase == GATHER:
        squares = gather_gradients(gradients, thread, rest + low, rest + high)
        for index in range(last):
            level = layout.levels[index]
            top, bottom = muon.rows_of(layout, index, thread, threads)
            start, stop = level.weights + top * level.rank, level.weights + bottom * level.rank
            squares += gather_gradients(gradients, thread, start, stop)
        sums[thread, SQUARED_NORM] = squares
        return
    factor = clipping_factor(sums, optimiser.batch)
    if not factor:
        return
    if phase == MOMENTUM:
        rate = ADAMW_SHARE * optimiser.rates[step]
        adamw(optimiser, gradient, factor, step, rate, 0.0, rest + low, rest + high)
    for index in range(last + 1):
        top, bottom = muon.rows_of(layout, index, thread, threads)
        if index < last and phase == MOMENTUM:
            muon.advance_momentum(
                layout, index, optimiser, step, factor, top, bottom, gradient, work
            )
        elif index < last:
            muon.take_step(layout, index, optimiser, step, top, bottom, gradient, works, work)
        if phase == STEP:
            level = layout.levels[index]
            muon.prepare_rows(
                level, top, bottom, optimiser.parameters, matrices, work, layout.scratch
            )


@parallel
def descend(
    layout: Layout,
    optimiser: Optimiser,
    matrices: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    noise: Noise,
    objective: Objective,
    works: np.ndarray,
    gradients: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Take a step for each batch of ``table[rows]``, and add their losses to ``sums``.

    ``works``, ``gradients`` and ``sums`` have a row for each thread.
    """
    threads = len(works)
    for turn in range((STEP + 1) * len(optimiser.rates)):
        step = turn // (STEP + 1)
        phase = turn % (STEP + 1)
        start = step * optimiser.batch
        stop = min(start + optimiser.batch, len(rows))
        each = -(-(stop - start) // (threads * GROUP)) * GROUP
        for thread in prange(threads):
            first = start + np.int64(thread) * each
            if phase == GRADIENT:
                _gradient(
                    layout, optimiser.parameters, matrices, table, rows, noise, objective,
                    first, min(first + each, stop), works[thread], gradients[thread], sums[thread],
                )  # fmt: skip
            else:
                mine = np.int64(thread)
                _update(phase, layout, optimiser, matrices, step, mine, works, gradients, sums)


@parallel
def evaluate(
    layout: Layout,
    parameters: np.ndarray,
    matrices: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    noise: Noise,
    works: np.ndarray,
    source: int,
    stride: int,
    results: np.ndarray,
) -> None:
    """Write what lies at ``source`` for each of ``table[rows]``: its outputs or its top vector."""
    threads = len(works)
    each = min(layout.block, -(-len(rows) // (threads * GROUP)) * GROUP)
    for thread in prange(threads):
        work = works[thread]
        for first in range(np.int64(thread) * each, len(rows), threads * each):
            count = min(each, len(rows) - first)
            forward_pass(layout, parameters, matrices, table, rows, noise, first, count, work)
            for s in range(count):
                copy(work, source + s * stride, results.shape[1], results[first + s], np.int64(0))
