"""Carrying out the outputs' sweeps in threads or other processes, on one progress bar."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import joblib
import numpy as np
from joblib.parallel import get_active_backend

from ttlearn.kernels.arrays import aligned_empty
from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.sweeps.arr import Method
from ttlearn.solvers.sweeps.loop import no_progress
from ttlearn.solvers.sweeps.rounds import Fit, Validation


class _Cancelled(Exception):
    """Ends a worker thread whose caller has stopped or been interrupted."""


def uses_threads() -> bool:
    return getattr(get_active_backend(prefer="threads")[0], "uses_threads", False)


def _is_due(fit: Fit, sweep: int | None) -> bool:
    """Tell whether a fit has yet to take that sweep, or with None any."""
    return not fit.is_finished and (sweep is None or len(fit.losses) < sweep)


@dataclass(frozen=True)
class _Output:
    """One output's problem. It can be sent to another process."""

    fit_output: Callable[..., Fit]
    number: int
    target: np.ndarray
    method: Method
    validation: Validation | None

    def advance(
        self,
        vectors: Sequence[np.ndarray],
        fit: Fit,
        on_step: Callable[[], None] | None,
        one_sweep: bool,
    ) -> tuple[int, Fit]:
        if on_step is None:  # another process: its arrays arrive read-only and unaligned
            on_step = no_progress
            copies = [aligned_empty(mode.shape, mode.dtype) for mode in vectors]
            for copy, mode in zip(copies, vectors, strict=True):
                copy[:] = mode
            vectors = copies
        problem = vectors, self.target, fit, self.method, self.validation
        return self.number, self.fit_output(*problem, on_step, one_sweep)


class OutputRunner:
    """A context in which the outputs are swept. Leaving it ends the threads that still work."""

    def __init__(
        self,
        fit_output: Callable[..., Fit],
        vectors: Sequence[np.ndarray],
        targets: np.ndarray,
        methods: list[Method],
        validations: Sequence[Validation | None],
        n_jobs: int | None,
        fits: list[Fit],
    ) -> None:
        self.vectors = list(vectors)
        self.outputs = [
            _Output(fit_output, k, targets[:, k], method, validations[k])
            for k, method in enumerate(methods)
        ]
        self.n_jobs = n_jobs
        self.in_threads = uses_threads()
        self.steps_per_sweep = 2 * len(vectors)
        self.bar = progress_bar("ARR", sum(map(self._sweeps_left, fits)) * self.steps_per_sweep)
        self.cancelled = threading.Event()
        self.pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancelled.set()
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)
        self.bar.close()

    def _sweeps_left(self, fit: Fit) -> int:
        return 0 if fit.is_finished else self.outputs[0].method.sweeps - len(fit.losses)

    def _count_steps(self, steps: int = 1) -> None:
        if self.cancelled.is_set():
            raise _Cancelled
        with self.bar.get_lock():
            self.bar.update(steps)

    def _count_the_rest(self, before: Fit, after: Fit) -> None:
        """Count the sweeps that an early stop has spared, and those of another process."""
        passed = self._sweeps_left(before) - self._sweeps_left(after)
        counted = len(after.losses) - len(before.losses) if self.in_threads else 0
        self._count_steps((passed - counted) * self.steps_per_sweep)

    def advance(self, fits: list[Fit], sweep: int | None = None) -> Iterator[tuple[int, Fit]]:
        """Yield each output's number and fit: once it has taken that sweep, or else all."""
        due = {k: fit for k, fit in enumerate(fits) if _is_due(fit, sweep)}
        on_step = self._count_steps if self.in_threads else None
        tasks = (
            joblib.delayed(self.outputs[k].advance)(self.vectors, fit, on_step, sweep is not None)
            for k, fit in due.items()
        )
        backend = get_active_backend(prefer="threads")[0]
        streams = getattr(backend, "supports_return_generator", True)
        pool = joblib.Parallel(
            self.n_jobs, prefer="threads", return_as="generator_unordered" if streams else "list"
        )
        for k, fit in pool(tasks):
            self._count_the_rest(due[k], fit)
            yield k, fit

    def sweep_by_sweep(self, fits: list[Fit]) -> Iterator[tuple[int, list[Fit]]]:
        """Yield each sweep's number, and every output's fit after it.

        A thread that has no work left in one sweep starts on the next, so that no core waits.
        """
        sweep = 1 + min((len(fit.losses) for fit in fits if not fit.is_finished), default=0)
        queued: list[Future[Fit]] = []
        if self.in_threads and min(self.n_jobs or 1, len(fits)) > 1:
            self.pool = ThreadPoolExecutor(self.n_jobs)
            queued = self._queue(fits, sweep)
        while not all(fit.is_finished for fit in fits):
            if queued:
                current = queued
                queued = self._queue(current, sweep + 1)
                fits = [future.result() for future in current]
            else:
                swept = dict(self.advance(fits, sweep))
                fits = [swept.get(k, fit) for k, fit in enumerate(fits)]
            yield sweep, fits
            sweep += 1

    def _queue(self, earlier: Sequence[Fit | Future[Fit]], sweep: int) -> list[Future[Fit]]:
        def take_sweep(output: _Output, start: Fit | Future[Fit]) -> Fit:
            before = start if isinstance(start, Fit) else start.result()
            if not _is_due(before, sweep):
                return before
            _, after = output.advance(self.vectors, before, self._count_steps, one_sweep=True)
            self._count_the_rest(before, after)
            return after

        assert self.pool is not None
        pairs = zip(self.outputs, earlier, strict=True)
        return [self.pool.submit(take_sweep, output, start) for output, start in pairs]
