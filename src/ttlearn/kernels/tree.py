"""The forward pass, the backward pass and the AdamW step of a tensor tree, in float32.

A thread takes a block of samples up the tree and down again. All their numbers lie in one array,
``work``, in numbered columns: the leaves' entries, each node's vector h, and its terms b + h W, one
for each child. Sixteen columns make a cache line, and ``work`` is laid out as (line, sample, 16).
A matrix W is laid out as (line, row, 16). So every product runs over contiguous lines, with a tile
of ``ROWS`` lines in registers. Ranks are padded to whole lines by entries with b = 1 and W = 0,
whose h and gradient are 0.

Random numbers depend only on a key and on a sample's place in the epoch, and so not on the threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from ttlearn.kernels import simd
from ttlearn.kernels.jit import helper, parallel

LINE = 16
BLOCK = 64  # samples
SLAB = BLOCK * LINE  # one line of each sample
ROWS = 8 if simd.VECTOR_BYTES == simd.LINE_BYTES else 4
LANES = simd.lane_count(np.float32)
MASK_STARTS = 1024  # places in the pool of dropout masks at which a mask may start

LARGEST_ENTRY = 1e6  # of h, so that a product of four terms stays finite
MOST_EXCESS = 100  # over the limit of the root's size, beyond which a sample is left out
MOMENTUM = 0.9
SQUARE_MOMENTUM = 0.999
NEGLIGIBLE = 1e-25  # moments are kept above the subnormal numbers, which are slow

# The losses. Under GIVEN_GRADIENT the targets are the gradient itself.
SOFTMAX, SQUARED, SQUARED_HINGE, LOGISTIC, HUBER, GIVEN_GRADIENT = range(6)
# The columns of ``Layout.nodes`` and of ``Layout.edges``.
FIRST_EDGE, CHILDREN, LINES, VECTOR, TERMS, DROPS = range(6)
SOURCE, SIZE, WEIGHTS, BIAS = range(4)
# The columns of each thread's sums.
LOSS_SUM, WEIGHT_SUM, SQUARED_NORM = range(3)


class Layout(NamedTuple):
    """Where a tree's numbers lie among the parameters and in ``work``.

    A node has its first edge, its number of children, its rank in lines, the columns of its vector
    and of its terms, and whether dropout acts on it. An edge has the column and the size of the
    child's vector, and the places of W and b. The terms of a node over leaves are cheaper to
    compute again than to keep, so those nodes share the ``scratch`` columns.
    """

    nodes: np.ndarray
    edges: np.ndarray
    first_bias: int
    scratch: int
    transposed: int  # the place in ``work`` for one line of columns of a transposed W
    outputs: int


class Noise(NamedTuple):
    """What is drawn for each sample: its shift and mirroring, and its dropout masks."""

    key: int
    first_place: int  # in the epoch, of the first sample
    grid: np.ndarray  # depth, height and width, and the entries at each place
    shift: int
    flip: bool
    masks: np.ndarray  # a pool of zeros and of 1 / (1 - dropout), or empty


class Objective(NamedTuple):
    """The loss, and a row of targets and a weight for each sample."""

    kind: int
    targets: np.ndarray
    weights: np.ndarray
    bends: np.ndarray  # Huber's delta for each output
    root_limit: float  # a sample counts for less if its root's vector is larger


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
def _at(column: int) -> int:
    """Return the place in ``work`` of the first sample's entry in this column."""
    return (column >> 4) * SLAB + (column & 15)


@helper
def _random(noise: Noise, sample: int, draw: int) -> int:
    """Return 31 random bits, by SplitMix64's mixer."""
    state = np.uint64(noise.key) + (np.uint64(noise.first_place + sample) << np.uint64(24))
    state = (state + np.uint64(draw)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(state >> np.uint64(33))


@helper
def _move(entries: np.ndarray, noise: Noise, sample: int, moved: np.ndarray) -> None:
    """Write a shifted and perhaps mirrored copy of a sample's entries. The edge is repeated."""
    depth, height, width, size = noise.grid
    choices = 2 * noise.shift + 1
    deeper = _random(noise, sample, 0) % choices - noise.shift
    down = _random(noise, sample, 1) % choices - noise.shift
    right = _random(noise, sample, 2) % choices - noise.shift
    is_mirrored = noise.flip and _random(noise, sample, 3) % 2 == 1
    for z in range(depth):
        plane = min(max(z - deeper, 0), depth - 1)
        for y in range(height):
            source = (plane * height + min(max(y - down, 0), height - 1)) * width * size
            target = (z * height + y) * width * size
            for entry in range(size):
                for x in range(width):
                    across = min(max(x - right, 0), width - 1)
                    across = width - 1 - across if is_mirrored else across
                    value = entries[np.uint64(source + across * size + entry)]
                    moved[np.uint64(target + x * size + entry)] = value


@helper
def _load(
    table: np.ndarray, rows: np.ndarray, noise: Noise, first: int, count: int, work: np.ndarray
) -> None:
    """Copy a block's entries into the first columns. The table's rows are whole lines."""
    width = table.shape[1]
    moved = len(work) - width
    for s in range(count):
        start = rows[first + s] * width
        if noise.shift or noise.flip:
            _move(table[rows[first + s]], noise, first + s, work[moved:])
            for column in range(0, width, LINE):
                line = simd.load_lines(work, moved + column, 0, 1)
                simd.store(work, _at(column) + s * LINE, 0, line)
        else:
            for column in range(0, width, LINE):
                line = simd.load_lines(table, start + column, 0, 1)
                simd.store(work, _at(column) + s * LINE, 0, line)


@helper
def _add_products(
    tile: Any, work: np.ndarray, at: int, lines: int, matrix: np.ndarray, place: int
) -> Any:
    """Add the vectors of ``ROWS`` samples, from ``at`` on, times a line of a matrix's columns."""
    for line in range(lines):
        for k in range(LINE):
            entries = simd.broadcast_lines(work, at + line * SLAB + k, LINE, ROWS)
            row = simd.load_lines(matrix, place + (line * LINE + k) * LINE, 0, ROWS)
            tile = simd.fma(entries, row, tile)
    return tile


@helper
def _compute_terms(
    layout: Layout, node: int, parameters: np.ndarray, work: np.ndarray, padded: int
) -> None:
    """Write b + h W for each child of a node."""
    nodes = layout.nodes
    edges = layout.edges
    lines = nodes[node, LINES]
    for child in range(nodes[node, CHILDREN]):
        edge = nodes[node, FIRST_EDGE] + child
        source = edges[edge, SOURCE]
        size = edges[edge, SIZE]
        for line in range(lines):
            target = _at(nodes[node, TERMS]) + (child * lines + line) * SLAB
            place = edges[edge, WEIGHTS] + line * size * LINE
            bias = edges[edge, BIAS] + line * LINE
            if nodes[node, TERMS] != layout.scratch:
                for s in range(0, padded * LINE, ROWS * LINE):
                    tile = simd.load_lines(parameters, bias, 0, ROWS)
                    tile = _add_products(tile, work, _at(source) + s, size >> 4, parameters, place)
                    simd.store(work, target + s, LINE, tile)
            else:
                for s in range(0, padded * LINE, ROWS * LINE):
                    tile = simd.load_lines(parameters, bias, 0, ROWS)
                    for k in range(size):
                        entries = simd.broadcast_lines(work, _at(source + k) + s, LINE, ROWS)
                        row = simd.load_lines(parameters, place + k * LINE, 0, ROWS)
                        tile = simd.fma(entries, row, tile)
                    simd.store(work, target + s, LINE, tile)


@helper
def _terms(work: np.ndarray, at: int, step: int, children: int) -> Any:
    """Return one line of each of four terms. That of a missing child is 1."""
    one = simd.full_lines(work, 1.0, 1)
    first = simd.load_lines(work, at, 0, 1)
    second = simd.load_lines(work, at + step, 0, 1) if children > 1 else one
    third = simd.load_lines(work, at + 2 * step, 0, 1) if children > 2 else one
    fourth = simd.load_lines(work, at + 3 * step, 0, 1) if children > 3 else one
    return first, second, third, fourth


@helper
def _multiply_terms(layout: Layout, node: int, work: np.ndarray, padded: int) -> None:
    """Write a node's vector: the product of its terms, less 1."""
    lines = layout.nodes[node, LINES]
    children = layout.nodes[node, CHILDREN]
    terms = _at(layout.nodes[node, TERMS])
    vector = _at(layout.nodes[node, VECTOR])
    minus_one = simd.full_lines(work, -1.0, 1)
    highest = simd.full_lines(work, LARGEST_ENTRY, 1)
    lowest = simd.full_lines(work, -LARGEST_ENTRY, 1)
    for slab in range(0, lines * SLAB, SLAB):
        for at in range(slab, slab + padded * LINE, LINE):
            a, b, c, d = _terms(work, terms + at, lines * SLAB, children)
            h = simd.fma(simd.multiply(a, b), simd.multiply(c, d), minus_one)
            simd.store(work, vector + at, 0, simd.maximum(simd.minimum(h, highest), lowest))


@helper
def _drop(
    layout: Layout, node: int, noise: Noise, first: int, count: int, work: np.ndarray
) -> None:
    """Multiply a node's vector, or the gradient in its place, by each sample's dropout mask."""
    if not (layout.nodes[node, DROPS] and len(noise.masks)):
        return
    vector = _at(layout.nodes[node, VECTOR])
    for s in range(count):
        start = _random(noise, first + s, 4 + node) & (MASK_STARTS - 1)
        for line in range(layout.nodes[node, LINES]):
            at = vector + line * SLAB + s * LINE
            mask = simd.load_lines(noise.masks, start + line * LINE, 0, 1)
            simd.store(work, at, 0, simd.multiply(simd.load_lines(work, at, 0, 1), mask))


@helper
def _forward(
    layout: Layout, parameters: np.ndarray, noise: Noise, first: int, count: int, work: np.ndarray
) -> None:
    padded = -(-count // ROWS) * ROWS
    for node in range(len(layout.nodes)):
        _compute_terms(layout, node, parameters, work, padded)
        _multiply_terms(layout, node, work, padded)
        _drop(layout, node, noise, first, count, work)


@helper
def _entry_loss(kind: int, f: float, y: float, bend: float) -> tuple[float, float]:
    """Return the value and the gradient of a loss of ``ttlearn.losses``."""
    if kind == SQUARED:
        return (f - y) ** 2, 2 * (f - y)
    if kind == SQUARED_HINGE:
        shortfall = max(0.0, 1 - y * f)
        return shortfall**2, -2 * y * shortfall
    if kind == LOGISTIC:
        value = max(-y * f, 0.0) + math.log1p(math.exp(-abs(f)))
        return value, -y / (1 + math.exp(min(y * f, 40.0)))
    if kind == HUBER:
        inner = min(abs(f - y), bend)
        return inner * (abs(f - y) - inner / 2), min(max(f - y, -bend), bend)
    return 0.0, y


@helper
def _root_size(layout: Layout, work: np.ndarray, s: int) -> float:
    """Return the root mean square of the vector that a sample's outputs are a linear map of."""
    source = layout.edges[-1, SOURCE]
    size = layout.edges[-1, SIZE]
    squares = np.float32(0)
    for column in range(source, source + size, LINE):
        at = _at(column) + s * LINE
        for k in range(LINE):
            squares += work[np.uint64(at + k)] ** 2
    return math.sqrt(squares / size)


@helper
def _start_gradient(
    layout: Layout,
    objective: Objective,
    first: int,
    count: int,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Replace the outputs by the gradient of the weighted loss, and add the loss to ``sums``.

    A wild sample's gradient could drown those of its batch, so it is damped.
    """
    vector = layout.nodes[-1, VECTOR]
    columns = range(vector, vector + layout.outputs)
    for s in range(count):
        targets = objective.targets[first + s]
        outputs = work[s * LINE :]
        excess = _root_size(layout, work, s) / objective.root_limit
        weight = objective.weights[first + s] / max(1.0, excess) ** 3
        weight = weight if excess < MOST_EXCESS else 0.0
        loss = 0.0
        if objective.kind == SOFTMAX:
            largest = outputs[_at(vector)]
            for column in columns:
                largest = max(largest, outputs[_at(column)])
            partition = 0.0
            for k, column in enumerate(columns):
                loss -= targets[k] * (outputs[_at(column)] - largest)
                outputs[_at(column)] = math.exp(
                    max(outputs[_at(column)] - largest, np.float32(-40))
                )
                partition += outputs[_at(column)]
            loss += math.log(partition)
            for k, column in enumerate(columns):
                outputs[_at(column)] = weight * (outputs[_at(column)] / partition - targets[k])
        else:
            for k, column in enumerate(columns):
                f = outputs[_at(column)]
                value, slope = _entry_loss(objective.kind, f, targets[k], objective.bends[k])
                loss += value
                outputs[_at(column)] = weight * slope
        sums[LOSS_SUM] += weight * loss
        sums[WEIGHT_SUM] += weight
    for column in columns:
        for s in range(count, -(-count // ROWS) * ROWS):
            work[_at(column) + s * LINE] = 0


@helper
def _start_sum(gradient: np.ndarray, place: int, is_fresh: bool) -> Any:
    if is_fresh:
        return simd.full_lines(gradient, 0.0, 1)
    return simd.load_lines(gradient, place, 0, 1)


@helper
def _differentiate_product(layout: Layout, node: int, work: np.ndarray, padded: int) -> None:
    """Replace each of a node's terms by its gradient: that of h, times the other terms."""
    lines = layout.nodes[node, LINES]
    children = layout.nodes[node, CHILDREN]
    terms = _at(layout.nodes[node, TERMS])
    vector = _at(layout.nodes[node, VECTOR])
    step = lines * SLAB
    for slab in range(0, step, SLAB):
        for at in range(slab, slab + padded * LINE, LINE):
            a, b, c, d = _terms(work, terms + at, step, children)
            above = simd.load_lines(work, vector + at, 0, 1)
            of_first_two = simd.multiply(above, simd.multiply(c, d))
            of_last_two = simd.multiply(above, simd.multiply(a, b))
            simd.store(work, terms + at, 0, simd.multiply(of_first_two, b))
            if children > 1:
                simd.store(work, terms + at + step, 0, simd.multiply(of_first_two, a))
            if children > 2:
                simd.store(work, terms + at + 2 * step, 0, simd.multiply(of_last_two, d))
            if children > 3:
                simd.store(work, terms + at + 3 * step, 0, simd.multiply(of_last_two, c))


@helper
def _add_edge_gradient(
    layout: Layout,
    edge: int,
    term: int,
    lines: int,
    work: np.ndarray,
    padded: int,
    gradient: np.ndarray,
    is_fresh: bool,
) -> None:
    """Add the gradient of an edge's b and W, given that of its term at the place ``term``."""
    source = layout.edges[edge, SOURCE]
    size = layout.edges[edge, SIZE]
    zero = simd.full_lines(work, 0.0, ROWS)
    # A leaf's entries may straddle lines, so only whole lines go by tiles.
    tiled = size if (source | size) % LINE == 0 else 0
    for line in range(lines):
        slopes = term + line * SLAB
        tile = zero
        for s in range(0, padded * LINE, ROWS * LINE):
            tile = simd.add(tile, simd.load_lines(work, slopes + s, LINE, ROWS))
        place = layout.edges[edge, BIAS] + line * LINE
        so_far = _start_sum(gradient, place, is_fresh)
        simd.store(gradient, place, 0, simd.add(so_far, simd.total(tile)))
        matrix = layout.edges[edge, WEIGHTS] + line * size * LINE
        for k in range(0, tiled, ROWS):
            place = matrix + k * LINE
            at = _at(source + k)
            tile = zero if is_fresh else simd.load_lines(gradient, place, LINE, ROWS)
            for top in range(0, padded * LINE, ROWS * LINE):
                for s in range(ROWS):
                    entries = simd.broadcast_lines(work, at + top + s * LINE, 1, ROWS)
                    slope = simd.load_lines(work, slopes + top + s * LINE, 0, ROWS)
                    tile = simd.fma(entries, slope, tile)
            simd.store(gradient, place, LINE, tile)
        for k in range(tiled, size):
            place = matrix + k * LINE
            at = _at(source + k)
            tile = zero
            for s in range(0, padded * LINE, ROWS * LINE):
                entries = simd.broadcast_lines(work, at + s, LINE, ROWS)
                tile = simd.fma(entries, simd.load_lines(work, slopes + s, LINE, ROWS), tile)
            so_far = _start_sum(gradient, place, is_fresh)
            simd.store(gradient, place, 0, simd.add(so_far, simd.total(tile)))


@helper
def _pass_down(
    layout: Layout,
    edge: int,
    term: int,
    lines: int,
    parameters: np.ndarray,
    work: np.ndarray,
    padded: int,
) -> None:
    """Replace a child's vector by its gradient: that of its term, times W transposed."""
    source = layout.edges[edge, SOURCE]
    size = layout.edges[edge, SIZE]
    zero = simd.full_lines(work, 0.0, ROWS)
    for top in range(0, size, LINE):
        for line in range(lines):
            square = layout.edges[edge, WEIGHTS] + (line * size + top) * LINE
            target = layout.transposed + line * LINE * LINE
            for row in range(0, LINE, LANES):
                for column in range(0, LINE, LANES):
                    part = simd.load(parameters, square + row * LINE + column, LINE, LANES)
                    simd.store(work, target + column * LINE + row, LINE, simd.transpose(part))
        for s in range(0, padded * LINE, ROWS * LINE):
            tile = _add_products(zero, work, term + s, lines, work, layout.transposed)
            simd.store(work, _at(source + top) + s, LINE, tile)


@helper
def _backward(
    layout: Layout,
    parameters: np.ndarray,
    noise: Noise,
    first: int,
    count: int,
    work: np.ndarray,
    gradient: np.ndarray,
    is_fresh: bool,
) -> None:
    """Add a block's gradient to ``gradient``, or write it there if that ``is_fresh``."""
    padded = -(-count // ROWS) * ROWS
    nodes = layout.nodes
    for node in range(len(nodes) - 1, -1, -1):
        lines = nodes[node, LINES]
        is_over_leaves = nodes[node, TERMS] == layout.scratch
        if is_over_leaves:
            _compute_terms(layout, node, parameters, work, padded)
        _drop(layout, node, noise, first, count, work)
        _differentiate_product(layout, node, work, padded)
        for child in range(nodes[node, CHILDREN]):
            edge = nodes[node, FIRST_EDGE] + child
            term = _at(nodes[node, TERMS]) + child * lines * SLAB
            _add_edge_gradient(layout, edge, term, lines, work, padded, gradient, is_fresh)
            if not is_over_leaves:
                _pass_down(layout, edge, term, lines, parameters, work, padded)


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
        _load(table, rows, noise, first, count, work)
        _forward(layout, parameters, noise, first, count, work)
        _start_gradient(layout, objective, first, count, work, sums)
        _backward(layout, parameters, noise, first, count, work, gradient, first == start)


@helper
def _share(size: int, part: int, parts: int) -> tuple[int, int]:
    """Return where one of so many equal parts of whole lines starts and stops."""
    lines = size // LINE
    return lines * part // parts * LINE, lines * (part + 1) // parts * LINE


@helper
def _gather(gradients: np.ndarray, part: int) -> float:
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
def _step_part(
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
            sums[thread, SQUARED_NORM] = _gather(gradients, np.int64(thread))
        for thread in prange(threads):
            _step_part(optimiser, layout.first_bias, gradients, sums, step, np.int64(thread))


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
            _load(table, rows, noise, first, count, work)
            _forward(layout, parameters, noise, first, count, work)
            for s in range(count):
                root_sizes[first + s] = _root_size(layout, work, s)
                for k in range(layout.outputs):
                    outputs[first + s, k] = work[_at(layout.nodes[-1, VECTOR] + k) + s * LINE]
