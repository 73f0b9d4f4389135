"""Solve a small symmetric system with its small eigenvalues dropped or damped.

LAPACK's ``eigh`` spends most of its time on eigenvectors. With one right-hand side they are not
needed: the reflections and rotations that diagonalise the matrix are applied to that vector,
and then undone.
"""

import numpy as np

from ttlearn.kernels import simd
from ttlearn.kernels.jit import serial

WIDE = 4 if simd.REGISTER_COUNT == 32 else 2
DAMPING = 2e-7  # of the trace: float32's rounding must not make a Hessian indefinite
EPSILON = float(np.finfo(np.float64).eps)


@serial
def _reflect(v: np.ndarray, x: np.ndarray) -> None:
    """Replace x by (I - v v^T) x."""
    overlap = 0.0
    for k in range(len(x)):
        overlap += v[k] * x[k]
    for k in range(len(x)):
        x[k] -= overlap * v[k]


@serial
def _tridiagonalise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce the column-padded matrix to tridiagonal form. Row k becomes Householder reflector k.

    One pass over the matrix both applies a reflector and multiplies by the next.
    """
    size, width = matrix.shape
    lanes = simd.lanes(matrix)
    chunk = WIDE * lanes
    diagonal = np.zeros(size)
    off = np.zeros(size)
    v = np.zeros(width)
    w = np.zeros(width)
    product = np.zeros(width)
    for k in range(size):
        row = matrix[k]
        vk = v[k]
        wk = w[k]
        for j in range(width):
            row[j] += vk * w[j] + wk * v[j]
        diagonal[k] = row[k]
        row[: k + 1] = 0
        if k == size - 1:
            break
        squares = 0.0
        for j in range(width):
            squares += row[j] * row[j]
        scale = 0.0
        if squares > 1e-200:
            off[k] = -np.copysign(np.sqrt(squares), row[k + 1])
            scale = 1 / np.sqrt(squares - off[k] * row[k + 1])
            row[k + 1] -= off[k]
        for j in range(width):
            row[j] *= scale
        for left in range((k + 1) // chunk * chunk, width, chunk):
            vs = simd.load(v, left, lanes, WIDE)
            ws = simd.load(w, left, lanes, WIDE)
            total = simd.full(matrix, 0.0, WIDE)
            for i in range(k + 1, size):
                entries = simd.load(matrix, i * width + left, lanes, WIDE)
                entries = simd.fma(simd.broadcast(v, i, 0, WIDE), ws, entries)
                entries = simd.fma(simd.broadcast(w, i, 0, WIDE), vs, entries)
                simd.store(matrix, i * width + left, lanes, entries)
                total = simd.fma(simd.broadcast(row, i, 0, WIDE), entries, total)
            simd.store(product, left, lanes, total)
        product[: k + 1] = 0
        overlap = 0.0
        for j in range(width):
            overlap += row[j] * product[j]
        for j in range(width):
            v[j] = row[j]
            w[j] = 0.5 * overlap * row[j] - product[j]
    return diagonal, off


@serial
def _diagonalise(
    diagonal: np.ndarray, off: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a tridiagonal matrix by implicit QR steps with Wilkinson's shift.

    Each rotation is applied to x too. Their planes and angles are returned, so that they can be
    undone.
    """
    size = len(diagonal)
    planes = np.empty(8 * size * size, np.int32)
    turns = np.empty((8 * size * size, 2))
    count = 0
    last = size - 1
    tiny = EPSILON * (np.abs(diagonal).max() + np.abs(off).max())
    while last > 0:
        if abs(off[last - 1]) <= tiny:
            last -= 1
            continue
        first = last - 1
        while first > 0 and abs(off[first - 1]) > tiny:
            first -= 1
        if count + size > len(planes):
            raise np.linalg.LinAlgError("The micro problem's eigenvalues did not converge.")
        half = (diagonal[last - 1] - diagonal[last]) / 2
        corner = off[last - 1] ** 2
        shift = diagonal[last] - corner / (half + np.copysign(np.sqrt(half**2 + corner), half))
        lead = diagonal[first] - shift
        bulge = off[first]
        for k in range(first, last):
            radius = np.sqrt(lead * lead + bulge * bulge)
            c, s = (lead / radius, bulge / radius) if radius > 0 else (1.0, 0.0)
            if k > first:
                off[k - 1] = radius
            mixed = s * (diagonal[k + 1] - diagonal[k]) + 2 * c * off[k]
            diagonal[k] += s * mixed
            diagonal[k + 1] -= s * mixed
            off[k] = c * mixed - off[k]
            lead = off[k]
            bulge = s * off[k + 1]
            off[k + 1] *= c
            x[k], x[k + 1] = c * x[k] + s * x[k + 1], c * x[k + 1] - s * x[k]
            planes[count] = k
            turns[count, 0] = c
            turns[count, 1] = s
            count += 1
    return planes[:count], turns[:count]


@serial
def filtered_solve(normal: np.ndarray, rhs: np.ndarray, cutoff: float, damp: bool) -> np.ndarray:
    """Solve ``normal @ x = rhs`` for a positive semidefinite matrix.

    With t = cutoff * (largest eigenvalue), eigenvalues up to t are dropped, or, if ``damp``, t
    is added to all of them.
    """
    solution = np.zeros(len(rhs))
    top = np.diag(normal).max()
    if not top > 0:
        return solution
    # Border pixels leave whole rows empty.
    kept = np.flatnonzero(np.diag(normal) > EPSILON**2 * top)
    size = len(kept)
    chunk = WIDE * simd.lanes(normal)
    width = -(-size // chunk) * chunk
    raw = np.zeros(size * width + 8)
    skip = (8 - np.int64(raw.ctypes.data % 64) // 8) % 8
    matrix = raw[skip : skip + size * width].reshape(size, width)
    x = np.empty(size)
    inverse = 1 / top
    for i in range(size):
        x[i] = rhs[kept[i]] * inverse
        for j in range(size):
            matrix[i, j] = normal[kept[i], kept[j]] * inverse

    eigenvalues, off = _tridiagonalise(matrix)
    for k in range(size - 1):
        _reflect(matrix[k], x)
    planes, turns = _diagonalise(eigenvalues, off, x)
    threshold = cutoff * eigenvalues.max()
    for k in range(size):
        if damp:
            x[k] /= max(eigenvalues[k], 0.0) + threshold
        else:
            x[k] = x[k] / eigenvalues[k] if eigenvalues[k] > threshold else 0.0
    for n in range(len(planes) - 1, -1, -1):
        k = planes[n]
        c = turns[n, 0]
        s = turns[n, 1]
        x[k], x[k + 1] = c * x[k] - s * x[k + 1], c * x[k + 1] + s * x[k]
    for k in range(size - 2, -1, -1):
        _reflect(matrix[k], x)
    for i in range(size):
        solution[kept[i]] = x[i]
    return solution


@serial
def _has_eigenvalue_above(diagonal: np.ndarray, off: np.ndarray, size: int, level: float) -> bool:
    """Tell whether a tridiagonal matrix has an eigenvalue above ``level``, by its pivots."""
    pivot = level - diagonal[0]
    for k in range(1, size):
        if pivot <= 0:
            break
        pivot = level - diagonal[k] - off[k - 1] ** 2 / pivot
    return pivot <= 0


@serial
def largest_eigenvalue(matrix: np.ndarray) -> float:
    """Return the largest eigenvalue of a positive semidefinite matrix, by Lanczos steps.

    The matrix's entries must be at most 1.
    """
    size = len(matrix)
    diagonal = np.zeros(size + 1)
    off = np.zeros(size + 1)
    v = np.sqrt(np.abs(np.diag(matrix))) * (1.5 + np.cos(2.4 * np.arange(size)))
    v = v / np.sqrt(np.sum(v * v))
    before = np.zeros(size)
    largest = 0.0
    still = 0
    for step in range(size + 1):
        w = np.dot(matrix, v)
        diagonal[step] = np.sum(w * v)
        w -= diagonal[step] * v + off[step - 1] * before
        off[step] = np.sqrt(np.sum(w * w))
        low = largest
        high = largest + diagonal[step] + off[step - 1] + EPSILON
        while high - low > 1e-14 * high:
            middle = (low + high) / 2
            above = _has_eigenvalue_above(diagonal, off, step + 1, middle)
            low, high = (middle, high) if above else (low, middle)
        still = still + 1 if low - largest <= 1e-11 * low else 0
        largest = low
        if still == 2 or off[step] <= 1e-14 * largest:
            break
        before = v
        v = w / off[step]
    return largest


@serial
def damped_solve(normal: np.ndarray, rhs: np.ndarray, cutoff: float) -> np.ndarray:
    """Return what ``filtered_solve`` does with damping, by Cholesky. That may raise LinAlgError."""
    top = np.diag(normal).max()
    if not top > 0:
        return np.zeros(len(rhs))
    matrix = normal * (1 / top)
    return _shifted_solve(matrix, rhs * (1 / top), cutoff * largest_eigenvalue(matrix))


@serial
def newton_direction(normal: np.ndarray, descent: np.ndarray, ridge: float) -> np.ndarray:
    """Solve (normal + ridge I) x = descent by Cholesky. ``normal`` is overwritten."""
    return _shifted_solve(normal, descent.copy(), ridge + DAMPING * np.trace(normal))


@serial
def _shifted_solve(matrix: np.ndarray, x: np.ndarray, shift: float) -> np.ndarray:
    """Overwrite x with (matrix + shift I)^-1 x, and return it. The shift stays in the matrix."""
    size = len(x)
    for k in range(size):
        matrix[k, k] += shift
    upper = np.linalg.cholesky(matrix).T  # in C order
    for k in range(size):
        row = upper[k, k + 1 :]
        rest = x[k + 1 :]
        x[k] /= upper[k, k]
        for j in range(len(row)):
            rest[j] -= x[k] * row[j]
    for k in range(size - 1, -1, -1):
        row = upper[k, k + 1 :]
        rest = x[k + 1 :]
        known = 0.0
        for j in range(len(row)):
            known += row[j] * rest[j]
        x[k] = (x[k] - known) / upper[k, k]
    return x
