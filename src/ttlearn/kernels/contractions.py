"""Contractions of tensor-train cores with the local vectors of many samples.

Samples run along the last axis of every array, padded with zeros to a multiple of ``PAD``.
"""

import numpy as np
from numba import prange

from ttlearn.kernels import integer_dots, simd
from ttlearn.kernels.jit import parallel, serial

WIDE = 8  # registers of samples that are worked on together
PAD = 128  # WIDE registers of the narrowest type on the widest CPU
TILE_ROWS, TILE_COLUMNS = (5, 5) if simd.REGISTER_COUNT == 32 else (4, 3)
BLOCK_BYTES = 230_000  # of the operand that streams from the second-level cache


@serial
def _scratch(rows: int, length: int, like: np.ndarray) -> np.ndarray:
    """Return zeroed rows that start on cache lines, spaced so that they share no cache sets."""
    line = 64 // like.itemsize
    raw = np.zeros(rows * (length + line) + line, like.dtype)
    skip = (line - np.int64(raw.ctypes.data % 64) // like.itemsize) % line
    return raw[skip : skip + rows * (length + line)].reshape(rows, length + line)


@serial
def _advance_part(
    stack: np.ndarray,
    lengths: np.ndarray,
    vectors: np.ndarray,
    core: np.ndarray,
    out: np.ndarray,
    out_lengths: np.ndarray,
    part: int,
    parts: int,
) -> None:
    """Do the work of ``advance`` for one of ``parts`` equal shares of the samples."""
    rank, size, next_rank = core.shape
    padded = stack.shape[1]
    lanes = simd.lanes(stack)
    chunk = WIDE * lanes
    chunks = padded // chunk
    joint = _scratch(rank * size, chunk, stack)
    norms = _scratch(1, chunk, stack)[0]
    step = joint.shape[1]
    for j in range(part * chunks // parts * chunk, (part + 1) * chunks // parts * chunk, chunk):
        for a in range(rank):
            left = simd.load(stack, a * padded + j, lanes, WIDE)
            for i in range(size):
                local = simd.load(vectors, i * padded + j, lanes, WIDE)
                simd.store(joint, (a * size + i) * step, lanes, simd.multiply(left, local))
        squares = simd.full(stack, 0.0, WIDE)
        for c in range(next_rank):
            total = simd.full(stack, 0.0, WIDE)
            for k in range(rank * size):
                entry = simd.broadcast(core, k * next_rank + c, 0, WIDE)
                total = simd.fma(entry, simd.load(joint, k * step, lanes, WIDE), total)
            simd.store(out, c * padded + j, lanes, total)
            squares = simd.fma(total, total, squares)
        simd.store(norms, 0, lanes, squares)
        old = lengths[j : j + chunk]
        new = out_lengths[j : j + chunk]
        for k in range(chunk):
            norm = np.sqrt(norms[k])
            new[k] = old[k] * norm
            norms[k] = stack.dtype.type(1) / norm if norm > 0 else stack.dtype.type(0)
        inverse = simd.load(norms, 0, lanes, WIDE)
        for c in range(next_rank):
            unit = simd.multiply(simd.load(out, c * padded + j, lanes, WIDE), inverse)
            simd.store(out, c * padded + j, lanes, unit)


@serial
def advance(
    stack: np.ndarray,
    lengths: np.ndarray,
    vectors: np.ndarray,
    core: np.ndarray,
    out: np.ndarray,
    out_lengths: np.ndarray,
) -> float:
    """Contract a stack with one more core: out[c] = sum of core[a, i, c] stack[a] vectors[i].

    The result is written as unit vectors and their lengths. The lengths are divided by the largest,
    which is returned.
    """
    _advance_part(stack, lengths, vectors, core, out, out_lengths, np.int64(0), np.int64(1))
    return normalise(out_lengths)


@parallel
def advance_in_threads(
    stack: np.ndarray,
    lengths: np.ndarray,
    vectors: np.ndarray,
    core: np.ndarray,
    out: np.ndarray,
    out_lengths: np.ndarray,
    threads: int,
) -> float:
    """Do what ``advance`` does, with the samples split among threads."""
    for part in prange(threads):
        _advance_part(stack, lengths, vectors, core, out, out_lengths, np.int64(part), threads)
    return normalise(out_lengths)


@serial
def normalise(lengths: np.ndarray) -> float:
    """Divide nonnegative float64 numbers by the largest, and return it (1 if all are zero)."""
    # They order like their bit patterns, and an integer maximum vectorises.
    bits = lengths.view(np.int64)
    top = np.zeros(1, np.int64)
    most = 0
    for j in range(len(bits)):
        most = max(most, bits[j])
    top[0] = most
    largest = top.view(np.float64)[0]
    if largest < 1e-300:
        return 1.0
    inverse = 1 / largest
    for j in range(len(lengths)):
        lengths[j] *= inverse
    return largest


@serial
def _add_dots(few: np.ndarray, many: np.ndarray, length: int, out: np.ndarray, top: int) -> None:
    """Add the dot product of few[i] and many[j] to out[top + i, j], for TILE_ROWS rows i."""
    step = few.shape[1]
    width = out.shape[1]
    for j in range(0, len(many), TILE_COLUMNS):
        s0 = s1 = s2 = s3 = s4 = simd.full(few, 0.0, TILE_COLUMNS)
        for k in range(0, length, simd.lanes(few)):
            columns = simd.load(many, j * step + k, step, TILE_COLUMNS)
            s0 = simd.fma(columns, simd.load(few, k, 0, TILE_COLUMNS), s0)
            s1 = simd.fma(columns, simd.load(few, k + step, 0, TILE_COLUMNS), s1)
            s2 = simd.fma(columns, simd.load(few, k + 2 * step, 0, TILE_COLUMNS), s2)
            s3 = simd.fma(columns, simd.load(few, k + 3 * step, 0, TILE_COLUMNS), s3)
            if TILE_ROWS == 5:
                s4 = simd.fma(columns, simd.load(few, k + 4 * step, 0, TILE_COLUMNS), s4)
        at = top * width + j
        simd.add_sums(out, at, 1, s0)
        simd.add_sums(out, at + width, 1, s1)
        simd.add_sums(out, at + 2 * width, 1, s2)
        simd.add_sums(out, at + 3 * width, 1, s3)
        if TILE_ROWS == 5:
            simd.add_sums(out, at + 4 * width, 1, s4)


@serial
def _product(
    first: np.ndarray, a: int, second: np.ndarray, b: int, out: np.ndarray, c: int, length: int
) -> None:
    """Write the entrywise product of first[a] and second[b] to out[c]."""
    step = out.shape[1]
    for k in range(0, length, simd.lanes(out)):
        x = simd.load(first, a * step + k, 0, 1)
        y = simd.load(second, b * step + k, 0, 1)
        simd.store(out, c * step + k, 0, simd.multiply(x, y))


@serial
def _gather(source: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    """Copy the columns ``samples``, given in rising order, and zero the rest of ``out``."""
    count = len(samples)
    first = np.int64(samples[0])
    for a in range(len(source)):
        row = source[a]
        target = out[a]
        if np.int64(samples[-1]) - first == count - 1:
            run = row[first : first + count]
            for k in range(count):
                target[k] = run[k]
        else:
            for k in range(count):
                target[k] = row[samples[k]]
        target[count:] = 0


@serial
def _pairs(size: int) -> np.ndarray:
    """Return the index pairs (a, b) with a <= b, starting with (0, 0)."""
    return np.array([(a, b) for a in range(size) for b in range(a, size)])


@serial
def _moments(
    left: np.ndarray,
    vectors: np.ndarray,
    right: np.ndarray,
    terms: np.ndarray,
    samples: np.ndarray,
    dither: np.ndarray | None,
) -> np.ndarray:
    """Sum v_i v_j (l_a l_b) (r_c r_d) over the samples, for each (i, j) in ``terms``.

    v, l and r are a sample's local vector and its two stacks. By symmetry, only a <= b and c <= d
    are needed.
    """
    left_pairs = _pairs(len(left))
    right_pairs = _pairs(len(right))
    if dither is None:
        rows, columns = TILE_ROWS, TILE_COLUMNS
        row_bytes = min(max(BLOCK_BYTES // (len(right_pairs) * 4), 512) * 4, 4096)
        block = stored = min(row_bytes // left.itemsize, len(samples) + 16) // 16 * 16
    else:
        rows, columns = integer_dots.ROWS, integer_dots.COLUMNS
        block, stored = integer_dots.BLOCK, integer_dots.BLOCK // 2
    height = -(-len(left_pairs) // rows) * rows
    width = -(-len(right_pairs) // columns) * columns
    out = np.zeros((len(terms), height, width))
    few = _scratch(rows, stored, left)
    many = _scratch(width, stored, left)
    ls = _scratch(len(left), block, left)
    rs = _scratch(len(right), block, left)
    vs = _scratch(len(vectors), block, left)
    weight = _scratch(2, block, left)
    for start in range(0, len(samples), block):
        chosen = samples[start : start + block]
        _gather(left, chosen, ls)
        _gather(vectors, chosen, vs)
        _gather(right, chosen, rs)
        length = len(chosen)
        if dither is not None:
            unit = integer_dots.scale(vs, rs, weight)
            length = -(-length // PAD) * PAD
        for pair in range(len(right_pairs)):
            c, d = right_pairs[pair]
            if dither is None:
                _product(rs, c, rs, d, many, pair, length)
            else:
                integer_dots.product(rs, c, rs, d, many, pair, length, dither)
        for term in range(len(terms)):
            _product(vs, terms[term, 0], vs, terms[term, 1], weight, 0, length)
            for top in range(0, height, rows):
                for pair in range(top, min(top + rows, len(left_pairs))):
                    a, b = left_pairs[pair]
                    if a == b:
                        _product(ls, a, weight, 0, weight, 1, length)
                    if dither is None:
                        _product(weight, 1, ls, b, few, pair - top, length)
                    else:
                        integer_dots.product(weight, 1, ls, b, few, pair - top, length, dither)
                if dither is None:
                    _add_dots(few, many, length, out[term], top)
                else:
                    integer_dots.add_dots(few, many, length, unit, out[term], top)
    return out


@serial
def normal_matrix(
    left: np.ndarray,
    vectors: np.ndarray,
    right: np.ndarray,
    counted: np.ndarray,
    nonzero: np.ndarray,
    dither: np.ndarray | None,
) -> np.ndarray:
    """Return M M^T, where column j of M is left[:, j] (x) vectors[:, j] (x) right[:, j].

    Its three symmetries leave 55 x 3 x 55 distinct entries at rank 10. Only the samples in
    ``counted`` are summed. ``nonzero`` lists those of them that have a nonzero in ``vectors[1:]``.
    The others are black pixels, which add to only one term of the three.
    With a ``dither``, the sums are those of ``integer_dots``, and the stacks must be unit vectors.
    """
    terms = _pairs(len(vectors))
    if len(nonzero) > 0.9 * len(counted):
        moments = _moments(left, vectors, right, terms, counted, dither)
    else:
        first = _moments(left, vectors, right, terms[:1], counted, dither)
        moments = np.concatenate(
            (first, _moments(left, vectors, right, terms[1:], nonzero, dither))
        )
    size = len(vectors)
    rank = len(right)
    left_pairs = _pairs(len(left))
    right_pairs = _pairs(rank)
    out = np.empty((len(left) * size * rank, len(left) * size * rank))
    for term in range(len(terms)):
        i, j = terms[term]
        for p in range(len(left_pairs)):
            a, b = left_pairs[p]
            for row, column in ((a * size + i, b * size + j), (a * size + j, b * size + i)):
                for q in range(len(right_pairs)):
                    c, d = right_pairs[q]
                    value = moments[term, p, q]
                    out[row * rank + c, column * rank + d] = value
                    out[row * rank + d, column * rank + c] = value
                    out[column * rank + c, row * rank + d] = value
                    out[column * rank + d, row * rank + c] = value
    return out


@serial
def project(
    left: np.ndarray,
    vectors: np.ndarray,
    right: np.ndarray,
    targets: np.ndarray,
    samples: np.ndarray,
) -> np.ndarray:
    """Return M @ targets for the M of ``normal_matrix``, summed over ``samples`` only."""
    height = -(-len(left) // TILE_ROWS) * TILE_ROWS
    width = -(-len(vectors) * len(right) // TILE_COLUMNS) * TILE_COLUMNS
    out = np.zeros((height, width))
    block = 512
    ls = _scratch(height, block, left)
    rs = _scratch(len(right), block, left)
    vs = _scratch(len(vectors), block, left)
    ys = _scratch(2, block, left)
    many = _scratch(width, block, left)
    for start in range(0, len(samples), block):
        chosen = samples[start : start + block]
        _gather(left, chosen, ls)
        _gather(vectors, chosen, vs)
        _gather(right, chosen, rs)
        _gather(targets, chosen, ys)
        for i in range(len(vectors)):
            _product(vs, i, ys, 0, ys, 1, len(chosen))
            for c in range(len(right)):
                _product(ys, 1, rs, c, many, i * len(right) + c, len(chosen))
        for top in range(0, height, TILE_ROWS):
            _add_dots(ls[top:], many, len(chosen), out, top)
    return out[: len(left), : len(vectors) * len(right)].copy().reshape(-1)


@serial
def _weigh_part(
    weights: np.ndarray,
    vectors: np.ndarray,
    negligible: float,
    out: np.ndarray,
    first: int,
    last: int,
) -> tuple[np.ndarray, np.ndarray]:
    span_weights = weights[first:last]
    is_nonzero = np.zeros(len(span_weights), np.bool_)
    for i in range(len(vectors)):
        source = vectors[i, first:last]
        target = out[i, first:last]
        for j in range(len(span_weights)):
            target[j] = source[j] * span_weights[j] if span_weights[j] > negligible else 0.0
        if i > 0:
            for j in range(len(span_weights)):
                is_nonzero[j] |= target[j] != 0
    counted = np.empty(len(span_weights), np.uint32)
    nonzero = np.empty(len(span_weights), np.uint32)
    counted_size = np.uint64(0)
    nonzero_size = np.uint64(0)
    # Every index is written, and kept only if the count moves on. That needs no branch.
    for j in range(len(span_weights)):
        counted[counted_size] = first + j
        nonzero[nonzero_size] = first + j
        counted_size += np.uint64(span_weights[j] > negligible)
        nonzero_size += np.uint64(is_nonzero[j])
    return counted[:counted_size], nonzero[:nonzero_size]


@serial
def weigh(
    weights: np.ndarray, vectors: np.ndarray, negligible: float, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Write weights * vectors to ``out``, and return the two lists that ``normal_matrix`` takes."""
    return _weigh_part(weights, vectors, negligible, out, np.int64(0), len(weights))


@parallel
def normal_equations_in_threads(
    left: np.ndarray,
    vectors: np.ndarray,
    right: np.ndarray,
    weights: np.ndarray,
    negligible: float,
    weighted: np.ndarray,
    targets: np.ndarray,
    samples: np.ndarray,
    threads: int,
    dither: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``normal_matrix`` and ``project`` after ``weigh``, as one part for each thread.

    The parts add up to the whole, since both are sums over the samples.
    """
    size = len(left) * len(vectors) * len(right)
    normals = np.empty((threads, size, size))
    projections = np.empty((threads, size))
    for thread in prange(threads):
        first = np.int64(thread) * len(weights) // threads
        last = (np.int64(thread) + 1) * len(weights) // threads
        counted, nonzero = _weigh_part(weights, vectors, negligible, weighted, first, last)
        normals[thread] = normal_matrix(left, weighted, right, counted, nonzero, dither)
        in_span = samples[np.searchsorted(samples, first) : np.searchsorted(samples, last)]
        projections[thread] = project(left, weighted, right, targets, in_span)
    return normals, projections
