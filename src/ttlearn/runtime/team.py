"""Objects that keep their data where they work: in this process, or on each worker of a Dask
cluster."""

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
    if isinstance(value, list | tuple):
        return sum(map(array_bytes, value))
    return int(getattr(value, "nbytes", 0))


class Team:
    """One member, here. ``hire(k, count)`` gives the arguments of member k's constructor."""

    size = 1
    bytes_moved = 0

    def __init__(self, kind: type, hire: Callable[[int, int], tuple]) -> None:
        self.member = kind(*hire(0, 1))

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Every member's answer."""
        return [getattr(self.member, method)(*arguments)]

    def tell(self, method: str, *arguments: Any) -> None:
        """A call that changes the members."""
        self.ask(method, *arguments)


class _Host:
    """A Dask actor around one member."""

    def call(self, method: str, arguments: Sequence[Any]) -> Any:
        from distributed import get_worker

        numba.set_num_threads(min(get_worker().state.nthreads, numba.config.NUMBA_NUM_THREADS))
        # Arrays arrive read-only, which Numba would compile anew for.
        own: list[Any] = [np.array(a) if isinstance(a, np.ndarray) else a for a in arguments]
        with one_blas_thread():
            if method:
                return getattr(self.member, method)(*own)
            self.member: Any = own[0](*own[1:])
        return None


class DaskTeam(Team):
    """A member per worker. One that is lost is hired again, and told all that it was told."""

    def __init__(self, kind: type, hire: Callable[[int, int], tuple], client: Any) -> None:
        self.kind = kind
        self.hire = hire
        self.client = client
        self.told: list[tuple[str, tuple]] = []
        self.size = len(self._workers())
        self.hosts: list[Any] = [None] * self.size
        for k in range(self.size):
            self._insist(k, "", None)
        self.setup_bytes = self.bytes_moved
        self.bytes_moved = 0

    def _workers(self) -> list[str]:
        self.client.wait_for_workers(1, timeout=WORKER_WAIT)
        return sorted(self.client.nthreads())

    def _send(self, k: int, method: str, arguments: tuple) -> Any:
        self.bytes_moved += array_bytes(arguments)
        return self.hosts[k].call(method, arguments)

    def _seat(self, k: int) -> None:
        self.hosts[k] = None
        taken = [host._address for host in self.hosts if host is not None]
        worker = min(self._workers(), key=taken.count)
        options = {"workers": [worker], "allow_other_workers": True, "actor": True, "pure": False}
        self.hosts[k] = self.client.submit(_Host, **options).result()
        for method, arguments in [("", (self.kind, *self.hire(k, self.size))), *self.told]:
            self._send(k, method, arguments).result()

    def _insist(self, k: int, method: str, arguments: tuple | None) -> Any:
        """Seat member k anew, and then ask it, unless there are no ``arguments``."""
        for attempt in range(1, ATTEMPTS + 1):
            try:
                self._seat(k)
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
                answers.append(self._insist(k, method, arguments))
        self.bytes_moved += array_bytes(answers)
        return answers

    def tell(self, method: str, *arguments: Any) -> None:
        self.ask(method, *arguments)
        self.told.append((method, arguments))


def form_team(kind: type, hire: Callable[[int, int], tuple]) -> Team:
    client = active_cluster()
    return Team(kind, hire) if client is None else DaskTeam(kind, hire, client)
