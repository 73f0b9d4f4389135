"""Checkpoints as files of arrays. A fit can go on without them, so no fault of theirs stops it."""

import logging
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ttlearn.runtime.files import atomic_write

log = logging.getLogger(__name__)

Content = TypeVar("Content")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    try:
        with atomic_write(path) as file:
            np.savez(file, **arrays)
    except OSError as error:
        log.warning("No checkpoint could be written to %s (%s); the fit goes on.", path, error)


def read_arrays(path: Path, build: Callable[[Any], Content]) -> Content | None:
    """Return what ``build`` makes of the file's arrays, or None if it is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return build(arrays)
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        return None
