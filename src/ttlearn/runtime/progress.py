"""Progress bars. The library is silent unless a caller asks for them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

Listener = Callable[[int, dict[str, float]], None]

_shown = ContextVar("progress_shown", default=False)
_listener: ContextVar[Listener | None] = ContextVar("round_listener", default=None)


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    """Show a bar, with the time left, for each long step inside the block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def listen_to_rounds(listener: Listener) -> Iterator[None]:
    """Inside the block, hand what ``report_round`` reports to ``listener(step, values)``."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_round(step: int, **values: float) -> None:
    """Tell whoever listens how an iterative solver stands after a round, counted from 1."""
    if listener := _listener.get():
        listener(step, values)


def progress_bar(label: str, total: float) -> tqdm:
    """Return a bar that appears once its step has taken a second.

    If the output goes to a file, the bar writes a line only now and then.
    """
    try:
        on_screen = sys.stderr.isatty()
        writable = True
    except (AttributeError, ValueError):  # None in a windowed program; closed; or only a writer
        on_screen = False
        writable = hasattr(sys.stderr, "write") and not getattr(sys.stderr, "closed", False)
    return tqdm(
        desc=label,
        total=total,
        disable=not (_shown.get() and writable),
        delay=1,
        mininterval=0.2 if on_screen else 15,
        maxinterval=60,
        smoothing=0.05,
        bar_format="{desc}: {percentage:3.0f}%|{bar:24}| {elapsed}, {remaining} left{postfix}",
    )
