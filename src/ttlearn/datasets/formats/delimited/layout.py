"""How a delimited file is laid out, judged from its first rows."""

import csv
import io
import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ttlearn.datasets.dataset import DataError
from ttlearn.tables.cells import clean_text, is_gap
from ttlearn.tables.reader import name_key

log = logging.getLogger(__name__)

SAMPLE_ROWS = 100
# Commas come last: in a file with another delimiter they may be decimal marks.
DELIMITERS = "\t;|,"
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
NUMBER_START = re.compile(r"\W*\d")
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "inf", "-inf"}
BYTES = frozenset(map(str, range(256)))
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
LABEL_NAMES = ("label", "labels", "class", "target", "y", "category")

Row = tuple[int, list[str]]  # its first line's number, and its cells


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str] | None
    sample: list[Row]  # the first rows of data
    width: int

    @cached_property
    def _columns(self) -> list[tuple[str, ...]]:
        return list(
            zip(*(cells for _, cells in self.sample if len(cells) == self.width), strict=True)
        )

    def column(self, index: int) -> list[str]:
        return list(self._columns[index]) if self._columns else []

    def holds_bytes(self, index: int) -> bool:
        """Whole numbers from 0 to 255, as far as the first rows tell."""
        return BYTES.issuperset(self.column(index))

    def is_text(self, index: int) -> bool:
        if self.holds_bytes(index):  # spares a pixel table many matches
            return False
        cells = [cell for cell in self.column(index) if cell.lower() not in MISSING]
        return 2 * sum(not NUMBER.fullmatch(cell) for cell in cells) > len(cells)

    def is_words(self, index: int) -> bool:
        """Text, and not numbers with a unit or a thousands separator."""
        return self.is_text(index) and not any(map(NUMBER_START.match, self.column(index)))

    def describe(self, index: int) -> str:
        name = self.header[index] if self.header else ""
        return f"column {index + 1}" + (f" ({name!r})" if name else "")

    def decimal_mark(self, commas: list[str]) -> str:
        """Given the cells of numbers that hold a comma. "1,234" is a decimal only between
        semicolons."""
        grouped = all(map(THOUSANDS.fullmatch, commas))
        return "," if commas and (self.delimiter == ";" or not grouped) else "."


def rows_of(content: bytes, delimiter: str, path: Path) -> Iterator[Row]:
    """The rows that are not empty."""
    lines, copies = itertools.tee(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""))
    reader, line, width = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1, 0
    try:
        for cells in reader:
            spanned = list(itertools.islice(copies, reader.line_num + 1 - line))
            if len(spanned) > 1 and _are_rows(spanned, delimiter, width):
                raise csv.Error(
                    f"a quote opens here, and swallows the rows to line {reader.line_num}"
                )
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                width = len(cells)
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{path}, line {line}: {error}. Look for a stray quotation mark; close or remove it."
        ) from error


def _are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines that one quoted cell joins are whole rows, and not a note's lines."""
    counts = [line.count(delimiter) for line in lines if line.strip()]
    needed = width - 1 if width > 1 else counts[0]
    whole = sum(count >= needed for count in counts)
    if needed < 1 or whole < max(2, len(counts) / 2):
        return False
    if needed > 1:
        return True
    # With two columns, a note with commas looks the same. But its quote closes at a cell's end.
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return all(count == 1 for count in counts)


def _usual_width(rows: list[Row]) -> tuple[int, int]:
    """The most common width, and how many rows have it. In a tie the later rows win."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0]


def find_delimiter(content: bytes, path: Path) -> str:
    lines = [line for line in itertools.islice(io.BytesIO(content), 30) if line.strip()]
    for delimiter in DELIMITERS:
        if 2 * sum(delimiter.encode() in line for line in lines) >= len(lines) > 0:
            rows = list(itertools.islice(rows_of(content, delimiter, path), 30))
            if rows and _usual_width(rows)[0] > 1:
                return delimiter
    return ","


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    sparse = len(cells) != width or (len(filled) == 1 < width and bool(cells[0]))
    comment = cells[0].startswith("#") and len(cells) != width + (cells[0] == "#")
    return comment or (
        sparse and len(filled) <= max(1, width // 2) and not NUMBER.fullmatch(filled[0])
    )


def _names_groups(cells: list[str], below: list[str]) -> bool:
    """Merged cells of a spreadsheet, which span the names in the row below."""
    numbers = any(map(NUMBER.fullmatch, cells + below))
    return not numbers and not all(cells[1:]) and all(below[1:])


def _is_header(cells: list[str], below: Layout) -> bool:
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    # pandas numbers the columns that have no name.
    if len(numbers) > 2 and numbers == [str(k) for k in range(len(numbers))]:
        return True
    pairs = list(enumerate(cells[: below.width]))
    numeric = [cell for k, cell in pairs if not below.is_text(k)]
    words = [c for c in numeric if c.lower() not in MISSING and not NUMBER.fullmatch(c)]
    if not below.sample:
        return len(words) > len(numbers)
    if any(cell.lower() in LABEL_NAMES and cell not in below.column(k) for k, cell in pairs):
        return True
    if any(numeric):
        return bool(words) and 2 * len(words) >= len([cell for cell in numeric if cell])
    # In a table of text alone, names are unlike their columns: they do not recur, or hold no digit.
    unlike = []
    for k, cell in pairs:
        if all(map(NUMBER_START.match, column := below.column(k))):
            unlike.append(not NUMBER_START.match(cell) and not is_gap(cell))
        elif len(set(column)) <= len(column) / 2:
            unlike.append(cell not in column and not is_gap(cell))
    return 2 * sum(unlike) > len(unlike)


def _holds_units(cells: list[str], below: Layout) -> bool:
    """Such as "cm,cm,g" between the header and columns of numbers."""
    numeric = [cell for k, cell in enumerate(cells[: below.width]) if not below.is_text(k)]
    units = [cell for cell in numeric if not is_gap(cell)]
    return 2 * len(units) > max(2, len(numeric)) and not any(map(NUMBER_START.match, units))


def _starts_with_header(rows: list[Row], layout: Layout, names: Sequence[str]) -> bool:
    known = {name_key(name) for name in names if name}
    if 2 * len(known & {name_key(cell) for cell in rows[0][1]}) > len(known):
        return True
    if names and len(rows) == 1:  # one sample to predict
        return False
    return _is_header(rows[0][1], replace(layout, sample=rows[1:]))


def find_layout(
    content: bytes,
    delimiter: str,
    path: Path,
    has_header: bool | None = None,
    names: Sequence[str] = (),
) -> Layout:
    """``names`` are the training data's columns, which give a header away; [""] if it had none."""
    rows = list(itertools.islice(rows_of(content, delimiter, path), SAMPLE_ROWS))
    width = _usual_width(rows)[0] if rows else 0
    bare = Layout(delimiter, None, [], width)
    untitled = has_header or (names and len(rows) == 1)
    titles = [] if untitled else list(itertools.takewhile(lambda r: _is_title(r[1], width), rows))
    rows = rows[len(titles) :]
    grouped = not has_header and len(rows) > 2 and _names_groups(rows[0][1], rows[1][1])
    if grouped and _starts_with_header(rows[1:], bare, names):
        rows = rows[1:]
    header = None
    if rows and (has_header or _starts_with_header(rows, bare, names)):
        (line, cells), *rows = rows
        if cells[0] == "#" and len(cells) == width + 1:  # as numpy.savetxt writes it
            cells = cells[1:]
        header = [clean_text(cell) for cell in cells]
        while len(header) > width and not header[-1]:
            header.pop()
        if len(header) < width and not any(any(row[len(header) :]) for _, row in rows):
            header += [""] * (width - len(header))
        if len(header) != width:
            raise DataError(
                f"{path}, line {line}: the header has {len(header)} names, but the rows have "
                f"{width} values. Give each column one name."
            )
        if len(rows) > 3 and _holds_units(rows[0][1], replace(bare, sample=rows[1:])):
            log.warning("Leaving out line %d of %s: it holds units, not numbers.", rows[0][0], path)
            rows = rows[1:]
    elif any(NUMBER.fullmatch(cell) for _, cells in titles for cell in cells):
        rows = titles + rows  # with no header below it, this may be a broken row of data
    if not rows:
        raise DataError(f"{path} has no rows of data. Each sample needs a line of values.")
    return Layout(delimiter, header, rows, width)
