"""Tables that hold their pictures in one column: as files, or as pixels with spaces between."""

import contextlib
import logging
import math
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError, Request, Samples
from ttlearn.datasets.flat_pictures import LEAST_IMAGE_SIDE
from ttlearn.datasets.formats.body import rows_of_data
from ttlearn.datasets.formats.pictures import Encoded, decode_files, is_picture_file
from ttlearn.datasets.formats.sheet import Sheet
from ttlearn.datasets.formats.streams import check_unpacked
from ttlearn.datasets.labels import masked
from ttlearn.datasets.picture_sets import label_table
from ttlearn.datasets.picture_sets.folders import split_named
from ttlearn.tables.cells import Cells

log = logging.getLogger(__name__)

PIXELS = re.compile(r"\s*(-?[0-9.]+ +){15,}-?[0-9.]+\s*")


def _content(cell: object) -> object:
    """Hugging Face keeps a file as a record of its bytes and its path. The path is never opened."""
    return cell.get("bytes") if isinstance(cell, dict) else cell


def _holds_files(cells: Cells) -> bool:
    some = map(_content, cells.values.iloc[:20]) if cells.values.dtype == object else ()
    return any(isinstance(content, bytes) and is_picture_file(content) for content in some)


def _holds_pixels(texts: list[str], request: Request) -> bool:
    counts = [len(text.split()) for text in texts[:20] if PIXELS.fullmatch(text)]
    if 2 * len(counts) <= len(texts[:20]):
        return False
    sides = (math.sqrt(max(counts) / channels) for channels in (1, 3))
    return bool(request.shape) or any(s.is_integer() and s >= LEAST_IMAGE_SIDE for s in sides)


def picture_column(sheet: Sheet, request: Request, path: Path) -> int | None:
    """Return the column that holds pictures, unless the model is one of a table."""
    if request.width is not None and not request.shape:
        return None
    layout = sheet.layout
    found = [
        k
        for k, cells in enumerate(sheet.columns)
        if not cells.is_numeric
        and not {k, layout.name(k)} & set(request.ignore)
        and (_holds_files(cells) or _holds_pixels(layout.column(k), request))
    ]
    if len(found) > 1:
        raise DataError(
            f"{path} has pictures in {' and '.join(map(layout.describe, found))}. Leave all but "
            "one out with dataset.ignore."
        )
    return found[0] if found else None


def _parsed_pixels(cells: Cells, path: Path, request: Request) -> Samples:
    texts = cells.text.to_pylist()
    width = max(len(text.split()) for text in texts[:20])
    check_unpacked(path, 4 * len(texts) * width, copies=2)
    X = np.empty((len(texts), width), np.float32)
    for row, text in enumerate(texts):
        values = np.zeros(0)
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            values = np.fromstring(text, sep=" ")
        if len(values) != width or not np.isfinite(values).all():
            raise DataError(
                f"{path}, {cells.place(row)}: a picture needs {width:,} numbers with spaces "
                "between, as the others have. Correct or remove the row."
            )
        X[row] = values
    side = math.isqrt(width)
    is_square = side * side == width and not request.shape
    return Samples(X, shape=(side, side, 1) if is_square else None)


def _decoded_files(cells: Cells, lines: np.ndarray, path: Path, request: Request) -> Samples:
    files = []
    for line, content in zip(lines, map(_content, cells.values), strict=True):
        if not isinstance(content, bytes):
            raise DataError(f"{path}, row {line} holds no picture file. Embed it, or drop the row.")
        files.append(Encoded(f"{path}, row {line}", content))
    return decode_files(files, request)


def _labels_and_splits(sheet: Sheet, index: int, path: Path, request: Request) -> dict:
    """Read the other columns as a table of labels is read."""
    layout = sheet.layout
    blank = Cells(pd.Series([""] * len(sheet.lines), dtype="string"), sheet.lines)
    columns = [
        blank if k == index or {k, layout.name(k)} & set(request.ignore) else cells
        for k, cells in enumerate(sheet.columns)
    ]
    trained: list = list(request.source.label_names or [request.source.label or "label"])
    if request.label is None and set(trained) <= set(layout.header or ()):
        request = replace(request, label=trained)
    everything = np.arange(len(sheet.lines))
    rows = replace(sheet, columns=columns).rows(everything)
    match = label_table.Match(path, layout.header, rows, index, everything, layout.delimiter)
    found: dict = {"groups": label_table.read_groups(match, request)}
    if (column := label_table.split_column(match)) is not None:
        found["splits"] = np.array([split_named(word) for word in match.column(column)])
    if (read := label_table.read_labels(match, request)) and not read[1].all():
        titles = label_table.label_titles(match, request)
        found |= {"y": masked(*read[:2]), "label": ", ".join(titles)}
        found["titles"] = titles if len(titles) > 1 else ()
    return found


def read_embedded(sheet: Sheet, index: int, path: Path, request: Request) -> Samples:
    sheet = rows_of_data(sheet, request, path) if sheet.layout.delimiter else sheet
    log.info("Taking %s of %s as pictures.", sheet.layout.describe(index), path)
    found = {}
    # No fault of the labels may stop a prediction.
    with contextlib.suppress(*() if request.labelled else (DataError,)):
        found = _labels_and_splits(sheet, index, path, request)
    cells = sheet.columns[index]
    if _holds_files(cells):
        samples = _decoded_files(cells, sheet.lines, path, request)
    else:
        samples = _parsed_pixels(cells, path, request)
    titles = found.pop("titles", ())
    source = replace(samples.source, label=found.pop("label", None), label_names=titles)
    samples = replace(samples, **found, source=source, lines=sheet.lines)
    if samples.y is None or not request.labelled:
        return samples if request.scored else replace(samples, y=None)
    is_missing = np.ma.getmaskarray(samples.y).reshape(len(samples), -1).any(axis=1)
    if is_missing.any():
        log.warning("Warning: leaving out %d pictures of %s with no label.", is_missing.sum(), path)
    return replace(samples, y=np.ma.getdata(samples.y))[np.flatnonzero(~is_missing)]
