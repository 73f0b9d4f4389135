"""Delimited text split into columns by Arrow. The cells stay text: ``tables`` reads them."""

import csv
import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv as arrow_csv

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.delimited import spaces
from ttlearn.datasets.formats.delimited.layout import (
    find_delimiter,
    find_layout,
    first_lines,
    records_of,
)
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import Layout, Sheet
from ttlearn.datasets.formats.streams import check_columns
from ttlearn.tables.cells import Cells

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
BYTES = frozenset(map(str, range(256)))
LEAST_PIXELS = 64  # columns


def _delimiter(content: bytes, path: Path, request: Request) -> str:
    if request.delimiter is not None:
        delimiter = DELIMITER_NAMES.get(request.delimiter, request.delimiter)
        if len(delimiter.encode()) != 1 or delimiter in '"\r\n\0':
            raise DataError(
                f"dataset.delimiter must be one character, tab or space; got {delimiter!r}."
            )
        return delimiter
    # Under the one name of a single column, a comma can only be part of a number.
    if request.columns == [line.decode().strip() for line in first_lines(content)[:1]]:
        return "\t"
    delimiter = find_delimiter(content, path)
    return " " if spaces.is_spaced(content, delimiter) else delimiter


def _split(
    body: memoryview, layout: Layout, kinds: list[pyarrow.DataType], ragged: dict[int, str] | None
) -> pyarrow.Table:
    """Split the rows into columns.

    A row of another width is an error, unless ``ragged`` is given: that receives its text under its
    number. Arrow numbers rows only when it runs on one thread.
    """

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        assert ragged is not None
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(k) for k in range(layout.width)]
    return arrow_csv.read_csv(
        pyarrow.BufferReader(pyarrow.py_buffer(body)),
        arrow_csv.ReadOptions(
            column_names=names,
            # Small blocks keep the threads busy. The last attempt allows for very long rows.
            block_size=max(1 << 21, 4000 * layout.width) if ragged is None else 1 << 26,
            use_threads=ragged is None,
        ),
        arrow_csv.ParseOptions(
            delimiter=layout.delimiter,
            newlines_in_values=b'"' in body.obj,  # type: ignore[operator]
            ignore_empty_lines=False,
            invalid_row_handler=None if ragged is None else set_aside,
        ),
        arrow_csv.ConvertOptions(
            column_types=dict(zip(names, kinds, strict=True)), null_values=[""]
        ),
    )


def _parse(body: memoryview, layout: Layout, path: Path) -> tuple[pyarrow.Table, dict[int, str]]:
    """Return the rows of the usual width, and the text of the others by their number."""
    text = [pyarrow.large_string()] * layout.width
    # Wide tables of pixels or counts parse much faster as integers, and into less memory.
    pixels = [BYTES.issuperset(layout.column(k)) for k in range(layout.width)]
    integers = (pyarrow.uint8(), pyarrow.int32()) if sum(pixels) >= LEAST_PIXELS else ()
    attempts = [[kind if is_pixel else text[0] for is_pixel in pixels] for kind in integers]
    for kinds in [*attempts, text]:
        try:
            return _split(body, layout, kinds, None), {}
        except pyarrow.ArrowInvalid:
            continue
    ragged: dict[int, str] = {}
    try:
        return _split(body, layout, text, ragged), ragged
    except pyarrow.ArrowInvalid as error:
        raise _unparsable(path) from error


def _unparsable(path: Path) -> DataError:
    return DataError(
        f"{path} could not be parsed. Look for stray quotation marks, or save it again as CSV."
    )


def _series(column: pyarrow.ChunkedArray) -> pd.Series:
    if pyarrow.types.is_integer(column.type):
        return pd.Series(column.to_numpy(), copy=False)
    return pd.Series(pd.arrays.ArrowExtensionArray(column), copy=False)


def read_delimited(path: Path, request: Request) -> Sheet:
    content = read_utf8(path, request.encoding)
    head = content[: content.find(b"\n")]
    check_columns(path, 1 + max(map(head.count, b",;\t|")))
    delimiter = _delimiter(content, path, request)
    if delimiter == " ":
        content = spaces.with_tabs(content)
        delimiter = "\t"
    if b'"' in content and b' "' in content:  # one byte is much the quicker to rule out
        # Arrow would take a quote after a space for text.
        content = re.sub(rf'(?<={re.escape(delimiter)}) +"(?!")'.encode(), b'"', content)
    layout = find_layout(content, delimiter, path, request)
    first_line = layout.sample[0][0]
    start = sum(map(len, itertools.islice(io.BytesIO(content), first_line - 1)))
    table, ragged = _parse(memoryview(content)[start:], layout, path)

    count = len(table) + len(ragged)
    lines = np.arange(count) + first_line
    if count != content.count(b"\n", start, -1) + 1:  # quoted cells span lines
        starts = (line for line, _ in records_of(content, delimiter, path))
        lines = np.array([line for line in starts if line >= first_line])
        if len(lines) != count:
            raise _unparsable(path)
    if ragged:
        is_ragged = np.isin(np.arange(count), list(ragged))
        table = table.take(pyarrow.array(np.cumsum(~is_ragged) - 1, mask=is_ragged))
    others = {}
    for row, text in ragged.items():
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise _unparsable(path) from error
        if any(cell.strip() for cell in cells):
            others[int(lines[row])] = [cell.strip() for cell in cells]
    columns = [Cells(_series(column), lines, untyped=True) for column in table.columns]
    return Sheet(layout, columns, lines, others)
