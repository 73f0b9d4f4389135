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
    """Set by the first to ask, and lifted when the last has finished, in whichever order."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: list[int] = []
        self.limiter: Any = None

    def change(self, holders: list[int]) -> None:
        if holders and not self.holders:
            self.limiter = _controller().limit(limits=1, user_api="blas")
        elif self.holders and not holders:
            self.limiter.restore_original_limits()
        self.holders = holders

    def forget_other_threads(self) -> None:
        self.lock = threading.Lock()
        self.change([holder for holder in self.holders if holder == threading.get_ident()])


_LIMIT = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.forget_other_threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin, and would take the cores from our own kernels."""
    with _LIMIT.lock:
        _LIMIT.change([*_LIMIT.holders, threading.get_ident()])
    try:
        yield
    finally:
        with _LIMIT.lock:
            holders = list(_LIMIT.holders)
            holders.remove(threading.get_ident())
            _LIMIT.change(holders)
