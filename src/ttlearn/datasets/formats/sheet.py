"""Tables of every format meet here, so that one reader finds their headers, labels and gaps."""

import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ttlearn.datasets.dataset import DataError


@dataclass(frozen=True)
class Sheet:
    """Delimited UTF-8 text, and what its source knows about it."""

    content: bytes
    delimiter: str = ","
    has_header: bool | None = None
    categories: frozenset[str] = frozenset()  # names of columns that are declared as such

    @classmethod
    def of_rows(cls, rows: Iterable[Iterable[Any]], **known: Any) -> "Sheet":
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        return cls(text.getvalue().encode(errors="replace"), **known)


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Whatever a library raises on a bad file becomes one of our errors."""
    try:
        yield
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust library's panic is no Exception
        cause = " ".join(str(error).split())[:200]
        raise DataError(
            f"{path} is damaged, or is not {kind} ({cause}). Save it again, or save it as CSV."
        ) from error
