"""The one way in which ttlearn compiles a kernel."""

import contextlib
import functools
import os
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable

from ttlearn.runtime.array_api import Kernels
from ttlearn.runtime.files import source_digest

# No "nnan" or "ninf": NaN and infinity keep their meaning.
FAST_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS = {"fastmath": FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}

# Numba notices changes to a kernel's own file only. Kernels call nothing outside this folder, so
# a digest of it in each kernel's name keeps the cache fresh.
_DIGEST = source_digest(Path(__file__).parent)


class _Launcher:
    # Numba's fallback threading layer aborts the process when two threads launch at once.
    lock = threading.Lock()
    has_threads = True

    @classmethod
    def after_fork(cls) -> None:
        """GNU OpenMP does not survive a fork. Numba ends the child, and a Pool then hangs."""
        cls.lock = threading.Lock()
        with contextlib.suppress(ValueError):  # no layer was started
            cls.has_threads = numba.threading_layer() != "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Launcher.after_fork)


class _ForgivingCache(FunctionCache):
    """Numba's cache on disk. A damaged file or a full disk costs a compilation, and no more."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        Kernels.are_started = True
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _compile(function: Callable[..., Any], parallel: bool) -> Any:
    function.__qualname__ += f"_{_DIGEST}"
    kernel = numba.njit(parallel=parallel, nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no cache folder can be written
        kernel._cache = _ForgivingCache(function)
    return kernel


def serial(function: Callable[..., Any]) -> Any:
    """Compile a one-thread kernel that releases the GIL."""
    return _compile(function, parallel=False)


def helper(function: Callable[..., Any]) -> Any:
    """Mark a function that only kernels call. With no wrapper for Python, it compiles sooner."""
    return register_jitable(**_OPTIONS)(function)


def helper_by_type(choices: dict[type, Callable[..., Any]]) -> Any:
    """Return a helper that goes by the class of its first argument, a named tuple.

    Only the choice that a kernel is called with gets compiled.
    """

    def chosen(*arguments: Any) -> Any:
        raise TypeError("Only kernels can call this.")

    @overload(chosen, jit_options=_OPTIONS, strict=False)
    def _(first: Any, *_: Any) -> Any:
        return choices[first.instance_class]

    return chosen


def parallel(function: Callable[..., Any]) -> Any:
    """Compile a kernel with ``prange`` loops, to be called from Python.

    Where threads cannot be used, a one-thread twin is compiled in its place.
    """
    twin = types.FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ += "_alone"  # the cache goes by name
    compiled = _compile(function, parallel=True)
    alone = functools.cache(lambda: serial(twin))

    @functools.wraps(compiled)
    def launch(*arguments: Any) -> Any:
        if not _Launcher.has_threads:
            return alone()(*arguments)
        with _Launcher.lock:
            return compiled(*arguments)

    return launch
