"""A text file's bytes as UTF-8, whatever it was saved in."""

import codecs
import logging
import re
from pathlib import Path

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.formats.delimited.code_pages import guess_code_page
from ttlearn.datasets.formats.streams import read_unpacked

log = logging.getLogger(__name__)

PARSING_COPIES = 10  # "0," is two bytes of text, and twice eight as a number
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(content: bytes, path: Path) -> str:
    for mark, name in MARKS:
        if content.startswith(mark):
            return name
    start = content[:4096]
    if start.count(0) > len(start) / 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    if content.isascii():
        return "utf-8"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        text = content.decode(errors="replace")
        if 4 * text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)):
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"{path}, line {line}: a byte that is not UTF-8, in a file that otherwise is. "
                "Retype that line, or set encoding."
            ) from error
        guess = guess_code_page(content)
        log.warning(
            "%s is not UTF-8. Reading it as %s; set encoding if that is wrong.", path, guess
        )
        return guess
    return "utf-8"


def _mended(content: bytes, page: str, path: Path) -> bytes:
    """Repair UTF-8 that has a few bytes of a code page, as after an edit in another program."""
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        log.warning(
            "%s is marked as UTF-8, but line %d has a byte that is not. Reading such bytes as %s; "
            "set encoding if that is wrong.",
            *(path, line, page),
        )
    else:
        return content

    def recode(strays: re.Match[str]) -> str:
        return strays[0].encode(errors="surrogateescape").decode(page, "replace")

    try:
        return re.sub("[\udc80-\udcff]+", recode, content.decode(errors="surrogateescape")).encode()
    except LookupError as error:
        raise DataError(f"There is no encoding {page!r}. Name one such as cp1252.") from error


def read_utf8(path: Path, encoding: str | None) -> bytes:
    """Return a text file's content in UTF-8, without a byte-order mark and with plain line ends."""
    content = read_unpacked(path, PARSING_COPIES)
    if content.startswith(codecs.BOM_UTF8):  # the file's own word outranks a named encoding
        content = _mended(content, encoding or "cp1252", path)
        encoding = None
    named = encoding
    encoding = encoding or _encoding(content, path)
    try:
        if named or encoding != "utf-8":
            content = content.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{path} cannot be read as {encoding} text ({error}). Save it as CSV in UTF-8, or "
            "set encoding."
        ) from error
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    if b"\0" in content:
        raise DataError(f"{path} is not text, nor a format that ttlearn reads. Save it as CSV.")
    return re.sub(rb"\r+\n?", b"\n", content) if b"\r" in content else content
