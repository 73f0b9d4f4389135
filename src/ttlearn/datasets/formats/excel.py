"""Excel and OpenDocument workbooks, through calamine."""

import datetime
import io
import logging
import re
import zipfile
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_unpacked, read_unpacked
from ttlearn.datasets.request import Request

log = logging.getLogger(__name__)

START = rb"(?s)\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)"
CELL_BYTES = 100  # in calamine, and then in Python


def _check_size(content: bytes, path: Path) -> None:
    """calamine holds a sheet as one rectangle, however few of its cells are filled."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()), copies=4)
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            filled = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', archive.read(name))
            letters = max((column for column, _ in filled), key=lambda c: (len(c), c), default=b"")
            width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
            check_unpacked(path, CELL_BYTES * width * max((int(r) for _, r in filled), default=0))


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_excel(path: Path, request: Request, part: str) -> Sheet:
    content = read_unpacked(path, copies=4)
    with decoding(path, "a workbook"):
        if content.startswith(b"PK"):
            _check_size(content, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        sizes = {name: sheet.height * sheet.width for name, sheet in sheets.items() if sheet.height}
        if not sizes:
            raise DataError(f"{path} has only empty sheets. Save the data into it.")
        # A file to score or to predict need not have the training file's sheet.
        if request.sheet is not None and request.sheet not in sizes and request.width is None:
            raise DataError(f"{path} has no sheet {request.sheet!r}. Name one of {list(sizes)}.")
        name = request.sheet if request.sheet in sizes else max(sizes, key=sizes.__getitem__)
        if len(sizes) > 1 and name != request.sheet:
            log.warning(
                "Warning: reading %r, the largest sheet of %s. Set sheet to take another of %s.",
                *(name, path, list(sizes)),
            )
        return Sheet.of_rows(map(_cell, row) for row in sheets[name].to_python(False))
