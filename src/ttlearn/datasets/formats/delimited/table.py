"""Delimited text, parsed by Arrow. A slow second pass runs only to say where a fault is."""

import functools
import logging
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ttlearn.datasets.dataset import DataError, Samples, Source
from ttlearn.datasets.formats.delimited import spaces
from ttlearn.datasets.formats.delimited.columns import Roles, assign_roles
from ttlearn.datasets.formats.delimited.layout import (
    MISSING,
    NUMBER,
    Layout,
    find_delimiter,
    find_layout,
    rows_of,
)
from ttlearn.datasets.formats.delimited.mixed import read_mixed
from ttlearn.datasets.formats.delimited.parse import parse
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import Sheet
from ttlearn.datasets.request import Request
from ttlearn.tables.cells import clean_text, is_gap

log = logging.getLogger(__name__)

NO_LABEL = {"", "nan", "#n/a"}  # "NA" and "None" can be real labels


def _samples(table: pyarrow.Table, roles: Roles, regression: bool) -> Samples | None:
    """None if a value is missing."""

    def numbers(columns: list[int]) -> np.ndarray:
        chosen, top = table.select([str(k) for k in columns]), 0
        gaps = any(column.null_count for column in chosen.columns)
        dtype = np.float64 if gaps else chosen.schema.types[0].to_pandas_dtype()
        out = np.empty((len(table), len(columns)), dtype)
        for batch in chosen.to_batches():
            out[top : top + len(batch)] = batch.to_tensor(null_to_nan=gaps, row_major=False)
            top += len(batch)
        return out

    def texts(k: int) -> np.ndarray:
        return np.array([clean_text(text) for text in table[str(k)].to_pylist()])

    X, y = numbers(roles.features), None
    filled = np.ones(len(table), bool)
    if all(table[str(k)].null_count for k in roles.features):
        filled = np.logical_or.reduce([table[str(k)].is_valid().to_numpy() for k in roles.features])
    if roles.labels and regression:
        y = numbers(roles.labels)
        filled |= ~np.isnan(y).all(axis=1)
        y = y[:, 0] if y.shape[1] == 1 else y
    elif roles.labels:
        y = texts(roles.labels[0])
        filled |= y != ""
    names = None if roles.name is None else texts(roles.name)
    if names is not None:
        filled |= names != ""
    samples = Samples(X, y, names=names)
    samples = samples if filled.all() else samples[filled]
    if samples.y is None:
        absent = False
    elif regression:
        absent = not np.isfinite(samples.y).all()
    else:
        absent = bool(NO_LABEL & {label.lower() for label in set(samples.y)})
    return None if absent or not np.isfinite(samples.X).all() else samples


def _ends_in_totals(samples: Samples) -> bool:
    """A spreadsheet's last row of sums, under a label or name that is its own."""
    titles = samples.y if samples.names is None else samples.names
    if titles is None or titles.dtype.kind != "U" or len(samples) < 4 or titles[-1] in titles[:-1]:
        return False
    sums = samples.X[:-1].sum(axis=0)
    return bool(sums.any()) and np.allclose(sums, samples.X[-1], rtol=1e-3)


def _cell_fault(cell: str, mark: str) -> str | None:
    if cell.lower() in MISSING:
        return f"the value is missing or infinite ({cell!r}). Fill it in, or use method=auto."
    other = "," if mark == "." else "."
    if not NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
        return f"{cell[:40]!r} is not a number. Correct it, or set dataset.ignore for the column."
    if other in cell:
        return f"{cell!r} has a thousands separator, or a second kind of decimal mark. Remove it."
    return None


def _fault(
    content: bytes, layout: Layout, numeric: list[int], labels: list[int], mark: str, path: Path
) -> str:
    plain = re.compile(rf"(-?\d{{1,18}}({re.escape(mark)}\d+)?\n)*", re.ASCII)
    for line, cells in rows_of(content, layout.delimiter, path):
        if line < layout.sample[0][0]:
            continue
        if len(cells) != layout.width:
            return (
                f"{path}, line {line}: {len(cells)} values, where other rows have {layout.width}. "
                "Complete or remove the row; if it is the last, the file may be truncated."
            )
        if not plain.fullmatch("\n".join([cells[k] for k in numeric]) + "\n"):
            for k in numeric:
                if fault := _cell_fault(cells[k], mark):
                    return f"{path}, line {line}, {layout.describe(k)}: {fault}"
        for k in labels:
            if cells[k].lower() in NO_LABEL:
                place = f"{path}, line {line}, {layout.describe(k)}"
                return f"{place}: the label is missing. Fill it in, or remove the row."
    return f"{path} could not be parsed. Look for stray quotation marks, or save it again as CSV."


def _tidy(content: bytes, delimiter: str) -> bytes:
    """What Arrow would not skip: other kinds of space, and spaces before a quoted cell."""
    if not content.isascii():
        content = content.replace("\u2212".encode(), b"-").replace("\xa0".encode(), b" ")
    if b'"' in content and b' "' in content:  # one byte is much the quicker to rule out
        content = re.sub(rf'(?<={re.escape(delimiter)}) +"(?!")'.encode(), b'"', content)
    return content


def _text_sheet(path: Path, encoding: str | None) -> Sheet:
    content = read_utf8(path, encoding)
    delimiter = find_delimiter(content, path)
    content = _tidy(content, delimiter)
    if spaces.is_spaced(content, delimiter):
        return Sheet(spaces.with_tabs(content), "\t")
    return Sheet(content, delimiter)


def _texts(content: bytes, layout: Layout, columns: list[int], path: Path) -> pyarrow.Table:
    try:
        return parse(content, layout, dict.fromkeys(columns, pyarrow.string()), ".", path)
    except pyarrow.ArrowInvalid as error:
        raise DataError(_fault(content, layout, [], [], ".", path)) from error


def _is_empty(content: bytes, layout: Layout, path: Path, column: int) -> bool:
    if any(layout.column(column)):
        return False
    cells = compute.unique(_texts(content, layout, [column], path)[0])
    return not any(cell.strip() for cell in cells.to_pylist())


def _read_numbers(
    content: bytes, layout: Layout, roles: Roles, request: Request, path: Path
) -> Samples | None:
    """The quick way, for a table of plain numbers. Anything else is None, or an error if the
    request is not for a mixed table."""
    targets, labels = (roles.labels, []) if request.regression else ([], roles.labels)
    numeric, texts = roles.features + targets, labels + ([] if roles.name is None else [roles.name])

    def attempt(kind: pyarrow.DataType, mark: str) -> Samples | None:
        kinds = dict.fromkeys(numeric, kind) | dict.fromkeys(texts, pyarrow.string())
        try:
            return _samples(parse(content, layout, kinds, mark, path), roles, request.regression)
        except pyarrow.ArrowInvalid:
            return None

    # Pixels parse faster as bytes, into an eighth the memory.
    pixels = not targets and all(map(layout.holds_bytes, numeric))
    samples = (pixels and attempt(pyarrow.uint8(), ".")) or attempt(pyarrow.float64(), ".")
    if not samples and not request.mixed:
        # The first rows cannot tell what a comma means: it may first appear much later.
        columns = _texts(content, layout, numeric, path).columns
        holding = (compute.unique(c.filter(compute.match_substring(c, ","))) for c in columns)
        mark = layout.decimal_mark(
            [cell.strip() for cells in holding for cell in cells.to_pylist()]
        )
        samples = attempt(pyarrow.float64(), mark) if mark == "," else None
        if not samples:
            raise DataError(_fault(content, layout, numeric, labels, mark, path))
    if samples and request.mixed and labels and any(map(is_gap, np.unique(samples.labels))):
        return None
    if samples and _ends_in_totals(samples):
        log.warning("Leaving out the last row of %s: it holds the columns' totals.", path)
        return samples[:-1]
    return samples


def read_table(
    path: Path, request: Request, sheet: Sheet | None = None
) -> tuple[Samples, list[str | int]]:
    """The samples, and the label columns as a test file would have them."""
    sheet = sheet or _text_sheet(path, request.encoding)
    content = sheet.content
    known = request.columns or [""] * bool(request.width and request.mixed)
    layout = find_layout(content, sheet.delimiter, path, sheet.has_header, known)
    is_empty = functools.partial(_is_empty, content, layout, path)
    roles = assign_roles(layout, request, path, is_empty)
    if len(roles.labels) > 1 and not request.regression:
        raise DataError("Several label columns need dataset.task=regression. Name one, or set it.")
    # A test file may have a label column with nothing in it yet.
    if not request.labelled or (request.width and all(map(is_empty, roles.labels))):
        roles = replace(roles, labels=[])

    header = layout.header
    declared = header and sheet.categories & {header[k] for k in roles.features}
    samples = (
        None if request.mixed and declared else _read_numbers(content, layout, roles, request, path)
    )
    if samples is None:
        try:
            samples = read_mixed(content, layout, roles, request.regression, sheet.categories, path)
        except pyarrow.ArrowInvalid as error:
            raise DataError(_fault(content, layout, [], [], ".", path)) from error
    columns = [header[k] for k in roles.features] if header else None
    X = (
        pd.DataFrame(samples.X, copy=False).set_axis(columns or roles.features, axis=1)
        if request.mixed
        else samples.X
    )
    kinds = dict.fromkeys(roles.features, "feature") | dict.fromkeys(roles.labels, "label")
    source = Source(
        ", ".join(header[k] if header else layout.describe(k) for k in roles.labels),
        [kinds.get(k, "other") for k in range(layout.width)],
    )
    samples = replace(samples, X=X, columns=columns, source=source)
    return samples, [header[k] if header else k for k in roles.labels]
