"""What one column holds, judged from all its cells, and how it becomes numbers."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ttlearn.runtime.checks import DataWarning
from ttlearn.tables import dates
from ttlearn.tables.cells import certain_marks, level_name, loose_key, quantity, usual_spellings

MOSTLY = 0.9  # of the cells: the others are taken for slips
LEAST_DISTINCT = 10  # with fewer values, "3+" beside 1 and 2 is a category and no slip
LEAST_NAMES = 30


@dataclass(frozen=True)
class Column:
    """A column as it was in the training data.

    Attributes
    ----------
    name : its name, or its position
    kind : "number", "category", "date" or "unused"
    levels : of a category; "" is the gap
    spelling : of text: the decimal mark of a number, or the format of a date
    unit : what may follow a number, such as "kg"
    """

    name: str | int
    kind: str
    levels: tuple[str, ...] = ()
    spelling: str = "."
    unit: str = ""

    @property
    def categorical(self) -> list[bool]:
        """For each column that ``read`` gives, whether it holds codes."""
        if self.kind == "date":
            return [part == "weekday" for part in dates.PARTS]
        return [] if self.kind == "unused" else [self.kind == "category"]

    def read(self, cells: pd.Series) -> np.ndarray:
        """(rows, len(categorical)). A gap is NaN, or a level; a level new to it is -1."""
        if self.kind == "unused":
            return np.empty((len(cells), 0))
        if self.kind == "number" and _is_numeric(cells):
            return _finite(cells)[:, None]
        if self.kind == "date" and types.is_datetime64_any_dtype(cells):
            return dates.parts(dates.seconds(cells))
        codes, texts = _spelled(cells, self.spelling if self.kind == "number" else ".")
        if self.kind == "category":
            return self._level_codes(texts)[codes, None]
        values = self._times(texts) if self.kind == "date" else self._numbers(texts)
        self._report_unread(values, codes, texts)
        return dates.parts(values[codes]) if self.kind == "date" else values[codes, None]

    def _level_codes(self, texts: list[str]) -> np.ndarray:
        known = {level.casefold(): code for code, level in enumerate(self.levels)}
        known |= {loose_key(level): code for code, level in enumerate(self.levels)}
        codes = [known.get(loose_key(text), known.get(text.casefold(), -1)) for text in texts]
        return np.array(codes, float)

    def _numbers(self, texts: list[str]) -> np.ndarray:
        other = "," if self.spelling == "." else "."
        found = (quantity(text, self.spelling) or quantity(text, other) for text in texts)
        values = np.array([q[0] if q and q[1] in ("", self.unit) else np.nan for q in found])
        return np.where(np.isfinite(values), values, np.nan)

    def _times(self, texts: list[str]) -> np.ndarray:
        values = dates.seconds(texts, self.spelling)
        unread = [k for k in np.flatnonzero(np.isnan(values)) if texts[k]]
        others = dates.fitting_formats([texts[k] for k in unread], MOSTLY)
        if len(others) == 1:
            values[unread] = dates.seconds([texts[k] for k in unread], others[0])
        return values

    def _report_unread(self, values: np.ndarray, codes: np.ndarray, texts: list[str]) -> None:
        filled = np.array([bool(text) for text in texts])[codes]
        unread = np.flatnonzero(np.isnan(values)[codes] & filled)
        if not len(unread):
            return
        fault = (
            f"Column {self.name!r} holds {self.kind}s, but {len(unread):,} of its cells do not, "
            f"such as {texts[codes[unread[0]]][:40]!r} in row {unread[0] + 1} of the data."
        )
        if 2 * len(unread) > filled.sum() and len(unread) > 1:
            raise ValueError(f"{fault} Check that the columns are those of the training data.")
        warnings.warn(f"{fault} They count as gaps.", DataWarning, stacklevel=2)


def _is_numeric(cells: pd.Series) -> bool:
    if types.is_complex_dtype(cells):
        raise ValueError(
            "Complex data not supported. Give the real and imaginary parts a column each."
        )
    if cells.dtype == object:
        return types.infer_dtype(cells) in ("floating", "integer", "mixed-integer-float", "decimal")
    return types.is_numeric_dtype(cells) or types.is_timedelta64_dtype(cells)


def _finite(cells: pd.Series) -> np.ndarray:
    if types.is_timedelta64_dtype(cells):
        cells = cells.dt.total_seconds()
    values = cells.to_numpy(np.float64, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _spelled(cells: pd.Series, mark: str = ".") -> tuple[np.ndarray, list[str]]:
    """Each distinct cell as text, the gap last; and for each row, which of them it holds."""
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # cells such as lists
        codes, distinct = pd.factorize(cells.map(str))

    def spell(cell: Any) -> str:
        if mark == "," and isinstance(cell, str) and quantity(cell.strip(), mark):
            return cell.strip()  # "1.000" is no 1
        text = level_name(cell)
        return text if isinstance(cell, str) else text.replace(".", mark)

    return codes, [*map(spell, distinct), ""]


def describe(name: str | int, cells: pd.Series) -> Column:
    """Decide what a training column holds."""
    if types.is_datetime64_any_dtype(cells):
        return Column(name, "date", spelling=dates.ISO)
    if _is_numeric(cells):
        return Column(name, "number")
    codes, texts = _spelled(cells)
    counts: Counter[str] = Counter()
    for text, count in zip(
        texts, np.bincount(codes % len(texts), minlength=len(texts)), strict=True
    ):
        counts[text] += int(count)
    levels = tuple(sorted(set(usual_spellings(+counts).values()), key=loose_key))
    del counts[""]
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        column = _as_number(name, counts) or _as_date(name, list(counts))
        if column:
            return column
    if len(counts) >= LEAST_NAMES and len(counts) > MOSTLY * counts.total():
        warnings.warn(
            f"Column {name!r} is left out: nearly every row has a text of its own, as with names "
            "or notes. To use it, reduce it to a few categories or to numbers.",
            DataWarning,
            stacklevel=2,
        )
        return Column(name, "unused")
    return Column(name, "category", levels)


def _as_number(name: str | int, counts: Counter[str]) -> Column | None:
    mark = "," if "," in certain_marks(counts) else "."
    units: Counter[str] = Counter()
    for text, count in counts.items():
        if found := quantity(text, mark) or quantity(text):
            units[found[1]] += count
    unit = max((unit for unit in units if unit), key=units.__getitem__, default="")
    unit = unit if units[unit] > units[""] else ""
    read = units[""] + (units[unit] if unit else 0)
    share = MOSTLY if len(counts) > LEAST_DISTINCT else 1.0
    return Column(name, "number", (), mark, unit) if read >= share * counts.total() else None


def _as_date(name: str | int, texts: list[str]) -> Column | None:
    formats = dates.fitting_formats(texts, MOSTLY)
    if not formats:
        return None
    readings = [dates.seconds(texts, spelling) for spelling in formats]
    if not all(np.array_equal(readings[0], other, equal_nan=True) for other in readings):
        warnings.warn(
            f"Column {name!r} has dates such as {texts[0]!r} that could put the day or the month "
            "first. The day is taken first; to be sure, write them as YYYY-MM-DD.",
            DataWarning,
            stacklevel=2,
        )
    return Column(name, "date", spelling=formats[0])
