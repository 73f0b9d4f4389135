"""Progress bars. The library is silent unless a caller asks for them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_shown = ContextVar("progress_shown", default=False)


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    """Show a bar, with the time left, for each long step inside the block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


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
