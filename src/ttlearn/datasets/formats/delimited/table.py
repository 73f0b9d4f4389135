"""CSV and TSV files, parsed by Arrow. A slow second pass runs only to say where a fault is."""

import io
import itertools
import logging
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import csv as arrow_csv

from ttlearn.datasets.dataset import DataError, Samples
from ttlearn.datasets.formats.delimited.columns import Roles, assign_roles
from ttlearn.datasets.formats.delimited.layout import (
    MISSING,
    NUMBER,
    Layout,
    find_delimiter,
    find_layout,
    rows_of,
)
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.labels import clean_text
from ttlearn.datasets.request import Request

log = logging.getLogger(__name__)

NO_LABEL = {"", "nan", "#n/a"}  # "NA" and "None" can be real labels


def _parse(
    content: bytes, layout: Layout, kinds: dict[int, pyarrow.DataType], mark: str
) -> pyarrow.Table:
    def skip_if_empty(row: arrow_csv.InvalidRow) -> str:
        return "error" if row.text.strip(f' \t"{layout.delimiter}') else "skip"

    start = sum(map(len, itertools.islice(io.BytesIO(content), layout.sample[0][0] - 1)))
    types = {str(k): kind for k, kind in kinds.items()}
    return arrow_csv.read_csv(
        pyarrow.BufferReader(pyarrow.py_buffer(content)[start:]),
        arrow_csv.ReadOptions(
            column_names=[str(k) for k in range(layout.width)],
            block_size=max(1 << 23, 100 * layout.width),
        ),
        arrow_csv.ParseOptions(
            delimiter=layout.delimiter,
            newlines_in_values=b'"' in content,
            invalid_row_handler=skip_if_empty,
        ),
        arrow_csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=["", " "],
            decimal_point=mark,
        ),
    )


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
        return f"the value is missing or infinite ({cell!r}). Fill it in, or remove the row."
    other = "," if mark == "." else "."
    if not NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
        return f"{cell[:40]!r} is not a number. Correct it, or set dataset.ignore for the column."
    if other in cell:
        return f"{cell!r} has a thousands separator, or a second kind of decimal mark. Remove it."
    return None


def _fault(
    content: bytes, layout: Layout, numeric: list[int], labels: list[int], path: Path
) -> str:
    mark = layout.decimal_marks(numeric)[0]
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


def read_table(path: Path, request: Request) -> tuple[Samples, list[str | int]]:
    """The samples, and the label columns as a test file would have them."""
    content = read_utf8(path, request.encoding)
    delimiter = find_delimiter(content, path)
    content = _tidy(content, delimiter)
    layout = find_layout(content, delimiter, path)
    roles = assign_roles(layout, request, path)
    if len(roles.labels) > 1 and not request.regression:
        raise DataError("Several label columns need dataset.task=regression. Name one, or set it.")
    # A test file may have a label column with nothing in it yet.
    unfilled = request.width and not any(any(layout.column(k)) for k in roles.labels)
    if unfilled or not request.labelled:
        roles = replace(roles, labels=[])
    targets, labels = (roles.labels, []) if request.regression else ([], roles.labels)
    numeric, texts = roles.features + targets, labels + ([] if roles.name is None else [roles.name])
    attempts = [(pyarrow.float64(), mark) for mark in layout.decimal_marks(numeric)]
    if not targets and all(map(layout.holds_bytes, numeric)):
        attempts.insert(0, (pyarrow.uint8(), "."))  # pixels parse faster, into an eighth the memory
    for kind, mark in attempts:
        kinds = dict.fromkeys(numeric, kind) | dict.fromkeys(texts, pyarrow.string())
        try:
            samples = _samples(_parse(content, layout, kinds, mark), roles, request.regression)
        except pyarrow.ArrowInvalid:
            continue
        if samples is None:
            break
        if _ends_in_totals(samples):
            log.warning("Leaving out the last row of %s: it holds the columns' totals.", path)
            samples = samples[:-1]
        header = layout.header
        columns = [header[k] for k in roles.features] if header else None
        return replace(samples, columns=columns), [header[k] if header else k for k in roles.labels]
    raise DataError(_fault(content, layout, numeric, labels, path))
