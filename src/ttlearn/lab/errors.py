"""How a command ends when it is stopped or its input is wrong."""

import io
import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

log = logging.getLogger(__name__)

# These and Hydra's carry a message for the user. Any other error keeps its traceback.
EXPECTED = ValueError, OSError, MemoryError


class Terminated(KeyboardInterrupt):
    """SIGTERM, which is handled like Ctrl-C."""


def stop_on_sigterm() -> None:
    def stop(number: int, frame: FrameType | None) -> None:
        raise Terminated

    # A Slurm launcher sets its own handler, to requeue the job.
    unclaimed = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if unclaimed and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, stop)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Log each of our warnings once, as a plain line, and hide those of the libraries."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            log.warning("Warning: %s", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.filterwarnings("ignore", module="mlflow|sqlalchemy|matplotlib")
        yield


def _unwritable_folder(cause: BaseException | None) -> str | None:
    if not isinstance(cause, OSError) or not cause.filename:
        return None
    return (
        f"The run folder {Path(cause.filename).parent} cannot be written ({cause.strerror}). "
        "Name another with hydra.run.dir=, or hydra.sweep.dir= for a sweep."
    )


def print_any_text() -> None:
    """Write what the output's encoding lacks as escapes. A Windows code page lacks most text."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def one_message() -> Iterator[None]:
    """End the process with one line, not a traceback, on a stop or an error in the input."""
    stop_on_sigterm()
    print_any_text()
    try:
        yield
    except KeyboardInterrupt as stop:
        print("\nStopped.", file=sys.stderr)
        sys.exit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))
    except Exception as error:
        # Imported only now, as a prediction needs none of them.
        from hydra.errors import HydraException
        from omegaconf.errors import OmegaConfBaseException

        from ttlearn.lab.schema import similar_key

        if not isinstance(error, (*EXPECTED, HydraException, OmegaConfBaseException)):
            raise
        message = str(error).partition("\nConfig search path:")[0].strip()
        if message.startswith("Unable to configure handler"):  # Hydra's log is its first file
            message = _unwritable_folder(error.__cause__) or message
        if "To append to your config" in message:
            message = f"{message.splitlines()[0]} There is no such option; --help lists them."
            typed = re.search(r"override '([\w.]+)'", message)
            if typed and (meant := similar_key(typed[1])):
                message += f" Did you mean {meant}?"
        sys.exit(f"Error: {message or type(error).__name__}")
