"""Allocation for the kernels."""

import math
from typing import Any

import numpy as np

from ttlearn.kernels.jit import helper

CACHE_LINE = 64
LINE = 16  # numbers of float32 in a cache line


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


@helper
def aligned_rows(count: int, length: int, like: np.ndarray) -> np.ndarray:
    """Do what ``aligned_empty`` does, inside a kernel."""
    raw = np.empty(count * length + LINE, like.dtype)
    skip = -np.int64(raw.ctypes.data) % CACHE_LINE // like.itemsize
    return raw[skip : skip + count * length].reshape(count, length)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


class Workspace:
    """Memory that one large array after another uses. Fresh pages cost a fault each."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an aligned array. The one that was returned before must no longer be in use."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > len(self._bytes):
            self._bytes = np.empty(0, np.uint8)  # frees the old before the new is taken
            self._bytes = aligned_empty((size,), np.uint8)
        return self._bytes[:size].view(dtype).reshape(shape)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
