"""A table that gives pictures their labels by file name."""

import itertools
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats import find_format
from ttlearn.datasets.formats.delimited.parse import read_delimited
from ttlearn.datasets.formats.sheet import Row, Sheet
from ttlearn.datasets.labels import class_labels, from_marks, marks_of
from ttlearn.datasets.picture_sets.folders import SUFFIXES, common_folder, split_named
from ttlearn.datasets.table import read_targets
from ttlearn.tables import Column
from ttlearn.tables.cells import Cells
from ttlearn.tables.schema import with_decimal_marks

log = logging.getLogger(__name__)

# Titles, from the most to the least telling. A bare "id" may as well number the table's rows.
NAME_TITLES = "file|image|img|path|pic|photo", "name|sample", r"id\b"
LABEL_TITLES = "labels?|class|category|target", "y"
MOST_SPLIT_WORDS = 8
SAMPLED_ROWS = 2000  # that the column of names is found by

Key = tuple[str, ...]


def _parts(path: str) -> list[str]:
    """Return a path's parts as any system would match them."""
    text = unicodedata.normalize("NFC", path).casefold().replace("\\", "/")
    return [part for part in text.split("/") if part not in ("", ".")]


def _stem(name: str) -> str:
    """Return a name without a picture's suffix. A spreadsheet makes 007 into 7."""
    stem, dot, suffix = name.rpartition(".")
    stem = stem if dot + suffix in SUFFIXES else name
    return str(int(stem)) if stem.isascii() and stem.isdigit() else stem


def _keys(parts: Sequence[str]) -> Iterator[Key]:
    """Yield the ways to name a file, from the most to the least telling."""
    for start in range(len(parts)):
        yield *parts[start:-1], parts[-1], "whole"
        yield *parts[start:-1], _stem(parts[-1]), "stem"


class Names:
    """The pictures of one split, by every name that a table may have for them."""

    def __init__(self, files: Sequence[Path], split: str | None) -> None:
        self.files = files
        self.split = split  # that their folder's name stands for
        self.by_key: dict[Key, list[int]] = defaultdict(list)
        start = max(0, len(common_folder(files).parts) - 3)
        for k, file in enumerate(files):
            for key in _keys(_parts(PurePosixPath(*file.parts[start:]).as_posix())):
                self.by_key[key].append(k)

    def named_by(self, cell: str) -> list[int]:
        """Return the pictures that a cell fits best."""
        parts = _parts(cell)
        splits = {split_named(folder) for folder in parts[:-1]} - {None}
        if self.split and splits and self.split not in splits:  # train/1.png is not test/1.png
            return []
        return next((self.by_key[key] for key in _keys(parts) if key in self.by_key), [])


@dataclass(frozen=True)
class Match:
    """A table's rows of data, and the picture that each names, or -1."""

    path: Path
    header: list[str] | None
    rows: list[Row]
    name_column: int
    pictures: np.ndarray
    delimiter: str

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    @property
    def width(self) -> int:
        return max(len(cells) for _, cells in self.rows)


def _read_sheet(path: Path, request: Request) -> Sheet:
    plain = Request(False, encoding=request.encoding, sheet=request.sheet, header=False)
    kind = find_format(path)
    if kind is None:
        return read_delimited(path, replace(plain, delimiter=request.delimiter))
    sheet = kind.read(path, plain, "train")
    if not isinstance(sheet, Sheet):
        raise DataError(f"{path} has no column of file names. Give a table of names and labels.")
    return sheet


def _title_merit(title: str) -> int:
    found = (k for k, words in enumerate(NAME_TITLES) if re.search(words, title, re.IGNORECASE))
    return -next(found, len(NAME_TITLES))


def _name_column(
    path: Path, rows: Sequence[Row], header: Sequence[str], names: Names
) -> int | None:
    """Return the column that names the pictures. Where row numbers fit as well, titles decide."""
    merits = {}
    pictures = {}
    some = [cells for _, cells in rows[:: -(-len(rows) // SAMPLED_ROWS)]]
    for index in range(max(map(len, some))):
        column = [cells[index] if index < len(cells) else "" for cells in some]
        pictures[index] = [names.named_by(cell)[:1] for cell in column]
        named = {k for found in pictures[index] for k in found}
        has_suffix = any(Path(cell).suffix.lower() in SUFFIXES for cell in column)
        if named and (2 * len(set(column)) > len(column) or has_suffix):  # unlike one of classes
            title = header[index] if index < len(header) else ""
            merits[index] = has_suffix, _title_merit(title), len(named)
    if not merits:
        return None
    best = max(merits, key=merits.__getitem__)
    for other, merit in merits.items():
        is_rival = merit[:2] == merits[best][:2] and merit[2] >= 0.9 * merits[best][2]
        if is_rival and pictures[other] != pictures[best]:
            raise DataError(
                f"The columns {best} and {other} of {path} could both name the pictures. Give the "
                "right one the title 'file', or give its names their extension."
            )
    return best


def _is_header(cells: Sequence[str], index: int, first_name: str) -> bool:
    """Tell a header from the row of a picture that is missing."""
    cell = cells[index] if index < len(cells) else ""
    has_digit, others_have = (bool(re.search(r"\d", text)) for text in (cell, first_name))
    is_like_a_name = Path(cell).suffix.lower() in SUFFIXES or (has_digit and others_have)
    return sum(map(bool, cells)) > 1 and not is_like_a_name


def match_table(path: Path, names: Names, request: Request) -> Match | None:
    """Return the table's rows with their pictures, or None if no column names any."""
    sheet = _read_sheet(path, request)
    rows = [row for row in sheet.rows(np.arange(len(sheet.lines))) if any(row[1])]
    header = sheet.layout.header
    index = _name_column(path, rows, header or rows[0][1], names) if rows else None
    if index is None:
        return None
    cells = [row[index] if index < len(row) else "" for _, row in rows]
    found = [names.named_by(cell) for cell in cells]
    for (line, _), cell, pictures in zip(rows, cells, found, strict=True):
        if len(pictures) > 1:
            raise DataError(
                f"{path}, line {line}: {cell!r} could be {names.files[pictures[0]]} or "
                f"{names.files[pictures[1]]}. Give each name with its folder and its extension."
            )
    first = next(k for k, pictures in enumerate(found) if pictures)
    headers = [k for k in range(first) if _is_header(rows[k][1], index, cells[first])]
    start = 0
    if headers and header is None:
        header = rows[headers[-1]][1]
        start = headers[-1] + 1
    partners = np.array([pictures[0] if pictures else -1 for pictures in found[start:]])
    return Match(path, header, rows[start:], index, partners, sheet.layout.delimiter)


def split_column(match: Match) -> int | None:
    """Return the column that puts each row in a split, if there is one."""
    for index in range(match.width):
        cells = match.column(index)
        words = {cell.casefold() for cell in cells}
        splits = set(map(split_named, set(cells))) if len(words) <= MOST_SPLIT_WORDS else set()
        if index == match.name_column or "train" not in splits or len(splits - {None}) < 2:
            continue
        is_stray = [split_named(cell) is None for cell in cells] & (match.pictures >= 0)
        if not is_stray.any():
            return index
        if is_stray.mean() < 0.5:
            row = int(is_stray.argmax())
            raise DataError(
                f"{match.path}, line {match.rows[row][0]}: {cells[row]!r} is no split, in a column "
                "that names the others' splits. Write train, validation or test there."
            )
    return None


def read_groups(match: Match, request: Request) -> np.ndarray | None:
    """Return each row's group, if ``dataset.groups`` names a column."""
    if not isinstance(request.groups, str):
        return None
    [index] = _asked_columns(match, request.groups, "groups")
    groups = np.array(match.column(index))
    if (is_missing := (groups == "") & (match.pictures >= 0)).any():
        line = match.rows[is_missing.argmax()][0]
        raise DataError(f"{match.path}, line {line}: the group is missing. Give each row one.")
    return groups


def _asked_columns(
    match: Match, label: str | int | list[str | int], key: str = "label"
) -> list[int]:
    titles = [title.casefold() for title in match.header or ()]
    columns = []
    for name in label if isinstance(label, list) else [label]:
        if str(name).casefold() in titles:
            columns.append(titles.index(str(name).casefold()))
        elif isinstance(name, int) and -match.width <= name < match.width:
            columns.append(name % match.width)
        else:
            known = match.header or f"the positions 0 to {match.width - 1}"
            raise DataError(
                f"{match.path} has no column {name!r}. Set dataset.{key} to one of {known}."
            )
    return columns


def _divide_alike(match: Match, first: int, second: int) -> bool:
    """Tell whether two columns are the same classes under other names."""
    pairs = set(zip(match.column(first), match.column(second), strict=True))
    return len(pairs) == len(set(match.column(first))) == len(set(match.column(second)))


def _label_columns(match: Match, request: Request) -> list[int]:
    """Return the column of the labels; or several, of targets or of zeros and ones."""
    if request.label is not None:
        return _asked_columns(match, request.label)
    left_out = match.name_column, split_column(match)
    others = [k for k in range(match.width) if k not in left_out and any(match.column(k))]
    if not match.header:
        return ([k for k in others if k > match.name_column] or others)[:1]
    others = [k for k in others if k < len(match.header) and match.header[k]]  # not an index
    others = [k for k in others if match.header[k].casefold() != str(request.groups).casefold()]
    if len(others) < 2:
        return others
    # Beside an x, a y is a coordinate. Of "label" and "label_name", the plain title comes first.
    has_x = any(match.header[k].casefold() == "x" for k in others)
    for words, ending in itertools.product(LABEL_TITLES[: 2 - has_x], ("", "[ _-]?(id|name)")):
        titled = [k for k in others if re.fullmatch(f"({words}){ending}", match.header[k], re.I)]
        if titled and all(_divide_alike(match, titled[0], k) for k in titled[1:]):
            return titled[:1]
        if titled:
            break
    if not request.regression and all(
        set(match.column(k)) <= {"0", "1", "0.0", "1.0"} for k in others
    ):
        return others
    raise DataError(
        f"{match.path} has several columns that could hold the labels: "
        f"{[match.header[k] for k in others]}. Name one with dataset.label."
    )


def label_titles(match: Match, request: Request) -> list[str]:
    return [
        match.header[k] if match.header else f"column {k}" for k in _label_columns(match, request)
    ]


def read_labels(match: Match, request: Request) -> tuple[np.ndarray, np.ndarray, str] | None:
    """Return each row's label or targets, a mask of the rows with none, and where they stand."""

    def report(text: str) -> None:
        log.warning("Warning: %s: %s", match.path, text)

    columns = _label_columns(match, request)
    if not columns:
        return None
    titles = label_titles(match, request)
    origin = f"{', '.join(titles)} of {match.path.name}"
    lines = np.array([line for line, _ in match.rows])
    table = [Cells(pd.Series(match.column(k), dtype="string"), lines, True) for k in columns]
    if request.regression:
        usual = request.decimal or ("," if match.delimiter == ";" else ".")
        schema = with_decimal_marks([Column(t, "number") for t in titles], table, report, usual)
        pairs = zip(schema, table, strict=True)
        y = np.column_stack([read_targets(*pair, match.path, report) for pair in pairs])
        return y[:, 0] if len(columns) == 1 else y, np.isnan(y).any(axis=1), origin
    if len(columns) > 1:
        return from_marks(marks_of(table, match.path), titles), np.zeros(len(lines), bool), origin
    if any(cell.startswith("[") and cell.endswith("]") for cell in match.column(columns[0])):
        raise DataError(
            f"{titles[0]} of {match.path} holds lists. For several labels, give each a column of "
            "zeros and ones."
        )
    return *class_labels(table[0], titles[0], True, report), origin
