"""A table in any format as samples: its features read by one schema, and its labels."""

import contextlib
import itertools
import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from ttlearn.datasets.columns import Roles, assign_roles, column_names
from ttlearn.datasets.dataset import DataError, Request, Samples, Source
from ttlearn.datasets.formats.body import rows_of_data
from ttlearn.datasets.formats.delimited.parse import read_delimited
from ttlearn.datasets.formats.sheet import NUMERAL, Sheet
from ttlearn.datasets.formats.streams import check_columns
from ttlearn.datasets.labels import class_labels, from_marks, marks_of, masked
from ttlearn.tables import Column, dates, zones
from ttlearn.tables.cells import Cells, Report, column_title
from ttlearn.tables.columns import numbers_the_rows
from ttlearn.tables.numbers import MARK_NAMES, MARKS, plain_pattern
from ttlearn.tables.reader import remember_conventions
from ttlearn.tables.schema import describe_values, holds_codes, report_codes, with_decimal_marks
from ttlearn.tables.text import matches

log = logging.getLogger(__name__)

STRAY_SHARE = 0.1  # of the rows: an unnamed column with fewer cells holds remarks in the margin
MOST_LISTED_RANGES = 8
LEAST_THREADED_ROWS = 10_000


def _parse_in_threads(sheet: Sheet) -> None:
    """Have the columns of a long table parsed side by side. Each keeps what it computes."""

    def parse(cells: Cells, shape: int) -> object:
        return cells.numbers if shape == NUMERAL else cells.gaps

    if len(sheet.lines) >= LEAST_THREADED_ROWS:
        text = [k for k, cells in enumerate(sheet.columns) if cells.is_text]
        with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:
            list(pool.map(lambda k: parse(sheet.columns[k], sheet.layout.shapes[k]), text))


def _is_empty(sheet: Sheet, index: int) -> bool:
    filled = np.count_nonzero(~sheet.columns[index].blank)
    is_unnamed = sheet.layout.header is not None and not sheet.layout.header[index]
    return bool(not filled or (is_unnamed and filled < STRAY_SHARE * len(sheet.lines)))


def _skipped_text(skipped: dict[int, str]) -> str:
    """Put the skipped lines in words, such as "1-2 (title), 204 (totals)"."""
    ranges = []
    # Only empty lines can lie between those of a title, or between the notes below a table.
    runs = itertools.groupby(
        enumerate(sorted(skipped.items())),
        key=lambda pair: (pair[1][1], pair[1][1] in ("title", "notes") or pair[1][0] - pair[0]),
    )
    for (reason, _), run in runs:
        lines = [line for _, (line, _) in run]
        span = f"{lines[0]}-{lines[-1]}" if len(lines) > 1 else str(lines[0])
        ranges.append(f"{span} ({reason})")
    if len(ranges) > MOST_LISTED_RANGES:
        ranges[MOST_LISTED_RANGES:] = [f"... ({len(skipped):,} lines in all)"]
    return ", ".join(ranges)


def _decimal_mark(request: Request) -> str | None:
    by_name = {name: mark for mark, name in MARK_NAMES.items()}
    mark = by_name.get(request.decimal or "", request.decimal)
    if mark not in (None, *MARKS):
        raise DataError(f"dataset.decimal must be '.' or ','; got {request.decimal!r}.")
    return mark


def _describe_feature(name: str | int, cells: Cells, request: Request, report: Report) -> Column:
    """Decide how a training column is written. A model finds the levels, from its own rows."""
    if not request.mixed:
        return Column(name, "number")
    report_codes(name, cells, report)
    column = describe_values(name, cells, report) or Column(name, "category")
    return column if request.local_time else replace(column, zone=zones.UTC)


def _schema(sheet: Sheet, roles: Roles, request: Request, report: Report) -> dict[int, Column]:
    """Return, by position, how each feature and each target of a regression is to be read."""
    names: Sequence[str | int] = column_names(sheet.layout) or range(sheet.layout.width)
    trained = request.source
    if len(trained.columns) == len(roles.features):
        schema = dict(zip(roles.features, trained.columns, strict=True))
    else:
        schema = {
            k: _describe_feature(names[k], sheet.columns[k], request, report)
            for k in roles.features
        }
    if request.regression:
        schema |= {k: Column(names[k], "number") for k in roles.labels}
        schema |= dict(zip(roles.labels, trained.targets, strict=False))
    if mark := _decimal_mark(request):
        numeric = {k: column for k, column in schema.items() if column.kind == "number"}
        return schema | {k: replace(c, spelling=mark, settled=True) for k, c in numeric.items()}
    usual = "," if sheet.layout.delimiter == ";" else "."
    table = [sheet.columns[k] for k in schema]
    columns = with_decimal_marks(list(schema.values()), table, report, usual)
    return dict(zip(schema, columns, strict=True))


def _plain_numbers(column: Column, cells: Cells, known_mark: bool, path: Path) -> np.ndarray:
    """Read a column for a method that takes plain numbers only, or name its first fault."""
    if cells.is_numeric and not cells.gaps.any():
        return cells.values.to_numpy() if cells.values.dtype == np.uint8 else cells.typed_numbers
    found = cells.numbers
    values = found.by_mark[column.spelling]
    faults = {
        "is missing or infinite. Fill it in, or use method=auto.": cells.gaps,
        "is not a number. Correct it, set dataset.ignore, or use method=auto.": ~cells.gaps
        & np.isnan(cells.typed_numbers)
        & ~matches(cells.text, r"^[+\-\x{2212}]?[0-9.,]+([eE][+-]?[0-9]+)?$"),
    }
    is_plain = matches(cells.text, plain_pattern(column.spelling)) | ~matches(cells.text, "[.,]")
    mixed_marks = np.isnan(values) | ~(is_plain | known_mark | ~np.isnan(cells.typed_numbers))
    remedy = "Remove it, or name the decimal mark with dataset.decimal."
    faults[f"has a thousands separator, or a second kind of decimal mark. {remedy}"] = mixed_marks
    for fault, rows in faults.items():
        if rows.any():
            row = int(np.argmax(rows))
            raise DataError(
                f"{path}, {cells.place(row)}, {column_title(column.name)}: "
                f"{cells.text[row].as_py()[:40]!r} {fault}"
            )
    return values


def _typed_values(column: Column, cells: Cells, report: Report) -> Any:
    """Return a column of the DataFrame: floats, local times, or text with NaN for its gaps."""
    if column.kind == "number":
        is_pixels = cells.values.dtype == np.uint8
        return cells.values.to_numpy() if is_pixels else column.values(cells, report)
    if column.kind == "date":
        return dates.timestamps(column.values(cells, report))
    if cells.is_numeric:
        return cells.values.reset_index(drop=True)
    codes, distinct = cells.distinct
    texts = distinct.to_numpy(zero_copy_only=False)
    gaps = np.zeros(len(texts), bool)
    gaps[codes[cells.gaps]] = True
    texts[gaps & ~pd.Index(texts).isin(column.levels)] = np.nan
    is_declared = cells.is_categorical or holds_codes(cells)
    return pd.Series(texts[codes], dtype="category" if is_declared else object)


def read_targets(column: Column, cells: Cells, path: Path, report: Report) -> np.ndarray:
    described = describe_values(column.name, cells, report) if not column.unit else column
    values = replace(column, unit=described.unit if described else "").numbers(cells, report)
    if (unread := np.isnan(values) & ~cells.gaps).any():
        raise DataError(
            f"{path}, {column_title(column.name)}: the target {cells.quote(unread)} is not a "
            "number. Correct it, name another dataset.label, or leave dataset.task unset."
        )
    return values


def _label_names(sheet: Sheet, roles: Roles) -> list[str]:
    header = sheet.layout.header
    return [header[k] if header else str(place) for place, k in enumerate(roles.labels)]


def _labels_if_any(sheet: Sheet, roles: Roles, request: Request, path: Path) -> np.ndarray | None:
    """Return the labels of a table that is to be predicted. No fault of theirs may stop that."""
    lenient = replace(request, mixed=True, regression=bool(request.source.targets))
    with contextlib.suppress(ValueError, KeyError):
        schema = dict(zip(roles.labels, request.source.targets, strict=lenient.regression))
        y, is_missing = _labels(sheet, roles, schema, lenient, path, lambda _: None)
        return None if y is None else masked(y, is_missing)
    return None


def _labels(
    sheet: Sheet,
    roles: Roles,
    schema: dict[int, Column],
    request: Request,
    path: Path,
    report: Report,
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the labels or targets, if there are any, and mark the rows that lack one."""
    if not roles.labels:
        return None, np.zeros(len(sheet.lines), bool)
    first = roles.labels[0]
    if request.regression:
        y = np.column_stack(
            [read_targets(schema[k], sheet.columns[k], path, report) for k in roles.labels]
        )
        missing = np.isnan(y).any(axis=1)
        y = y[:, 0] if y.shape[1] == 1 else y
    elif len(roles.labels) > 1:
        marks = marks_of([sheet.columns[k] for k in roles.labels], path)
        y, missing = from_marks(marks, _label_names(sheet, roles)), np.zeros(len(marks), bool)
    else:
        title = sheet.layout.describe(first)
        y, missing = class_labels(sheet.columns[first], title, request.mixed, report)
    if missing.all():
        return None, ~missing
    if missing.any() and not request.mixed:
        raise DataError(
            f"{path}, line {sheet.lines[missing.argmax()]}, {sheet.layout.describe(first)}: the "
            "label is missing. Fill it in, or remove the row."
        )
    return y, missing


def _features(
    sheet: Sheet,
    roles: Roles,
    schema: dict[int, Column],
    request: Request,
    path: Path,
    report: Report,
) -> Any:
    """Return a DataFrame if the request is for a mixed table, and otherwise an array."""
    pairs = [(schema[k], sheet.columns[k]) for k in roles.features]
    for column, cells in pairs:
        if column.kind != "unused" and cells.is_nested:
            raise DataError(
                f"{path}, {column_title(column.name)} holds lists or records. Give each value its "
                "own column, or leave this one out with dataset.ignore."
            )
    if not request.mixed:
        known_mark = request.decimal is not None or any(c.settled for c in request.source.columns)
        values = [_plain_numbers(column, cells, known_mark, path) for column, cells in pairs]
        return np.ascontiguousarray(np.array(values).T)
    try:
        typed = {k: _typed_values(column, cells, report) for k, (column, cells) in enumerate(pairs)}
    except ValueError as error:
        raise DataError(f"{path}: {error}") from error
    frame = pd.DataFrame(typed).set_axis([column.name for column, _ in pairs], axis=1)
    remember_conventions(frame, (column for column, _ in pairs))
    return frame


def _groups(sheet: Sheet, index: int, unlabelled: np.ndarray, path: Path) -> np.ndarray:
    cells = sheet.columns[index]
    if (missing := cells.blank & ~unlabelled).any():
        raise DataError(
            f"{path}, line {sheet.lines[missing.argmax()]}, {sheet.layout.describe(index)}: the "
            "group is missing. Give each row its group."
        )
    return np.array(cells.text.to_pylist())


def _source(sheet: Sheet, roles: Roles, schema: dict[int, Column]) -> Source:
    layout = sheet.layout
    kinds = dict.fromkeys(roles.features, "feature") | dict.fromkeys(roles.labels, "label")
    return Source(
        ", ".join(layout.header[k] if layout.header else layout.describe(k) for k in roles.labels),
        [kinds.get(k, "other") for k in range(layout.width)],
        columns=[schema[k] for k in roles.features],
        targets=[schema[k] for k in roles.labels if k in schema],
        has_header=layout.header is not None,
        label_names=_label_names(sheet, roles) if len(roles.labels) > 1 else (),
    )


def _without_row_numbers(
    sheet: Sheet, roles: Roles, schema: dict[int, Column], report: Report
) -> Roles:
    """Leave out the columns that only number the rows, unless there are no others."""
    numbering = []
    for k in (k for k in roles.features if schema[k].kind == "number"):
        with contextlib.suppress(ValueError):  # reading the column will report its bad cells
            if numbers_the_rows(
                schema[k], schema[k].values(sheet.columns[k], lambda _: None).ravel()
            ):
                numbering.append(k)
    if len(numbering) == len(roles.features):
        return roles
    for k in numbering:
        report(f"{schema[k].title} is left out: it only numbers the rows.")
    return replace(roles, features=[k for k in roles.features if k not in numbering])


def read_table(
    path: Path, request: Request, sheet: Sheet | None = None
) -> tuple[Samples, list[str | int]]:
    """Return the samples, and the label columns as a test file would have them."""

    def report(text: str) -> None:
        log.warning("Warning: %s: %s", path, text)

    sheet = sheet or read_delimited(path, request)
    check_columns(path, len(sheet.columns))
    _parse_in_threads(sheet)
    sheet = rows_of_data(sheet, request, path)
    layout = sheet.layout
    roles = assign_roles(layout, request, path, lambda k: _is_empty(sheet, k))
    known = _labels_if_any(sheet, roles, request, path) if request.scored else None
    if not request.labelled:
        roles = replace(roles, labels=[])
    schema = _schema(sheet, roles, request, report)
    y, unlabelled = _labels(sheet, roles, schema, request, path, report)
    if request.width is None and request.named and column_names(layout):
        roles = _without_row_numbers(sheet, roles, schema, report)
    X = _features(sheet, roles, schema, request, path, report)

    skipped = _skipped_text(
        layout.skipped | dict.fromkeys(sheet.lines[unlabelled].tolist(), "no label")
    )
    if skipped:
        log.warning("Skipping these lines of %s: %s.", path, skipped)
    header = column_names(layout)
    samples = Samples(
        X,
        known if y is None else y,
        columns=[header[k] for k in roles.features] if header else None,
        names=None if roles.name is None else np.array(sheet.columns[roles.name].text.to_pylist()),
        source=_source(sheet, roles, schema),
        lines=sheet.lines,
        skipped=skipped,
        groups=None if roles.groups is None else _groups(sheet, roles.groups, unlabelled, path),
    )
    return samples[~unlabelled] if unlabelled.any() else samples, [*map(layout.name, roles.labels)]
