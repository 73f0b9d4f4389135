"""What training decided about one column, and how that turns any later cells into numbers."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ttlearn.runtime.checks import DataWarning, warn
from ttlearn.tables import dates, zones
from ttlearn.tables.cells import Cells, Report, column_title
from ttlearn.tables.levels import level_codes
from ttlearn.tables.numbers import MARK_NAMES, OTHER_MARK
from ttlearn.tables.text import matches

DURATION = "duration"  # the unit of a column of durations, whose values are seconds
DURATION_TEXT = r"^-?\d+ days?,? \+?\d+:\d\d:\d\d"
# Fewer cells than this, beside those that fit both conventions, are slips and no evidence.
LEAST_EVIDENCE = 0.02
LEAST_NUMBERED_ROWS = 30
TIME_TITLE = re.compile(
    r"t|.*(time|year|month|week|day|hour|minute|second|step|age)s?", re.IGNORECASE
)
YEARS = range(1500, 2200)


def warn_of_data(text: str) -> None:
    warn(text, DataWarning)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def plain_convention(readings: dict[str, np.ndarray]) -> str | None:
    """Return the one of two conventions that the cells plainly follow, if there is one."""
    (first, one), (second, other) = readings.items()
    needing = {
        first: np.count_nonzero(~np.isnan(one) & np.isnan(other)),
        second: np.count_nonzero(np.isnan(one) & ~np.isnan(other)),
    }
    if needing[first] == needing[second]:
        return None
    best = max(needing, key=needing.__getitem__)
    return best if needing[best] >= LEAST_EVIDENCE * ambiguous(readings).sum() else None


def ambiguous(readings: dict[str, np.ndarray]) -> np.ndarray:
    """Mark the cells that two conventions read differently, such as "1.234" or "01/02/2024"."""
    one, other = readings.values()
    return (one < other) | (one > other)


@dataclass(frozen=True)
class Column:
    """A column as it was in the training data.

    Attributes
    ----------
    name : its name, or its position
    kind : "number", "category", "date" or "unused"
    levels : of a category; "" is the gap
    spelling : the decimal mark of a number, or the format of a date
    unit : what may follow a number, such as "kg"; or "duration"
    settled : whether training showed how the cells are written. Typed numbers do not show it
    zone : the time zone in which a date's hour and weekday are taken, or "local" for its own
    """

    name: str | int
    kind: str
    levels: tuple[str, ...] = ()
    spelling: str = "."
    unit: str = ""
    settled: bool = False
    zone: str = zones.UTC

    @property
    def title(self) -> str:
        """Its name at the start of a message."""
        return capitalised(column_title(self.name))

    @property
    def categorical(self) -> list[bool]:
        """For each column that ``read`` gives, whether it holds codes."""
        if self.kind == "date":
            return [part == "weekday" for part in dates.PARTS]
        return [] if self.kind == "unused" else [self.kind == "category"]

    def read(self, cells: pd.Series | Cells, report: Report = warn_of_data) -> np.ndarray:
        """Return (rows, len(categorical)) numbers. A gap is NaN or a level; a new level is -1."""
        if self.kind == "unused":
            return np.empty((len(cells), 0))
        cells = cells if isinstance(cells, Cells) else Cells(cells)
        if self.kind == "category":
            return level_codes(cells, self.levels, self.settled)[:, None].astype(float)
        values = self.values(cells, report)
        return dates.parts(values) if self.kind == "date" else values[:, None]

    def values(self, cells: Cells, report: Report = warn_of_data) -> np.ndarray:
        """Return numbers, or dates as seconds. Unreadable cells are reported and become NaN."""
        values = self.times(cells, report) if self.kind == "date" else self.numbers(cells, report)
        unread = np.isnan(values) & ~cells.gaps
        if not unread.any():
            return values
        fault = (
            f"{self.title} holds {self.kind}s, but {unread.sum():,} of its cells do not, such as "
            f"{cells.quote(unread)}."
        )
        if unread.sum() > max(1, np.count_nonzero(~cells.gaps) / 2):
            raise ValueError(f"{fault} Check that the columns are those of the training data.")
        report(f"{fault} They count as gaps.")
        return values

    def numbers(self, cells: Cells, report: Report) -> np.ndarray:
        """Read the cells with this decimal mark. One that only the other mark fits has that."""
        found = cells.numbers
        values = found.by_mark[self.spelling]
        other = found.by_mark[OTHER_MARK[self.spelling]]
        strays = np.isnan(values) & ~np.isnan(other)
        if strays.any():
            report(
                f"{self.title} has a decimal {MARK_NAMES[self.spelling]}, but {cells.quote(strays)}"
                f" does not. It is read as {other[strays][0]:.15g}."
            )
        values = np.where(strays, other, values)
        if found.units is not None:
            values[(found.units != "") & (found.units != self.unit)] = np.nan
        if not cells.is_numeric and np.isnan(values[~cells.gaps]).any():
            durations = matches(cells.text, r"\d:\d\d" if self.unit == DURATION else DURATION_TEXT)
            text = cells.text.filter(durations).to_pylist()
            values[durations] = pd.to_timedelta(text, errors="coerce").total_seconds()
        return values

    def times(self, cells: Cells, report: Report) -> np.ndarray:
        """Read all the cells with one order of day and month, and bring them to this zone."""
        found = cells.dates
        trained = dates.order_of(self.spelling)
        order = plain_convention(found.by_order) or trained
        doubtful = ambiguous(found.by_order)
        if order is None and doubtful.any():
            report(
                f"{self.title} has dates such as {cells.quote(doubtful)} that could put the day or "
                "the month first. The day is taken first; to be sure, write them as YYYY-MM-DD."
            )
        times = found.by_order[order or dates.DAY_FIRST]
        if trained and order != trained:
            proof = np.isnan(found.by_order[trained]) & ~np.isnan(times)
            report(
                f"{self.title} had its dates {trained} in training, but here their format differs:"
                f" see {cells.quote(proof)}. The whole column is read {order}."
            )
        shifts = zones.shifts_to(self.zone, times, found.offsets)
        if self.settled and shifts.any():
            report(
                f"{self.title} has times from another zone than in training, such as "
                f"{cells.quote(shifts != 0)}. They are converted to {self.zone}."
            )
        return times + shifts


def are_whole(values: np.ndarray) -> bool:
    """Tell whether all values are whole numbers. Most columns show it in their first cells."""
    return all((np.rint(part) == part).all() for part in (values[:100], values))


def numbers_the_rows(column: Column, values: np.ndarray) -> bool:
    """Tell whether a column holds distinct whole numbers that leave few out, and are no times."""
    if column.kind != "number" or len(values) < LEAST_NUMBERED_ROWS or not are_whole(values):
        return False
    if not len(values) - 1 <= np.ptp(values) < 2 * len(values) or len(np.unique(values)) < len(
        values
    ):
        return False
    are_years = int(values.min()) in YEARS and int(values.max()) in YEARS
    return not (are_years or TIME_TITLE.fullmatch(str(column.name)))
