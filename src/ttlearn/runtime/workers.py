"""Pools of workers that keep their share of the data, in this process or on a Dask cluster."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from joblib.parallel import get_active_backend

from ttlearn.runtime.threads import one_blas_thread

log = logging.getLogger(__name__)

ATTEMPTS = 4
WORKER_WAIT = 60  # seconds


def active_cluster() -> Any:
    """Return the Dask client of joblib's active back end, or None.

    A fit that is itself a task of the cluster, as in a search, stays where it is. It would
    otherwise wait for the workers that are busy running it.
    """
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return None
    from distributed.worker import thread_state

    return None if hasattr(thread_state, "key") else client


def array_bytes(value: Any) -> int:
    """Return the size of an array, or of all the arrays in nested lists and tuples."""
    if isinstance(value, list | tuple):
        return sum(map(array_bytes, value))
    return int(getattr(value, "nbytes", 0))


class WorkerPool:
    """A pool of one worker, which lives in this process.

    A worker is an instance of ``kind``. ``worker_arguments(k, count)`` returns the arguments with
    which worker k of ``count`` is constructed.
    """

    size = 1
    bytes_moved = 0

    def __init__(self, kind: type, worker_arguments: Callable[[int, int], tuple]) -> None:
        self.worker = kind(*worker_arguments(0, 1))

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every worker, and return their answers."""
        return [getattr(self.worker, method)(*arguments)]

    def tell(self, method: str, *arguments: Any) -> None:
        """Call a method that changes the workers' state."""
        self.ask(method, *arguments)


class _Host:
    """A Dask actor that holds one worker."""

    def call(self, method: str, arguments: Sequence[Any]) -> Any:
        """Call a method of the worker. An empty name constructs the worker instead."""
        from distributed import get_worker

        numba.set_num_threads(min(get_worker().state.nthreads, numba.config.NUMBA_NUM_THREADS))
        # Arrays arrive read-only, which Numba would compile anew for.
        copied: list[Any] = [np.array(a) if isinstance(a, np.ndarray) else a for a in arguments]
        with one_blas_thread():
            if method:
                return getattr(self.worker, method)(*copied)
            self.worker: Any = copied[0](*copied[1:])
        return None


class DaskWorkerPool(WorkerPool):
    """A pool with a worker on each process of a Dask cluster.

    A worker that is lost is started again, and the calls that changed its state are repeated.
    """

    def __init__(
        self, kind: type, worker_arguments: Callable[[int, int], tuple], client: Any
    ) -> None:
        self.kind = kind
        self.worker_arguments = worker_arguments
        self.client = client
        self.state_changes: list[tuple[str, tuple]] = []
        self.size = len(self._addresses())
        self.hosts: list[Any] = [None] * self.size
        for k in range(self.size):
            self._restart_and_call(k, "", None)
        self.setup_bytes = self.bytes_moved
        self.bytes_moved = 0

    def _addresses(self) -> list[str]:
        self.client.wait_for_workers(1, timeout=WORKER_WAIT)
        return sorted(self.client.nthreads())

    def _send(self, k: int, method: str, arguments: tuple) -> Any:
        self.bytes_moved += array_bytes(arguments)
        return self.hosts[k].call(method, arguments)

    def _start_worker(self, k: int) -> None:
        """Start worker k on the least busy process, and bring it up to date."""
        self.hosts[k] = None
        taken = [host._address for host in self.hosts if host is not None]
        address = min(self._addresses(), key=taken.count)
        options = {"workers": [address], "allow_other_workers": True, "actor": True, "pure": False}
        self.hosts[k] = self.client.submit(_Host, **options).result()
        construction = "", (self.kind, *self.worker_arguments(k, self.size))
        for method, arguments in [construction, *self.state_changes]:
            self._send(k, method, arguments).result()

    def _restart_and_call(self, k: int, method: str, arguments: tuple | None) -> Any:
        """Start worker k anew, and then call the method, unless ``arguments`` is None."""
        for attempt in range(1, ATTEMPTS + 1):
            try:
                self._start_worker(k)
                return None if arguments is None else self._send(k, method, arguments).result()
            except Exception:  # Dask reports a lost worker in many ways
                if attempt == ATTEMPTS:
                    raise
                time.sleep(attempt / 2)  # for the scheduler to notice

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        pending: list[Any] = []
        for k in range(self.size):
            try:
                pending.append(self._send(k, method, arguments))
            except Exception as error:
                pending.append(error)
        answers = []
        for k, waiting in enumerate(pending):
            try:
                if isinstance(waiting, Exception):
                    raise waiting
                answers.append(waiting.result())
            except Exception as error:
                log.warning("Worker %d failed (%.80r). Its share is being set up again.", k, error)
                answers.append(self._restart_and_call(k, method, arguments))
        self.bytes_moved += array_bytes(answers)
        return answers

    def tell(self, method: str, *arguments: Any) -> None:
        self.ask(method, *arguments)
        self.state_changes.append((method, arguments))


def start_pool(kind: type, worker_arguments: Callable[[int, int], tuple]) -> WorkerPool:
    """Return a pool on the active Dask cluster, or in this process if there is none."""
    client = active_cluster()
    if client is None:
        return WorkerPool(kind, worker_arguments)
    return DaskWorkerPool(kind, worker_arguments, client)
