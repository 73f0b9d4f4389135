"""Files that are whole or absent, digests of source files, and many small arrays as one."""

import hashlib
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np


def keep_permissions(old: Path, new: Path) -> None:
    """Give a file the permissions of the one that it will replace, if there is one."""
    with suppress(OSError):  # there is none, or the file system has no permissions
        shutil.copymode(old, new)


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the name ``path`` only if the block ends without error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            keep_permissions(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def source_digest(folder: Path) -> str:
    """Return a digest of all the Python files below a folder, whatever their line ends."""
    sources = (file.read_bytes().replace(b"\r\n", b"\n") for file in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


def end_to_end(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of arrays with equally many axes in one vector, and their shapes."""
    entries = np.concatenate([array.ravel() for array in arrays])
    return entries, np.array([array.shape for array in arrays])


def taken_apart(entries: np.ndarray, shapes: np.ndarray) -> list[np.ndarray]:
    """Return the arrays that ``end_to_end`` was given."""
    parts = np.split(entries, np.cumsum([*map(math.prod, shapes)])[:-1])
    return list(map(np.reshape, parts, shapes))
