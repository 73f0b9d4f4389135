"""Excel and OpenDocument workbooks, through calamine."""

import io
import logging
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.formulas import uncalculated_cells
from ttlearn.datasets.formats.header import locate
from ttlearn.datasets.formats.sheet import Sheet, decoding
from ttlearn.datasets.formats.streams import check_unpacked, read_unpacked
from ttlearn.tables.cells import Cells, spell

log = logging.getLogger(__name__)

START = rb"(?s)\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)"
CELL_BYTES = 100  # in calamine, and then in Python


def _check_size(content: bytes, path: Path) -> None:
    """Refuse a workbook that is too large. calamine holds even a sparse sheet as a rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_unpacked(path, sum(member.file_size for member in archive.infolist()), copies=4)
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            filled = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', archive.read(name))
            letters = max((column for column, _ in filled), key=lambda c: (len(c), c), default=b"")
            width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
            check_unpacked(path, CELL_BYTES * width * max((int(r) for _, r in filled), default=0))


def _cells_of(sheet: Any) -> np.ndarray:
    """Return a sheet's cells from A1. A cell that is merged downwards counts in each row."""
    grid = np.array(sheet.to_python(skip_empty_area=False), object)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < grid.shape[0] and left < grid.shape[1]:
            grid[top : bottom + 1, left] = grid[top, left]
    return grid


def _sheet_of(grid: np.ndarray, path: Path, request: Request) -> Sheet:
    texts = ((line, [spell(cell) for cell in row]) for line, row in enumerate(grid, 1))
    # The delimiter only says that the table may have titles and notes around it.
    layout = locate((row for row in texts if any(row[1])), "\t", path, request)
    first_line = layout.sample[0][0]
    body = grid[first_line - 1 :]
    body[body == ""] = None
    lines = np.arange(len(body)) + first_line
    columns = [Cells(pd.Series(cells, dtype=object), lines) for cells in body.T]
    # Some programs store every cell as text, which then says nothing about any column.
    if not all(cells.is_text or cells.blank.all() for cells in columns):
        columns = [Cells(c.values.astype("string"), lines) if c.is_text else c for c in columns]
    return Sheet(layout, columns, lines)


def _default_sheet(book: Any, sizes: dict[str, int], path: Path) -> str:
    """Return the largest of the sheets that a user can see."""
    shown = (each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible)
    visible = [name for name in shown if name in sizes]
    if not visible:
        raise DataError(
            f"{path} has data in hidden sheets only. Set sheet to one of {list(sizes)}."
        )
    name = max(visible, key=sizes.__getitem__)
    if len(sizes) > 1:
        which = "largest" if len(visible) == len(sizes) else "largest visible"
        log.warning(
            "Warning: reading %r, the %s sheet of %s. Set sheet to take another of %s.",
            *(name, which, path, list(sizes)),
        )
    return name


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
        name = request.sheet if request.sheet in sizes else _default_sheet(book, sizes, path)
        if cells := uncalculated_cells(content, name):
            log.warning(
                "Warning: %d formulas of %s have no stored result (%s), so they are read as gaps "
                "or as 0. Open the file in a spreadsheet program, and save it.",
                *(len(cells), path, ", ".join(cells[:8] + ["..."] * (len(cells) > 8))),
            )
        grid = _cells_of(sheets[name])
    return _sheet_of(grid, path, request)
