"""The cells of one column, sorted into what their source says they are: numbers, times or text."""

import contextlib
import datetime
import functools
import sys
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow
from pandas.api import types
from pyarrow import compute

from ttlearn.tables import dates, numbers
from ttlearn.tables.text import GAPS, clean_text, flags, map_non_ascii

Report = Callable[[str], None]  # receives each warning about the data

_SAMPLE_CELLS = 1000
_INFERRED_NUMBERS = "floating", "integer", "mixed-integer-float", "decimal"


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """Before Python 3.12, one lock serves all instances, so threads would take turns."""

        def __init__(self, func: Callable[..., Any]) -> None:
            super().__init__(func)
            self.lock = contextlib.nullcontext()


def column_title(name: str | int) -> str:
    """Name a column as every message does: by its name, or by the position that options take."""
    return f"column {name!r}" if isinstance(name, str) else f"column at position {name}"


def spell(cell: Any) -> str:
    """Return a cell as text. A whole number has one spelling, whether it came as 1 or as 1.0."""
    if isinstance(cell, bytes):
        return clean_text(cell.decode(errors="replace"))
    if isinstance(cell, str | bool | np.bool_ | Integral):
        return clean_text(str(cell))
    if isinstance(cell, Real | Decimal):
        number = float(cell)
        return str(int(number) if number.is_integer() else number)
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    return "" if cell is None or cell is pd.NA or cell is pd.NaT else str(cell)


def _with_plain_dtype(values: pd.Series) -> pd.Series:
    """Give Arrow-backed and object columns the NumPy dtype that their cells have, if any."""
    if isinstance(values.dtype, pd.ArrowDtype):
        array = pyarrow.array(values)
        kind = array.type
        if str(kind) == "string_view":
            return pd.Series(pd.arrays.ArrowExtensionArray(array.cast(pyarrow.large_string())))
        if not (pyarrow.types.is_string(kind) or pyarrow.types.is_large_string(kind)):
            values = pd.Series(array.to_pandas(date_as_object=False, integer_object_nulls=True))
    if types.is_complex_dtype(values):
        raise ValueError(
            "Complex data not supported. Give the real and imaginary parts a column each."
        )
    if values.dtype == object and types.infer_dtype(values) == "timedelta":
        return pd.to_timedelta(values)
    return values


class Cells:
    """A column's cells. Each way of reading them is computed once, for all rows together.

    Parameters
    ----------
    values : the cells, of any dtype
    lines : the line of a file that each came from, for messages
    untyped : whether they come from delimited text, in which a number is text too
    """

    def __init__(
        self, values: pd.Series, lines: np.ndarray | None = None, untyped: bool = False
    ) -> None:
        self.values = _with_plain_dtype(values)
        self.lines = lines
        self.untyped = untyped
        dtype = self.values.dtype
        self.is_categorical = isinstance(dtype, pd.CategoricalDtype)
        self.is_duration = dtype.kind == "m"
        self.is_datetime = dtype.kind == "M"
        inferred = types.infer_dtype(self.values) if types.is_object_dtype(dtype) else ""
        self.is_numeric = dtype.kind in "biufm" or inferred in _INFERRED_NUMBERS
        has_text_dtype = isinstance(dtype, pd.StringDtype | pd.ArrowDtype)
        self.is_text = has_text_dtype or inferred == "string"
        # pandas' default text dtype, whose gap is NaN, is also where unparsed numbers end up.
        self.is_declared_text = has_text_dtype and dtype.na_value is pd.NA and not untyped

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_nested(self) -> bool:
        """Whether the cells are lists or records."""
        if self.values.dtype != object:
            return False
        first = self.values.dropna()[:1]
        return any(isinstance(cell, list | dict | np.ndarray) for cell in first)

    def take(self, rows: np.ndarray) -> "Cells":
        """Return some of the rows, with what has been computed for them so far."""
        lines = None if self.lines is None else self.lines[rows]
        taken = Cells(self.values.iloc[rows], lines, self.untyped)
        for name in {"text", "gaps", "numbers"} & vars(self).keys():
            setattr(taken, name, getattr(self, name).take(rows))
        return taken

    def texts_at(self, rows: np.ndarray) -> list[str]:
        """Return a few cells as text, without spelling all the others."""
        if self.is_text:
            return self.text.take(rows).to_pylist()
        cells = self.values.array[rows]
        return ["" if gap else spell(cell) for cell, gap in zip(cells, cells.isna(), strict=True)]

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def quote(self, rows: np.ndarray) -> str:
        """Show the first of the marked cells, and say where it is."""
        row = int(np.argmax(rows))
        return f"{spell(self.values.iloc[row])[:40]!r} in {self.place(row)}"

    @cached_property
    def _objects(self) -> tuple[np.ndarray, list[Any]]:
        """The distinct cells, followed by None for the missing ones, and each row's index."""
        try:
            codes, distinct = pd.factorize(self.values)
        except TypeError:  # cells such as lists cannot be hashed
            codes, distinct = pd.factorize(self.values.map(spell))
        return np.where(codes < 0, len(distinct), codes), [*distinct, None]

    @cached_property
    def text(self) -> pyarrow.Array:
        """Every cell as trimmed text, with "" for a missing one."""
        if not self.is_text:
            codes, distinct = self._objects
            return pyarrow.array(map(spell, distinct), pyarrow.large_string()).take(codes)
        try:
            text = pyarrow.array(self.values, pyarrow.large_string(), from_pandas=True)
        except UnicodeEncodeError:  # a lone surrogate, left by a wrong decoding
            encoded = self.values.str.encode("utf-8", "replace")
            text = pyarrow.array(encoded, pyarrow.large_string(), from_pandas=True)
        if isinstance(text, pyarrow.ChunkedArray):
            text = text.combine_chunks()
        text = text.fill_null("") if text.null_count else text
        return map_non_ascii(compute.ascii_trim_whitespace(text), clean_text)

    @cached_property
    def distinct(self) -> tuple[np.ndarray, pyarrow.Array]:
        """For each row the index of its text, and the distinct texts."""
        encoded = compute.dictionary_encode(self.text)
        return encoded.indices.to_numpy(), encoded.dictionary

    @cached_property
    def typed_numbers(self) -> np.ndarray:
        """The cells that are stored as numbers, with durations in seconds, and NaN elsewhere."""
        if self.is_duration:
            return self.values.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        if self.is_numeric:
            return self.values.to_numpy(np.float64, na_value=np.nan)
        if self.is_text or self.is_datetime:
            return np.full(len(self), np.nan)
        codes, distinct = self._objects
        found = [cell if isinstance(cell, Real | Decimal) else np.nan for cell in distinct]
        return np.array(found, np.float64)[codes]

    @cached_property
    def blank(self) -> np.ndarray:
        """Where a cell holds nothing at all."""
        if self.is_numeric or self.is_datetime:
            return self.values.isna().to_numpy()
        return flags(compute.equal(self.text, ""))

    @cached_property
    def gaps(self) -> np.ndarray:
        """Where a cell is blank, infinite, or a word for a missing value such as "NA"."""
        if self.is_numeric:
            return ~np.isfinite(self.typed_numbers)
        if self.is_datetime:
            return self.blank
        words = pyarrow.array(GAPS, pyarrow.large_string())
        # No gap starts with a digit, and comparing is much quicker than looking up.
        gaps = flags(compute.less(self.text, "0")) | flags(compute.greater(self.text, ":"))
        gaps[gaps] = flags(compute.is_in(compute.ascii_lower(self.text.filter(gaps)), words))
        return gaps

    @cached_property
    def numbers(self) -> numbers.Readings:
        """The cells as numbers, under either decimal mark."""
        typed = np.where(self.gaps, np.nan, self.typed_numbers)
        written = np.isnan(typed) & ~self.gaps
        if not written.any():
            return numbers.Readings(dict.fromkeys(numbers.MARKS, typed))
        text = compute.if_else(written, self.text, None)
        found = numbers.read(map_non_ascii(text, lambda cell: unicodedata.normalize("NFKC", cell)))
        for values in found.by_mark.values():
            np.copyto(values, typed, where=~written)
        return found

    @cached_property
    def dates(self) -> dates.Readings:
        """The cells as dates, with the day first and with the month first."""
        if self.is_datetime:
            return dates.of_timestamps(self.values)
        start = self.text[:_SAMPLE_CELLS]
        if len(start.unique()) > 0.99 * len(start):  # merging the repeats would gain nothing
            return dates.read(self.text)
        codes, distinct = self.distinct
        return dates.read(distinct).take(codes)
