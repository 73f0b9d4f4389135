"""The one way in which ttlearn compiles a kernel."""

import functools
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No "nnan" or "ninf": NaN and infinity keep their meaning.
FAST_MATH = {"contract", "reassoc", "nsz"}

# Numba notices changes to a kernel's own file only. Kernels call nothing outside their file but
# simd.py, so a digest of that file in the name keeps the cache fresh.
_SIMD_DIGEST = zlib.crc32(Path(__file__).with_name("simd.py").read_bytes())

# Numba's fallback threading layer aborts the process when two threads launch at once.
_LAUNCH = threading.Lock()


def _compile(function: Callable[..., Any], parallel: bool) -> Any:
    function.__qualname__ += f"_{_SIMD_DIGEST:08x}"
    options = {"parallel": parallel, "nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)


def serial(function: Callable[..., Any]) -> Any:
    """Compile a one-thread kernel that releases the GIL."""
    return _compile(function, parallel=False)


def parallel(function: Callable[..., Any]) -> Any:
    """Compile a kernel with ``prange`` loops, to be called from Python."""
    compiled = _compile(function, parallel=True)

    @functools.wraps(compiled)
    def launch(*arguments: Any) -> Any:
        with _LAUNCH:
            return compiled(*arguments)

    return launch
