"""Timing a run's work, without the time that Numba takes to compile kernels."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from numba.core import event

log = logging.getLogger(__name__)


@dataclass
class Times:
    seconds: float = 0.0
    compile_seconds: float = 0.0
    earlier_seconds: float = 0.0  # of the stopped fit that this one resumes

    def of_fit(self) -> dict[str, float]:
        return {
            "fit_seconds": self.earlier_seconds + self.seconds,
            "compile_seconds": self.compile_seconds,
            "fit_and_compile_seconds": self.earlier_seconds + self.seconds + self.compile_seconds,
        } | ({"resumed_after_seconds": self.earlier_seconds} if self.earlier_seconds else {})


class _CompileTimer(event.TimingListener):
    """A timer of Numba's compiling. It also tells the user, once, why nothing seems to happen."""

    has_told = False

    def on_start(self, started: event.Event) -> None:
        if not _CompileTimer.has_told:
            _CompileTimer.has_told = True
            log.info("Compiling kernels. They are kept for later runs, and this is not timed.")
        super().on_start(started)


_running: ContextVar[tuple[Times, Callable[[], None]] | None] = ContextVar("running", default=None)


def seconds_so_far() -> float:
    """Return the time that a checkpoint notes, or 0 if no stopwatch runs."""
    if (running := _running.get()) is None:
        return 0.0
    times, update = running
    update()
    return times.earlier_seconds + times.seconds


def resume_after(seconds: float) -> None:
    """Count a checkpoint's time. Outputs share the cores, so the longest of theirs is the fit's."""
    if running := _running.get():
        running[0].earlier_seconds = max(running[0].earlier_seconds, seconds)


@contextmanager
def stopwatch() -> Iterator[Times]:
    """Yield the times of the block, which are filled in when it ends."""
    times = Times()
    timer = _CompileTimer()
    started = time.perf_counter()

    def update() -> None:
        times.compile_seconds = timer.duration if timer.done else 0.0
        times.seconds = time.perf_counter() - started - times.compile_seconds

    token = _running.set((times, update))
    try:
        with event.install_listener("numba:compile", timer):
            yield times
    finally:
        _running.reset(token)
    update()
