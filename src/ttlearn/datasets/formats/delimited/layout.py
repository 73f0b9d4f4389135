"""The dialect of delimited text: what separates its cells, and where its rows begin."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.header import COMMENT, locate, usual_width
from ttlearn.datasets.formats.sheet import NUMERAL, SAMPLE_ROWS, Layout, Row, shape_of

# In a tie the earlier one wins. Commas come last, as they may be decimal marks.
DELIMITERS = "\t;|,"


def records_of(content: bytes, delimiter: str, path: Path) -> Iterator[Row]:
    """Yield every row, empty ones too. A quoted cell may span several lines."""
    lines, copies = itertools.tee(io.TextIOWrapper(io.BytesIO(content), "utf-8", newline=""))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    width = 0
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


def rows_of(content: bytes, delimiter: str, path: Path) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    return (row for row in records_of(content, delimiter, path) if any(row[1]))


def _are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Tell whether the lines that one quoted cell joins are whole rows, and not a note's lines."""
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


def first_lines(content: bytes) -> list[bytes]:
    """Return the first lines that are neither empty nor comments."""
    lines = (line for line in io.BytesIO(content) if line.strip())
    plain = (line for line in lines if not COMMENT.match(line[:2].decode(errors="replace") + " "))
    return list(itertools.islice(plain, SAMPLE_ROWS))


def _merit(lines: list[bytes], delimiter: str) -> tuple[int, float]:
    """Score a delimiter by how many neighbouring lines it splits into the usual number of cells.

    A tie goes to the delimiter that leaves the fewest others inside cells of text.
    """
    # Each line is split alone, so that a stray quote cannot hide those after it.
    texts = (line[:100_000].decode(errors="replace") for line in lines)
    rows = [next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) for text in texts]
    width = usual_width(list(enumerate(rows)))
    if width < 2 or 3 * sum(len(row) > 1 for row in rows) < len(rows):
        return 0, 0.0
    pairs = sum(len(one) == len(other) == width for one, other in itertools.pairwise(rows))
    cells = [cell.strip() for row in rows for cell in row[:50]]
    unsplit = sum(bool(re.search("[\t;|,]", c)) and shape_of(c) != NUMERAL for c in cells)
    return 1 + pairs, -unsplit / len(cells)


def find_delimiter(content: bytes, path: Path) -> str:
    lines = first_lines(content)
    present = [mark for mark in DELIMITERS if any(mark.encode() in line for line in lines)]
    merits = {mark: _merit(lines, mark) for mark in present}
    best = max(merits, key=merits.__getitem__, default=",")
    return best if merits and merits[best][0] else ","


def find_layout(
    content: bytes, delimiter: str, path: Path, request: Request | None = None
) -> Layout:
    return locate(rows_of(content, delimiter, path), delimiter, path, request or Request())
