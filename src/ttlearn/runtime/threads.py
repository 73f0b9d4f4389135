"""BLAS's thread count, which belongs to the whole process."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # searching the libraries takes milliseconds


class _Limit:
    """The state of the limit on BLAS's threads.

    Only one thread at a time may set and lift it. A second would mistake the limit for the original
    count, and threadpoolctl lets only the thread that set a limit lift it.
    """

    lock = threading.Lock()
    owner: int | None = None
    limiter: Any = None

    @classmethod
    def after_fork(cls) -> None:
        if cls.owner != threading.get_ident():  # the owner does not exist in the child
            if cls.limiter is not None:
                cls.limiter.restore_original_limits()
            cls.lock = threading.Lock()
            cls.owner = None
            cls.limiter = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Limit.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as its idle threads would spin on our kernels' cores."""
    if not _Limit.lock.acquire(blocking=False):
        yield
        return
    try:
        _Limit.owner = threading.get_ident()
        with _controller().limit(limits=1, user_api="blas") as _Limit.limiter:
            yield
    finally:
        _Limit.owner = None
        _Limit.limiter = None
        _Limit.lock.release()


@contextmanager
def one_kernel_thread() -> Iterator[None]:
    """Limit the caller's kernels to one thread, as idle ones would spin on LAPACK's cores."""
    import numba

    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(before)
