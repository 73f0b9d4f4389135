"""How a delimited file is laid out, judged from its first rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.labels import clean_text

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

    def decimal_marks(self, columns: list[int]) -> str:
        """Those to try, in order. "1,234" is a decimal only between semicolons."""
        commas = [cell for k in columns for cell in self.column(k) if "," in cell]
        grouped = all(map(THOUSANDS.fullmatch, commas))
        return (
            ",." if commas and (self.delimiter == ";" or not grouped) else "." if commas else ".,"
        )


def rows_of(content: bytes, delimiter: str, path: Path) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{path}, line {line}: {error}. Look for a stray quotation mark."
        ) from error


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
    comment = cells[0].startswith("#") and len(cells) != width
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
    numeric = [cell for k, cell in enumerate(cells[: below.width]) if not below.is_text(k)]
    words = [c for c in numeric if c.lower() not in MISSING and not NUMBER.fullmatch(c)]
    if not below.sample:
        return len(words) > len(numbers)
    named = any(cell.lower() in LABEL_NAMES for cell in cells)
    return named or (bool(words) and 2 * len(words) >= len([cell for cell in numeric if cell]))


def find_layout(content: bytes, delimiter: str, path: Path) -> Layout:
    rows = list(itertools.islice(rows_of(content, delimiter, path), SAMPLE_ROWS))
    width = _usual_width(rows)[0] if rows else 0
    titles = list(itertools.takewhile(lambda row: _is_title(row[1], width), rows))
    rows = rows[len(titles) :]
    if len(rows) > 2 and _names_groups(rows[0][1], rows[1][1]):
        rows = rows[1:]
    header = None
    if rows and _is_header(rows[0][1], Layout(delimiter, None, rows[1:], width)):
        (line, cells), *rows = rows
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
    elif any(NUMBER.fullmatch(cell) for _, cells in titles for cell in cells):
        rows = titles + rows  # with no header below it, this may be a broken row of data
    if not rows:
        raise DataError(f"{path} has no rows of data. Each sample needs a line of numbers.")
    return Layout(delimiter, header, rows, width)
