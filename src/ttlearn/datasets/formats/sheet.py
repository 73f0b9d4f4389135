"""What the reader of every table format returns: columns of cells, and where they came from."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError
from ttlearn.tables.cells import Cells, column_title
from ttlearn.tables.text import is_gap

SAMPLE_ROWS = 100

Row = tuple[int, list[str]]  # its first line's number, and its cells

# How far a cell is from a number, at a glance. A figure starts like one: "4 kg", "2024-01-31".
GAP, NUMERAL, FIGURE, WORD = range(4)
_NUMERAL = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,]*([eE][+-]?\d+)?", re.ASCII)
_FIGURE = re.compile(r"\W*\d|[A-Z][a-z]{2,8}[ -]\d[\d, :]{3,}$")


@lru_cache(4096)
def shape_of(cell: str) -> int:
    """Return GAP, NUMERAL, FIGURE or WORD. This only serves to find headers and footers."""
    if is_gap(cell):
        return GAP
    if _NUMERAL.fullmatch(cell):
        return NUMERAL
    return FIGURE if _FIGURE.match(cell) else WORD


def count_filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


@dataclass(frozen=True)
class Layout:
    """The top of a table: its names, its first rows of data as text, and the lines passed over.

    The delimiter is "" for a format that declares its columns, and so has no titles or notes.
    """

    delimiter: str
    header: list[str] | None
    sample: list[Row]
    width: int
    skipped: dict[int, str] = field(default_factory=dict)  # why, by line
    header_line: int | None = None

    @cached_property
    def _columns(self) -> list[tuple[str, ...]]:
        rows = [cells for _, cells in self.sample if len(cells) == self.width]
        return list(zip(*rows, strict=True)) or [()] * self.width

    @cached_property
    def shapes(self) -> list[int]:
        """The usual shape of each column's cells."""
        filled = (sorted(filter(None, map(shape_of, column))) for column in self._columns)
        return [shapes[(len(shapes) - 1) // 2] if shapes else GAP for shapes in filled]

    def column(self, index: int) -> list[str]:
        return list(self._columns[index])

    def name(self, index: int) -> str | int:
        return self.header[index] if self.header else index

    def describe(self, index: int) -> str:
        return column_title(self.name(index) or index)

    def count_words_and_figures(self, cells: list[str]) -> tuple[int, int]:
        """Of a row's cells in the columns of numbers or dates, count the misfits and the others."""
        misfits = [
            shape_of(cell) > shape
            for cell, shape in zip(cells, self.shapes, strict=False)
            if shape in (NUMERAL, FIGURE) and shape_of(cell) != GAP
        ]
        return sum(misfits), len(misfits) - sum(misfits)


@dataclass(frozen=True)
class Sheet:
    """The rows below a table's header, with their types as the format has them.

    A row of delimited text that has too few or too many cells is blank in ``columns``, and kept
    by its line in ``ragged``.
    """

    layout: Layout
    columns: list[Cells]
    lines: np.ndarray
    ragged: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def of_typed(cls, names: list[str], columns: list[pd.Series], lines: np.ndarray) -> "Sheet":
        """Wrap the columns of a format that declares their names."""
        sheet = cls(Layout("", names, [], len(names)), [Cells(c, lines) for c in columns], lines)
        sample = sheet.rows(np.arange(min(SAMPLE_ROWS, len(lines))))
        return replace(sheet, layout=replace(sheet.layout, sample=sample))

    def take(self, rows: np.ndarray) -> "Sheet":
        columns = [cells.take(rows) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def rows(self, indices: np.ndarray) -> list[Row]:
        """Return a few rows as text."""
        if not len(indices):
            return []
        texts = zip(*(cells.texts_at(indices) for cells in self.columns), strict=True)
        lines = self.lines[indices].tolist()
        return [(k, self.ragged.get(k, list(row))) for k, row in zip(lines, texts, strict=True)]


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one of our errors."""
    try:
        yield
    except (DataError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust library's panic is no Exception
        # Unlike str, this survives liac-arff, which takes the faulty text for a format string.
        cause = " ".join(traceback.format_exception_only(error)[0].partition(": ")[2].split())[:200]
        raise DataError(
            f"{path} is damaged, or is not {kind} ({cause}). Save it again, or save it as CSV."
        ) from error
