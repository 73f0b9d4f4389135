"""A text file's bytes as UTF-8, whatever it was saved in."""

import codecs
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path

import chardet

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.formats.streams import read_unpacked

log = logging.getLogger(__name__)

PARSING_COPIES = 10  # "0," is two bytes of text, and twice eight as a number
# Unicode, and what Windows programs write. A table has so little text that, among more candidates,
# "café" is read as Thai, and "Größe" as old Macintosh Turkish.
DETECTED = (
    *("ascii", "utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gb18030", "big5"),
    *(f"cp{page}" for page in (932, 949, *range(1250, 1258))),
)

_encodings: ContextVar[dict[str, str]] = ContextVar("encodings")


@contextmanager
def noting_encodings() -> Iterator[dict[str, str]]:
    """Yield, by file name, each encoding other than UTF-8 that the block reads a text in."""
    token = _encodings.set({})
    try:
        yield _encodings.get()
    finally:
        _encodings.reset(token)


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a text file's content in UTF-8, without a byte-order mark and with plain line ends."""
    content = read_unpacked(path, PARSING_COPIES).removeprefix(codecs.BOM_UTF8)
    detect = partial(chardet.detect, max_bytes=len(content) + 1, include_encodings=DETECTED)
    name = encoding or detect(content)["encoding"] or "utf-8"
    try:
        text = content.decode(name).removeprefix("\ufeff").rstrip("\x1a").encode()
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{path} cannot be read as {name} text ({error}). Save it as CSV in UTF-8, or set "
            "encoding."
        ) from error
    if b"\0" in text:
        raise DataError(f"{path} is not text, nor a format that ttlearn reads. Save it as CSV.")
    if not re.match("ascii|utf.?8", name, re.IGNORECASE):
        _encodings.get({})[path.name] = name
        if not encoding:
            log.warning(
                "%s is not UTF-8. Reading it as %s; set encoding if that is wrong.", path, name
            )
    return re.sub(rb"\r+\n?", b"\n", text) if b"\r" in text else text
