"""Deciding what each column of the training data holds, and which decimal marks a table has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pyarrow import compute

from ttlearn.tables import dates, zones
from ttlearn.tables.cells import Cells, Report, column_title
from ttlearn.tables.columns import (
    DURATION,
    DURATION_TEXT,
    Column,
    ambiguous,
    capitalised,
    plain_convention,
)
from ttlearn.tables.levels import find_levels
from ttlearn.tables.numbers import MARK_NAMES, plain_pattern
from ttlearn.tables.text import matches

MOSTLY = 0.9  # of the cells: the others are taken for slips
LEAST_DISTINCT = 10  # with fewer values, "3+" or "<5" beside 1 and 2 is a category
SAMPLE_CELLS = 200
LEAST_NAMES = 30  # distinct texts, for a column to be taken for names


def describe(name: str | int, cells: Cells, report: Report) -> Column:
    """Decide what a training column holds."""
    return describe_values(name, cells, report) or _describe_levels(name, cells, report)


def describe_values(name: str | int, cells: Cells, report: Report) -> Column | None:
    """Describe a column of numbers or dates. Return None for any other."""
    if cells.is_numeric:
        return Column(name, "number", unit=DURATION if cells.is_duration else "")
    if cells.is_datetime:
        return _describe_dates(name, cells, report)
    if cells.is_categorical or holds_codes(cells):
        return None
    filled = np.flatnonzero(~cells.gaps)
    if len(filled) <= 10 * SAMPLE_CELLS:
        return _describe_numbers(name, cells, report) or _describe_dates(name, cells, report)
    sample = cells.take(filled[:: len(filled) // SAMPLE_CELLS])
    # The sample spares running a parser on a long column that is plainly not of its kind.
    numbers = ~np.isnan(np.fmax(*sample.numbers.by_mark.values()))
    numbers |= matches(sample.text, DURATION_TEXT)
    if 2 * numbers.sum() >= len(sample) and (column := _describe_numbers(name, cells, report)):
        return column
    times = ~np.isnan(np.fmax(*sample.dates.by_order.values()))
    return _describe_dates(name, cells, report) if 2 * times.sum() >= len(sample) else None


def holds_codes(cells: Cells) -> bool:
    """Tell whether text that looks like plain numbers is meant as text.

    It is if the source declares it as text, or if reading it as numbers would lose a leading zero
    or merge "3.1" with "3.10". Values that hardly repeat are measurements all the same.
    """
    if cells.untyped or not cells.is_text:
        return False
    _, distinct = cells.distinct
    distinct = distinct.filter(compute.not_equal(distinct, ""))
    if not len(distinct) or not matches(distinct, plain_pattern(".")).all():
        return False
    if matches(distinct, r"^0\d").any():
        return True
    if len(distinct) >= max(LEAST_NAMES, np.count_nonzero(~cells.blank) / 2):
        return False
    values = cells.numbers.by_mark["."]
    return cells.is_declared_text or len(np.unique(values[~np.isnan(values)])) < len(distinct)


def _describe_numbers(name: str | int, cells: Cells, report: Report) -> Column | None:
    found = cells.numbers
    filled = np.count_nonzero(~cells.gaps)
    readable = ~np.isnan(np.fmax(*found.by_mark.values()))
    if readable.sum() == filled and found.units is None:
        return Column(name, "number")
    codes, distinct = cells.distinct
    if matches(distinct, DURATION_TEXT)[codes].sum() >= MOSTLY * filled:
        return Column(name, "number", unit=DURATION)
    has_many_values = len(pd.unique(codes[~cells.gaps])) > LEAST_DISTINCT
    unit = ""
    if found.units is not None and readable.any():
        unit = pd.Series(found.units[readable], dtype=object).mode()[0]
        readable &= (found.units == "") | (found.units == unit)
    if readable.sum() < (MOSTLY if has_many_values else 1) * filled:
        return None
    if found.censored is not None and (censored := found.censored & readable).any():
        if not has_many_values:
            return None
        report(
            f"{capitalised(column_title(name))} has {censored.sum():,} readings beyond a limit, "
            f"such as {cells.quote(censored)}. One below a limit counts as half of it, and one "
            "above a limit as the limit."
        )
    return Column(name, "number", unit=unit)


def _describe_dates(name: str | int, cells: Cells, report: Report) -> Column | None:
    found = cells.dates
    order = plain_convention(found.by_order)
    times = found.by_order[order or dates.DAY_FIRST]
    if np.count_nonzero(~np.isnan(times)) < MOSTLY * np.count_nonzero(~cells.gaps):
        return None
    spelling = found.formats[order or dates.DAY_FIRST]
    column = Column(name, "date", spelling=dates.ISO, settled=True, zone=zones.LOCAL)
    if order is None:
        column.times(cells, report)  # reports dates that fit both orders
    if not dates.order_of(spelling) and (order or ambiguous(found.by_order).any()):
        # The column mixes formats, and its first does not record the order.
        spelling = "%m/%d/%Y" if order == dates.MONTH_FIRST else "%d/%m/%Y"
    named_zone = getattr(getattr(cells.values.dtype, "tz", None), "key", None)
    zone = named_zone or zones.zone_of(times, found.offsets)
    return replace(column, spelling=spelling, zone=zone)


def _describe_levels(name: str | int, cells: Cells, report: Report) -> Column:
    title = capitalised(column_title(name))
    distinct = len(pd.unique(cells.distinct[0][~cells.gaps]))
    if distinct >= LEAST_NAMES and distinct > MOSTLY * np.count_nonzero(~cells.gaps):
        report(
            f"{title} is left out: nearly every row has a text of its own, as with names or "
            "notes. To use it, reduce it to a few categories or to numbers."
        )
        return Column(name, "unused")
    levels, merged = find_levels(cells)
    if merged:
        pairs = ", ".join(f"{text!r} into {level!r}" for text, level in list(merged.items())[:10])
        report(f"{title} has {len(merged):,} other spellings of its levels. Merged {pairs}.")
    report_codes(name, cells, report)
    return Column(name, "category", levels, settled=bool(np.isnan(cells.typed_numbers).all()))


def report_codes(name: str | int, cells: Cells, report: Report) -> None:
    """Warn of many codes, which may be numbers that were stored as text by mistake."""
    if holds_codes(cells) and len(cells.distinct[1]) > LEAST_DISTINCT:
        report(
            f"{capitalised(column_title(name))} is stored as text, so its cells, such as "
            f"{cells.quote(~cells.blank)}, are categories. If they are numbers, store them so."
        )


def with_decimal_marks(
    columns: Sequence[Column], table: Sequence[Cells], report: Report, usual: str = "."
) -> list[Column]:
    """Return the columns with the decimal marks that this table's cells are to be read with.

    A column has the mark that its own cells plainly follow. Failing that, it keeps its mark from
    training, unless the table's other columns have all changed theirs. If training settled no
    mark, it takes that of the other columns, or else the ``usual`` one for this kind of file.
    """
    numeric = [k for k, column in enumerate(columns) if column.kind == "number"]
    written = [k for k in numeric if not table[k].is_numeric]
    plain = {k: mark for k in written if (mark := plain_convention(table[k].numbers.by_mark))}
    shared = next(iter(plain.values())) if len(set(plain.values())) == 1 else None
    changed = all(
        columns[k].spelling != mark or not columns[k].settled for k, mark in plain.items()
    )
    result = list(columns)
    for k in written:
        column = columns[k]
        cells = table[k]
        doubtful = ambiguous(cells.numbers.by_mark)
        mark = plain.get(k, shared if changed or not column.settled else None)
        if column.settled and mark and mark != column.spelling and (k in plain or doubtful.any()):
            report(
                f"{column.title} had a decimal {MARK_NAMES[column.spelling]} in training, but this "
                f"table has a decimal {MARK_NAMES[mark]}. The whole column is read that way."
            )
        if mark is None and not column.settled and doubtful.any():
            has_comma = doubtful & matches(cells.text, ",")
            mark = usual if has_comma.any() else "."
            if has_comma.any() or usual == ",":
                row = int(np.argmax(doubtful))
                report(
                    f"{column.title}, {cells.place(row)}: {cells.text[row].as_py()!r} is read as "
                    f"{cells.numbers.by_mark[mark][row]:.15g}. If that is wrong, name the decimal "
                    "mark with dataset.decimal, or convert the column to numbers."
                )
        if mark:
            result[k] = replace(column, spelling=mark, settled=True)
    return result
