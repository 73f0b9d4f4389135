"""The kernels that Python calls. They share the samples among the threads."""

import numpy as np
from numba import prange

from ttlearn.kernels.descent.adamw import Optimiser, gather_gradients, share, step_part
from ttlearn.kernels.descent.loss import SQUARED_NORM, Objective
from ttlearn.kernels.descent.noise import Noise
from ttlearn.kernels.jit import helper, parallel
from ttlearn.kernels.tree.backward import backward_pass, start_gradient
from ttlearn.kernels.tree.forward import forward_pass, root_size
from ttlearn.kernels.tree.layout import BLOCK, LINE, ROWS, VECTOR, Layout, place_of
from ttlearn.kernels.tree.noise import load_block


@helper
def _part_gradient(
    layout: Layout,
    parameters: np.ndarray,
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
    if start >= stop:
        gradient[:] = 0
    for first in range(start, stop, BLOCK):
        count = min(BLOCK, stop - first)
        load_block(table, rows, noise, first, count, work)
        forward_pass(layout, parameters, noise, first, count, work)
        start_gradient(layout, objective, first, count, work, sums)
        backward_pass(layout, parameters, noise, first, count, work, gradient, first == start)


@parallel
def descend(
    layout: Layout,
    optimiser: Optimiser,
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
    for step in range(len(optimiser.rates)):
        start = step * optimiser.batch
        stop = min(start + optimiser.batch, len(rows))
        each = -(-(stop - start) // (threads * ROWS)) * ROWS
        for thread in prange(threads):
            first = start + thread * each
            _part_gradient(
                layout,
                optimiser.parameters,
                table,
                rows,
                noise,
                objective,
                first,
                min(first + each, stop),
                works[thread],
                gradients[thread],
                sums[thread],
            )
        for thread in prange(threads):
            low, high = share(gradients.shape[1], np.int64(thread), threads)
            sums[thread, SQUARED_NORM] = gather_gradients(gradients, np.int64(thread), low, high)
        for thread in prange(threads):
            step_part(optimiser, layout.first_bias, gradients, sums, step, np.int64(thread))


@parallel
def evaluate(
    layout: Layout,
    parameters: np.ndarray,
    table: np.ndarray,
    rows: np.ndarray,
    noise: Noise,
    works: np.ndarray,
    outputs: np.ndarray,
    root_sizes: np.ndarray,
) -> None:
    """Write the outputs of ``table[rows]``, and the size of each sample's root vector."""
    threads = len(works)
    for thread in prange(threads):
        work = works[thread]
        for first in range(thread * BLOCK, len(rows), threads * BLOCK):
            count = min(BLOCK, len(rows) - first)
            load_block(table, rows, noise, first, count, work)
            forward_pass(layout, parameters, noise, first, count, work)
            for s in range(count):
                root_sizes[first + s] = root_size(layout, work, s)
                for k in range(layout.outputs):
                    outputs[first + s, k] = work[place_of(layout.nodes[-1, VECTOR] + k) + s * LINE]
