"""What the formulas need beyond the array API, so that one text serves NumPy, PyTorch and ONNX.

A graph does not know its number of samples. So a formula never takes ``len`` of them, reshapes with
-1 in their place, and makes new arrays like old ones.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

Array = Any  # of any library that has the array API

FEW_SAMPLES = 16


class NoFormula(ValueError):
    """A part of a model that only its own code can compute. The message names it."""


class Kernels:
    """Whether this process has used a compiled kernel. The first is far slower than a formula."""

    are_started = False


def prefers_formula(samples: int) -> bool:
    return samples <= FEW_SAMPLES and not Kernels.are_started


def namespace(x: Array) -> Any:
    """Return the array API's functions for an array of NumPy, of PyTorch or of an ONNX graph."""
    if isinstance(x, np.ndarray | float | int | list | tuple):  # NumPy takes plain numbers too
        return np
    from array_api_compat import array_namespace

    return array_namespace(x)


def like(values: Any, x: Array) -> Array:
    """Return constants in the library, the precision and the device of x."""
    if isinstance(x, np.ndarray):
        return np.asarray(values, x.dtype)
    if isinstance(values, type(x)):
        return values
    return namespace(x).asarray(np.array(values), dtype=x.dtype, device=x.device)


def in_precision_of(x: Array, other: Array) -> Array:
    xp = namespace(x)
    dtype = getattr(xp, other.dtype.name) if isinstance(other, np.ndarray) else other.dtype
    return xp.astype(x, dtype, copy=False)


def take(x: Array, indices: np.ndarray, axis: int) -> Array:
    """Return the entries at some constant indices along an axis, which are flattened."""
    if isinstance(x, np.ndarray):
        return x.take(indices.ravel(), axis)
    xp = namespace(x)
    return xp.take(x, xp.asarray(indices.astype(np.int64).ravel(), device=x.device), axis=axis)


def reshaped(x: Array, *shape: int) -> Array:
    shape = tuple(map(int, shape))
    return x.reshape(shape) if isinstance(x, np.ndarray) else namespace(x).reshape(x, shape)


def matmul(a: Array, b: Array) -> Array:
    """Return a @ b. ndonnx would wrap it in a branch, which takes 0.1 s to build and slows it."""
    if not hasattr(a, "unwrap_spox"):
        return a @ b
    from spox.opset.ai.onnx import v21

    return namespace(a).asarray(v21.matmul(a.unwrap_spox(), b.unwrap_spox()))


def cos(x: Array) -> Array:
    """ONNX Runtime has a sine in float64, but no cosine."""
    return np.cos(x) if isinstance(x, np.ndarray) else namespace(x).sin(x + math.pi / 2)


def angle(y: Array, x: Array) -> Array:
    """Return atan2(y, x) up to whole turns. ONNX lacks that function."""
    xp = namespace(x)
    is_flat = xp.abs(y) <= xp.abs(x)
    larger = xp.where(is_flat, x, y)
    rest = xp.atan(xp.where(is_flat, y, -x) / xp.where(larger == 0, like(1, x), larger))
    quarters = xp.astype(~is_flat, x.dtype) + 2 * xp.astype(larger < 0, x.dtype)
    return rest + quarters * (math.pi / 2)


def root(x: Array) -> Array:
    """Return the square root, with a finite gradient at 0."""
    xp = namespace(x)
    return xp.sqrt(xp.maximum(x, like(1e-30, x)))


def positive_part(x: Array) -> Array:
    return namespace(x).maximum(x, like(0, x))


def as_shares(x: Array) -> Array:
    """Scale each row to a sum of 1."""
    return x / namespace(x).sum(x, axis=1, keepdims=True)


def above_zero(x: Array) -> Array:
    xp = namespace(x)
    return xp.maximum(x, like(xp.finfo(x.dtype).smallest_normal, x))


def softmax(x: Array) -> Array:
    xp = namespace(x)
    return as_shares(xp.exp(x - xp.max(x, axis=1, keepdims=True)))


def chebyshev(x: Array, degree: int) -> Sequence[Array]:
    """Return the Chebyshev polynomials T_2(x) to T_degree(x)."""
    polynomials = [1.0, x]
    for _ in range(degree - 1):
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials[2:]
