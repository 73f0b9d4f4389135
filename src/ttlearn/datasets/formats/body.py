"""Telling a table's rows of data from the comments among them, and the notes and totals below."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import compute

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.header import COMMENT
from ttlearn.datasets.formats.sheet import (
    FIGURE,
    NUMERAL,
    WORD,
    Layout,
    Sheet,
    count_filled,
    shape_of,
)
from ttlearn.tables.cells import Cells
from ttlearn.tables.text import flags

MOST_FOOTER_ROWS = 200
MOST_TOTALS = 3  # rows, such as a sum and a mean
CHECKED_SUMS = 5  # columns
_NOTE = re.compile(
    r"(?i)(sources?|notes?|footnotes?|quelle|fuente|copyright)\b|[*†©]|# |\(\d+ rows?"
)
_TOTAL = re.compile(r"(?i)(grand )?(totale?s?|sum|summe|gesamt|suma?|mean|average|avg)\W*")


def _first(cells: list[str]) -> tuple[int, str]:
    return next(((k, cell) for k, cell in enumerate(cells) if cell), (0, ""))


def _is_note(cells: list[str], top: Layout) -> bool:
    """Tell whether a row is plainly prose, and no sample with gaps."""
    place, text = _first(cells)
    if len(cells) != top.width:
        return (
            shape_of(text) == WORD
            and (" " in text or bool(_NOTE.match(text)))
            and (NUMERAL not in map(shape_of, cells) or bool(_NOTE.match(text)))
        )
    words, figures = top.count_words_and_figures(cells)
    is_misplaced = top.shapes[place] in (NUMERAL, FIGURE) and " " in text and words > figures
    return is_misplaced or (bool(_NOTE.match(text)) and count_filled(cells) == 1 < top.width)


def _is_unlike_data(cells: list[str], top: Layout, always_filled: list[int]) -> bool:
    if len(cells) != top.width or _is_note(cells, top):
        return True
    place, text = _first(cells)
    has_title = shape_of(text) > top.shapes[place] == NUMERAL  # as "Year to date" among years
    return has_title or 2 * sum(not cells[k] for k in always_filled) >= len(always_filled) > 0


def _footer_start(
    sheet: Sheet, rows: np.ndarray, set_off: np.ndarray, top: Layout, training: bool
) -> int:
    """Return the first row of the notes below the table, or the number of rows if there are none.

    They are rows unlike the data that start with a note, or after an empty row. In a file to
    predict, rows that merely have many gaps are samples, so there must be a note among them.
    """
    always_filled = [k for k in range(top.width) if all(top.column(k))]
    start = len(sheet.lines)
    if len(rows) < 2 or not _is_unlike_data(sheet.rows(rows[-1:])[0][1], top, always_filled):
        return start
    tail = rows[1:][-MOST_FOOTER_ROWS:]
    may_be_notes = training
    for row, (_, cells) in zip(tail[::-1], sheet.rows(tail[::-1]), strict=True):
        if not _is_unlike_data(cells, top, always_filled):
            break
        is_note = _is_note(cells, top)
        is_cut_off = len(cells) != top.width and NUMERAL in map(shape_of, cells)
        may_be_notes |= is_note or (len(cells) != top.width and not is_cut_off)
        if is_note or (set_off[row] and may_be_notes and not is_cut_off):
            start = row
    return start


def _second_header(sheet: Sheet, rows: np.ndarray, set_off: np.ndarray, top: Layout) -> int | None:
    """Return a row that names the columns of numbers anew, after an empty row and before data."""
    numeric = sum(shape in (NUMERAL, FIGURE) for shape in top.shapes)
    starts = np.flatnonzero(set_off[rows[1:-1]])[:MOST_FOOTER_ROWS] + 1
    for start, (_, cells) in zip(starts, sheet.rows(rows[starts]), strict=True):
        words, figures = top.count_words_and_figures(cells)
        if 2 * words > numeric and not figures and count_filled(cells) > 1:
            following = sheet.rows(rows[start + 1 : start + 4])
            if any(2 * top.count_words_and_figures(row)[1] > numeric for _, row in following):
                return int(rows[start])
    return None


def _totals_start(sheet: Sheet, rows: np.ndarray, training: bool) -> int:
    """Return the first of the last rows that sum up or average the others, under a title."""
    layout = sheet.layout
    last = sheet.rows(rows[2:][-MOST_TOTALS:])
    titled = [any(map(_TOTAL.fullmatch, cells)) for _, cells in last]
    count = len(titled) - max((k + 1 for k, has in enumerate(titled) if not has), default=0)
    if not count and (not training or len(rows) < 5):
        return len(sheet.lines)
    cells = last[-(count or 1)][1]
    above = rows[: -(count or 1)]
    row = rows[len(above)]
    numeric = [k for k, cell in enumerate(cells) if shape_of(cell) == NUMERAL <= layout.shapes[k]]
    agreeing = 0
    for k in numeric[:CHECKED_SUMS]:
        for values in sheet.columns[k].numbers.by_mark.values():
            known = values[above][~np.isnan(values[above])]
            totals = [known.sum(), known.mean()] if count and len(known) else [known.sum()]
            if (values[row] or count) and np.isclose(totals, values[row], 1e-3, 0).any():
                agreeing += 1
                break
    if 2 * agreeing <= len(numeric[:CHECKED_SUMS]):
        return len(sheet.lines)
    others = (k for k in range(layout.width) if k not in numeric)
    has_title = count or any(cells[k] not in layout.column(k)[: len(above)] for k in others)
    return int(row) if has_title else len(sheet.lines)


def _repeated_headers(sheet: Sheet) -> np.ndarray:
    """Mark the rows that repeat the header, as where two files were joined."""
    repeated = np.full(len(sheet.lines), bool(sheet.layout.header))
    for cells, name in zip(sheet.columns, sheet.layout.header or (), strict=False):
        if not repeated.any():
            break
        repeated &= False if cells.is_numeric else flags(compute.equal(cells.text, name))
    return repeated


def _with_outline_filled(sheet: Sheet) -> Sheet:
    """Fill a first column that names each run of rows once, as a year does beside its months."""
    if len(sheet.columns) < 3 or sheet.columns[0].blank.mean() < 0.6:
        return sheet
    outer, inner = sheet.columns[:2]
    starts = np.flatnonzero(~outer.blank)
    if len(starts) < 2 or starts[0] or np.diff(starts).min() < 2:
        return sheet
    # The second column starts afresh exactly where the first is filled.
    inner_text = pd.Series(inner.text.to_pylist()).str.rstrip("*†¹²³")
    if not np.array_equal(inner_text == inner_text[0], ~outer.blank):
        return sheet
    filled = outer.values.iloc[starts[np.cumsum(~outer.blank) - 1]]
    return replace(sheet, columns=[Cells(filled, sheet.lines, outer.untyped), *sheet.columns[1:]])


def rows_of_data(sheet: Sheet, request: Request, path: Path) -> Sheet:
    """Return the samples alone. The layout says which other lines held anything, and what."""
    layout = sheet.layout
    training = request.width is None
    ragged = np.isin(sheet.lines, list(sheet.ragged))
    blank = np.array([cells.blank for cells in sheet.columns])
    reasons = np.where(_repeated_headers(sheet), "the header again", "").astype(object)
    comments = [line for line, cells in sheet.ragged.items() if COMMENT.match(cells[0])]
    reasons[np.isin(sheet.lines, comments)] = "comment"
    kept = (ragged | ~blank.all(axis=0)) & (reasons == "")

    if layout.delimiter:  # a format that declares its columns has nothing but data
        # The first half of a short table is clear of its footer.
        top = replace(layout, sample=layout.sample[: max(10, len(layout.sample) // 2)])
        main = [k for k in range(layout.width) if any(top.column(k))]
        empty = blank[main].all(axis=0) & ~ragged
        set_off = empty | np.roll(empty, 1)

        def leave_out(start: int, reason: str) -> None:
            reasons[start:][kept[start:]] = reason
            kept[start:] = False

        if (second := _second_header(sheet, np.flatnonzero(kept), set_off, top)) is not None:
            if request.header is None:
                raise _two_tables(sheet, kept, second, path)
            leave_out(second, "another table")
        leave_out(_footer_start(sheet, np.flatnonzero(kept), set_off, top, training), "notes")
        if not (kept & ragged).any():
            leave_out(_totals_start(sheet, np.flatnonzero(kept), training), "totals")
    if (kept & ragged).any():
        line = sheet.lines[np.argmax(kept & ragged)]
        raise DataError(
            f"{path}, line {line}: {len(sheet.ragged[line])} values, where other rows have "
            f"{layout.width}. Complete or remove the row, or set dataset.delimiter; if it is the "
            "last, the file may be truncated."
        )
    if not kept.any():
        raise DataError(f"{path} has no rows of data. Each sample needs a line of values.")
    if not kept.all():
        left_out = reasons != ""
        skipped = dict(zip(sheet.lines[left_out].tolist(), reasons[left_out], strict=True))
        last_line = sheet.lines[kept][-1]
        sample = [row for row in layout.sample if row[0] not in skipped and row[0] <= last_line]
        layout = replace(layout, sample=sample, skipped=layout.skipped | skipped)
        sheet = replace(sheet.take(np.flatnonzero(kept)), layout=layout, ragged={})
    return _with_outline_filled(sheet) if layout.delimiter else sheet


def _two_tables(sheet: Sheet, kept: np.ndarray, second: int, path: Path) -> DataError:
    line = sheet.lines[second]
    above = kept[:second].sum()
    below = kept[second + 1 :].sum()
    first = sheet.layout.header_line or "false"
    options = [f"dataset.header={first} for the upper", f"dataset.header={line} for the lower"]
    larger, smaller = options[::-1] if below > above else options
    return DataError(
        f"{path} holds more than one table: line {line} is another header, with {above:,} rows "
        f"above it and {below:,} below. Set {larger} table, or {smaller}."
    )
