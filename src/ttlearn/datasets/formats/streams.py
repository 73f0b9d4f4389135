"""Opening data files, packed or plain, within stated limits."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ttlearn.datasets.dataset import DataError
from ttlearn.runtime.memory import format_size, memory_budget, require_memory

CHUNK = 1 << 26
MOST_COLUMNS = 200_000  # of a table; a colour picture of 224 x 224 has 150,528 values
MOST_FILE_BYTES = 16 * 10**9
MOST_UNPACKED_BYTES = 32 * 10**9


def check_file(path: Path) -> None:
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the path; it starts from {Path.cwd()}.")
    size = path.stat().st_size
    if not size:
        raise DataError(f"{path} is empty. Save or download it again.")
    if size > MOST_FILE_BYTES:
        raise DataError(
            f"{path} has {format_size(size)}, above the limit of {format_size(MOST_FILE_BYTES)}. "
            "Use a part of it."
        )


def check_columns(path: Path, count: int) -> None:
    if count > MOST_COLUMNS:
        raise DataError(
            f"{path} has {count:,} columns, above the limit of {MOST_COLUMNS:,}. Use some of "
            "them, or save the numbers as a .npy file."
        )


def check_unpacked(path: Path | str, size: int, copies: float = 1) -> None:
    """Refuse, before allocating, content of ``size`` bytes that is over the limit or cannot fit."""
    if size > MOST_UNPACKED_BYTES:
        raise DataError(
            f"{path} unpacks to {format_size(size)} or more, above the limit of "
            f"{format_size(MOST_UNPACKED_BYTES)}. Use a part of it."
        )
    require_memory(copies * size, memory_budget(None), f"Reading {path}", "Use a part of it.")


@contextmanager
def open_unpacked(path: Path) -> Iterator[Any]:
    """Yield the open file, through gzip if its content shows that it is packed."""
    check_file(path)
    with path.open("rb") as raw:
        if raw.peek(2)[:2] != b"\x1f\x8b":
            yield raw
            return
        try:
            with gzip.GzipFile(fileobj=raw) as file:
                yield file
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise DataError(
                f"{path} is truncated or damaged near byte {raw.tell():,} ({error}). "
                "Copy or download it again."
            ) from error


def read_at_most(file: IO[bytes], size: int) -> bytes:
    """Read up to ``size`` bytes in chunks, as a damaged header may claim a huge size."""
    chunks = []
    while size > 0 and (chunk := file.read(min(size, CHUNK))):
        chunks.append(chunk)
        size -= len(chunk)
    return b"".join(chunks)


def read_unpacked(path: Path, copies: float) -> bytes:
    """Return all of the file. It is refused unless memory holds ``copies`` of it."""
    chunks: list[bytes] = []
    with open_unpacked(path) as file:
        while chunk := file.read(CHUNK):
            chunks.append(chunk)
            check_unpacked(path, sum(map(len, chunks)), copies)
    return b"".join(chunks)
