"""Finding a table's header among the titles, comments and units in the first rows of a file."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.sheet import (
    FIGURE,
    GAP,
    NUMERAL,
    SAMPLE_ROWS,
    WORD,
    Layout,
    Row,
    count_filled,
    shape_of,
)
from ttlearn.tables.text import clean_text, name_key

LABEL_NAMES = ("label", "labels", "class", "target", "y", "category")
COMMENT = re.compile(r"%|#(?![\w/]+[!?]?$)")  # but not "#N/A" or the colour "#ff0000"
_UNIT = re.compile(
    r"[(\[].*[)\]]|.{0,6}[%/°^²³µ$€£].{0,6}"
    r"|[kcmn]?[mgsl]|min|h|days?|years?|[kM]?(Pa|Hz|W|J|V|N)|K|deg ?C?|ppm|mol|bar|number|count"
)
_LOOKAHEAD = 3  # rows, in which a fuller header shows a row with figures to be a title
_LEAST_RANGE_ROWS = 10  # that tell the range of a column


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells. In a tie the later rows win, as titles come first."""
    counts = Counter(len(cells) for _, cells in reversed(rows))
    return max(counts, key=lambda width: counts[width] * min(width, 2), default=0)


def _profile(rows: list[Row], delimiter: str, width: int) -> Layout:
    """Return a layout of the well-filled rows, from which to tell what the columns hold."""
    filled = sorted(count_filled(cells) for _, cells in rows)
    enough = filled[3 * len(filled) // 4] / 2 if rows else 0
    return Layout(delimiter, None, [row for row in rows if count_filled(row[1]) > enough], width)


def _count_known(cells: list[str], request: Request) -> int:
    """Count the cells that are names from training, or the name that the label was given by."""
    labels = request.label if isinstance(request.label, list) else [request.label]
    named = [name for name in labels if isinstance(name, str) or (name or 0) >= len(cells)]
    known = {name_key(name) for name in [*(request.columns or ()), *named]} - {""}
    found = len(known & set(map(name_key, cells)))
    return found if 2 * found > len(known) else 0


def _unlike_text(cells: list[str], below: Layout) -> list[bool]:
    """For each column of repeating words, tell whether the row's cell is none of them."""
    columns = [(cells[k], below.column(k)) for k in range(below.width) if below.shapes[k] == WORD]
    repeating = [(cell, column) for cell, column in columns if 2 * len(set(column)) <= len(column)]
    return [cell not in column and shape_of(cell) != GAP for cell, column in repeating]


def _as_floats(cells: Iterable[str]) -> np.ndarray:
    plain = (re.fullmatch(r"-?\d{1,20}([.,]\d+)?(e[+-]\d\d)?", cell, re.ASCII) for cell in cells)
    return np.array([float(found[0].replace(",", ".")) if found else np.nan for found in plain])


def _numbers_are_names(row: Row, below: Layout, path: Path) -> bool:
    """Tell whether a row of numbers is a header of years, wavelengths or the like."""
    line, cells = row
    positions = [k for k, cell in enumerate(cells) if shape_of(cell) == NUMERAL]
    numbers = _as_floats(cells[k] for k in positions)
    steps = np.diff(numbers)
    if not positions or not ((steps > 0).all() or (steps < 0).all()) or not below.sample:
        return False
    if len(positions) > 2 and [cells[k] for k in positions] == [*map(str, range(len(positions)))]:
        return True  # pandas numbers the columns that have no name
    body = np.array([_as_floats(below.column(k)) for k in positions]).T
    if not len(body):
        return False
    others = np.diff(body) * np.sign(steps[:1])
    low = np.fmin.reduce(body)
    high = np.fmax.reduce(body)
    outside = (numbers < 2 * low - high) | (numbers > 2 * high - low)
    enough = len(body) >= _LEAST_RANGE_ROWS
    only_ordered = enough and len(positions) >= 5 and not (others > 0).all(axis=1).any()
    even = len(positions) >= 3 and np.allclose(steps, steps[0])
    only_even = even and not np.isclose(others, others[:, :1]).all(axis=1).any()
    are_years = all(re.fullmatch(r"(18|19|20)\d\d", cells[k]) for k in positions)
    clues = [
        any(_unlike_text(cells, below)),
        enough and outside.mean() > 0.5,
        are_years and (outside.all() or only_even),
        only_ordered,
        only_ordered and len(positions) >= 10,
        only_even,
    ]
    if sum(clues) == 1 and only_ordered and len(body) > SAMPLE_ROWS / 2:
        raise DataError(
            f"{path}, line {line}: these ordered numbers could be the columns' names or a row of "
            f"data. Set dataset.header={line} for names, or dataset.header=false for data."
        )
    return sum(clues) >= 2


def _is_header(row: Row, rest: list[Row], profile: Layout, request: Request, path: Path) -> bool:
    cells = row[1]
    words, figures = profile.count_words_and_figures(cells)
    if _count_known(cells, request) or (words and words >= figures):
        return True
    if len(cells) != profile.width:
        return False
    if not rest:  # a single row: one sample to predict, or a header without data
        return request.width is None and all(shape_of(cell) == WORD for cell in cells)
    if request.width is not None and not request.columns and not request.source.has_header:
        return False  # like the training file, whatever rare values its first row has
    below = replace(profile, sample=[other for other in profile.sample if other[0] > row[0]])
    for k, cell in enumerate(cells):
        if cell.lower() in LABEL_NAMES and cell not in below.column(k) and not figures:
            return True
    if figures:
        return _numbers_are_names(row, below, path)
    unlike = _unlike_text(cells, below)
    return 2 * sum(unlike) > len(unlike) and not {NUMERAL, FIGURE} & set(below.shapes)


def _looks_like_units(cells: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > count_filled(cells)


def _header_lines(rows: list[Row], profile: Layout, request: Request, path: Path) -> list[int]:
    """Return the line of the header, after the lines above it that its names may need."""
    candidates: list[Row] = []
    for k, (line, cells) in enumerate(rows):
        words, figures = profile.count_words_and_figures(cells)
        has_figures = figures > words or not {NUMERAL, FIGURE} & set(profile.shapes)
        fuller = [
            other
            for _, other in rows[k + 1 : k + 1 + _LOOKAHEAD]
            if count_filled(other) > count_filled(cells)
        ]
        could_be_data = has_figures and len(cells) == profile.width
        if candidates and could_be_data and not fuller:
            break
        if _is_header((line, cells), rows[k + 1 :], profile, request, path):
            candidates.append((line, cells))
        elif could_be_data and (not fuller or k >= 2 * _LOOKAHEAD):
            break
    if not candidates:
        return []

    def merit(row: Row) -> tuple[int, bool, int, int]:
        cells = row[1]
        is_units = _looks_like_units(cells) and row is not candidates[0]
        return _count_known(cells, request), not is_units, count_filled(cells), len(set(cells))

    line, names = max(candidates, key=merit)
    if not _count_known(names, request) and _is_title(names, profile.width):
        return []
    return [above for above, _ in rows if above <= line]


def _is_title(cells: list[str], width: int) -> bool:
    sparse = len(cells) != width or (count_filled(cells) == 1 < width and bool(cells[0]))
    few = count_filled(cells) <= max(1, width // 2)
    return sparse and few and not any(shape_of(cell) == NUMERAL for cell in cells)


def _joined_names(rows: list[Row], all_of_them: bool) -> tuple[list[str], list[int]]:
    """Return the last row's names, and the lines used. Names that repeat get the text above."""
    lowest = [clean_text(cell) for cell in rows[-1][1]]
    counts = Counter(filter(None, lowest))
    extended = [k for k, name in enumerate(lowest) if all_of_them or counts[name] > 1]
    names = list(lowest)
    used = [rows[-1][0]]
    for line, cells in reversed(rows[:-1]):
        are_distinct = len({names[k] for k in extended}) == len(extended)
        if not all_of_them and are_distinct and all(names[k] != lowest[k] for k in extended):
            break
        if not all_of_them and count_filled(cells) < 2:
            continue  # a title, and no row of groups
        group = ""
        seen: set[str] = set()
        for k, (name, above) in enumerate(itertools.zip_longest(names, cells[: len(names)])):
            # A group's name spans the columns to its right, until a name below it comes again.
            if above or (name and name in seen):
                group = clean_text(above or "")
                seen = set()
            seen.add(name)
            if k in extended and (name or above):
                names[k] = f"{group} {name}".strip()
        used.append(line)
    return names, used


def _fitted(names: list[str], line: int, data: Layout, path: Path) -> list[str]:
    """Return one name for each column of the data."""
    names = list(names)
    while len(names) > data.width and not names[-1]:
        names.pop()
    if len(names) < data.width and not any(any(cells[len(names) :]) for _, cells in data.sample):
        names += [""] * (data.width - len(names))
    if len(names) == data.width - 1 and len(set(data.column(0))) == len(data.column(0)):
        names.insert(0, "")  # R's write.table gives the row names no name
    if len(names) != data.width:
        raise DataError(
            f"{path}, line {line}: the header has {len(names)} names, but the rows have "
            f"{data.width} values. Give each column one name, or set dataset.header or "
            "dataset.delimiter."
        )
    return names


def _uncommented(row: Row, width: int, alone: bool) -> Row | None:
    """Return the last comment as names, if it has one for each column, as numpy.savetxt's does."""
    line, cells = row
    if cells[0] in ("#", "%") and len(cells) == width + 1:
        return line, cells[1:]
    is_marker = cells[0] in ("#", "%") and not alone  # on its own, "#" can name a column
    return (
        row if len(cells) == width and count_filled(cells) > width / 2 and not is_marker else None
    )


def _named_lines(header: Any, rows: list[Row], path: Path) -> list[int]:
    """Return the lines that the option ``header`` stands for."""
    if isinstance(header, bool) or header in (0, "none"):
        return [rows[0][0]] if header is True else []
    lines = list(header) if isinstance(header, list | tuple) else [header]
    filled = [line for line, _ in rows]
    if not lines or any(line not in filled for line in lines):
        raise DataError(
            f"dataset.header={header} is not a line of {path} with anything in it. Give the "
            "number of the header's line, counted from 1; a list of them; or false for none."
        )
    return sorted(lines)


def locate(all_rows: Iterable[Row], delimiter: str, path: Path, request: Request) -> Layout:
    """Find the header and the first row of data, given the rows that are not empty."""
    comments: list[Row] = []
    rows: list[Row] = []
    given = request.header
    named = [k for k in (given if isinstance(given, list | tuple) else [given]) if type(k) is int]
    for row in all_rows:
        is_comment = not rows and COMMENT.match(row[1][0])
        (comments if is_comment else rows).append(row)
        if len(rows) >= SAMPLE_ROWS and rows[-SAMPLE_ROWS][0] > max(named, default=0):
            break
    if not rows:  # as when every row starts with a "#"
        rows = comments[:SAMPLE_ROWS]
        comments = []
    if not rows:
        raise DataError(f"{path} has no rows of data. Each sample needs a line of values.")
    # A test file shares the training file's options, but need not have its title.
    known = [line for line, cells in rows if request.columns and _count_known(cells, request)]
    if known and len(named) == 1 and named[0] not in known:
        given = None
    lines = None if given is None else _named_lines(given, comments + rows, path)
    body = [row for row in rows if row[0] > max(lines or [0])]
    width = usual_width(body)
    last_comment = _uncommented(comments[-1], width, len(comments) == 1) if comments else None
    skipped = {line: "comment" for line, _ in comments}
    if lines is None:
        lines = _header_lines(rows, _profile(body, delimiter, width), request, path)
        if last_comment and (not lines or _count_known(last_comment[1], request)):
            lines = [last_comment[0]]
    by_line = dict(comments + rows + ([last_comment] if last_comment else []))

    start = max(lines, default=0)
    if not lines:
        titles = itertools.takewhile(lambda row: _is_title(row[1], width), rows)
        start = max((line for line, _ in titles), default=0)
    skipped |= {line: "title" for line, _ in rows if line <= start}
    body = [row for row in rows if row[0] > start]
    profile = _profile(body, delimiter, width)
    while lines and len(body) > 1 and _holds_units(body[0][1], profile, request):
        skipped[body.pop(0)[0]] = "units"
    if not body:
        raise DataError(f"{path} has no rows of data. Each sample needs a line of values.")
    layout = Layout(delimiter, None, body, width, skipped)
    if not lines:
        return layout
    names, used = _joined_names([(line, by_line[line]) for line in lines], given is not None)
    for line in used:
        del skipped[line]
    return replace(layout, header=_fitted(names, lines[-1], layout, path), header_line=lines[-1])


def _holds_units(cells: list[str], below: Layout, request: Request) -> bool:
    """Tell whether a row such as "cm,cm,g" stands between the header and columns of numbers."""
    words, figures = below.count_words_and_figures(cells)
    if not words or figures or len(cells) != below.width:
        return False
    # In a file to predict, a row of slips must not be lost.
    may_be_lost = request.width is None or request.labelled or words == count_filled(cells)
    return _looks_like_units(cells) or (words > 1 and may_be_lost)
