"""Timing a run's work, without the time that Numba takes to compile kernels."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from numba.core import event

log = logging.getLogger(__name__)


@dataclass
class Times:
    seconds: float = 0.0
    compile_seconds: float = 0.0

    def of_fit(self) -> dict[str, float]:
        return {
            "fit_seconds": self.seconds,
            "compile_seconds": self.compile_seconds,
            "fit_and_compile_seconds": self.seconds + self.compile_seconds,
        }


class _CompileTimer(event.TimingListener):
    """A timer of Numba's compiling. It also tells the user, once, why nothing seems to happen."""

    has_told = False

    def on_start(self, started: event.Event) -> None:
        if not _CompileTimer.has_told:
            _CompileTimer.has_told = True
            log.info("Compiling kernels. They are kept for later runs, and this is not timed.")
        super().on_start(started)


@contextmanager
def stopwatch() -> Iterator[Times]:
    """Yield the times of the block, which are filled in when it ends."""
    times = Times()
    timer = _CompileTimer()
    started = time.perf_counter()
    with event.install_listener("numba:compile", timer):
        yield times
    times.compile_seconds = timer.duration if timer.done else 0.0
    times.seconds = time.perf_counter() - started - times.compile_seconds
