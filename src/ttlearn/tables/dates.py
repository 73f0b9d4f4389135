"""The one parser of dates and times, and the features that a model learns from them."""

import contextlib
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ttlearn.tables.text import matches

ISO = "ISO8601"
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
OTHER_ORDER = {DAY_FIRST: MONTH_FIRST, MONTH_FIRST: DAY_FIRST}
PARTS = "time", "season (cos)", "season (sin)", "weekday", "hour (cos)", "hour (sin)"
DAY = 86_400.0
YEAR = 365.2425 * DAY

# Formats are derived from this many unread cells at a time, in up to this many rounds.
_EXAMPLES = 30
_ROUNDS = 3

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_WORDS = {
    word: directive
    for names, long, short in ((_MONTHS, "%B", "%b"), (_WEEKDAYS, "%A", "%a"))
    for name in names.split()
    for word, directive in ((name, long), (name[:3], short))
}
# pandas would read "now" and "today" from the clock, so a date must hold a digit.
_DATE_LIKE = r"^[[:alpha:] ,./-]{0,24}\d[[:alnum:] ,./:+-]{1,40}$"
_ISO_START = re.compile(r"\d{4}-\d\d|\d{8}T\d")
_CLOCK = re.compile(
    r"(?i)(?<!\d)\d\d?:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d+)?)?(?P<half> ?[AP]M)?"
)
_OFFSET = r"(?:Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>(?:\d\d)?))$"
_ZONED = rf"^(?P<clock>.*\d(?::\d\d|T\d+)(?:\.\d+)?) ?{_OFFSET}"


@dataclass(frozen=True)
class Readings:
    """A column's dates, as seconds from 1970 to what the clock on the wall showed.

    Attributes
    ----------
    by_order : the times with the day first and with the month first, or NaN
    offsets : each cell's offset from UTC in seconds, or NaN if it gives none
    formats : for each order, the format of the first cell that was read
    """

    by_order: dict[str, np.ndarray]
    offsets: np.ndarray
    formats: dict[str, str]

    def take(self, rows: np.ndarray) -> "Readings":
        by_order = {order: times[rows] for order, times in self.by_order.items()}
        return replace(self, by_order=by_order, offsets=self.offsets[rows])


def seconds(times: pd.Series | pd.DatetimeIndex | np.ndarray) -> np.ndarray:
    """Return the seconds from 1970 to the times as their own clock shows them, or NaN."""
    ticks = pd.DatetimeIndex(times).tz_localize(None).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / 1e6)


def timestamps(times: np.ndarray) -> np.ndarray:
    """Undo ``seconds``."""
    ticks = np.round(np.nan_to_num(times) * 1e6).astype(np.int64).astype("datetime64[us]")
    return np.where(np.isnan(times), np.datetime64("NaT", "us"), ticks)


def of_timestamps(values: pd.Series) -> Readings:
    times = seconds(values)
    offsets = np.full(len(times), np.nan)
    if values.dt.tz is not None:
        offsets = np.round(times - seconds(values.dt.tz_convert("UTC")))
    return Readings(dict.fromkeys(OTHER_ORDER, times), offsets, dict.fromkeys(OTHER_ORDER, ISO))


def order_of(spelling: str) -> str | None:
    """Return the order of day and month in a format, unless the format leaves no doubt."""
    if "%m" not in spelling or "%d" not in spelling or spelling.startswith("%Y"):
        return None
    return DAY_FIRST if spelling.index("%d") < spelling.index("%m") else MONTH_FIRST


def _clock_format(clock: re.Match[str]) -> str:
    spelling = "%I:%M" if clock["half"] else "%H:%M"
    if clock["seconds"]:
        spelling += ":%S.%f" if clock["fraction"] else ":%S"
    return spelling + re.sub(r"\w+", "%p", clock["half"] or "")


def _formats_like(text: str) -> dict[str, str]:
    """Derive the format of one cell, for each order. There is none if it cannot be a date."""
    if _ISO_START.match(text):
        return dict.fromkeys(OTHER_ORDER, ISO)
    template = _CLOCK.sub(_clock_format, text, count=1)
    template = re.sub(r"(?<!%)\b[A-Za-z]{3,}|(?<=\d)[A-Za-z]{3,}", _word_directive, template)
    template = re.sub(r"(?<!\d)\d{4}(?!\d)", "%Y", template)
    template, numbers = re.subn(r"(?<!\d)\d\d?(?!\d)", "{}", template)
    has_month_name = "%b" in template or "%B" in template
    match has_month_name, "%Y" in template, numbers:
        case (True, True, 0) | (False, False, 0):
            fields = [""] * 2
        case True, True, 1:
            fields = ["%d"] * 2
        case True, False, 2:
            fields = ["%d %y"] * 2
        case True, False, 1 if template == "%b-{}":
            fields = ["%y"] * 2
        case False, True, 1:
            fields = ["%m"] * 2
        case False, True, 2:
            fields = ["%m %d"] * 2 if template.startswith("%Y") else ["%d %m", "%m %d"]
        case False, False, 3:
            fields = ["%d %m %y", "%m %d %y"]
        case _:
            return {}
    spellings = [template.format(*order.split()) for order in fields]
    directives = re.findall("%.", spellings[0])
    other_text = re.search(r"\w", re.sub("%.|T", "", spellings[0]))
    if not directives or other_text or len(set(directives)) < len(directives):
        return {}
    return dict(zip(OTHER_ORDER, spellings, strict=True))


def _word_directive(word: re.Match[str]) -> str:
    return _WORDS.get(word[0].lower(), word[0])


def _split_offsets(text: pyarrow.Array) -> tuple[pyarrow.Array, np.ndarray]:
    """Return the text without its offsets from UTC, and those offsets in seconds."""
    offsets = np.full(len(text), np.nan)
    zoned = matches(text, _ZONED)
    if not zoned.any():
        return text, offsets
    found = compute.extract_regex(text.filter(zoned), _ZONED)
    hours, minutes = (
        compute.cast(compute.utf8_lpad(found.field(name), 1, "0"), pyarrow.float64()).to_numpy()
        for name in ("hours", "minutes")
    )
    signs = np.where(matches(found.field("sign"), "-"), -1, 1)
    offsets[zoned] = signs * (3600 * hours + 60 * minutes)
    return compute.replace_with_mask(text, pyarrow.array(zoned), found.field("clock")), offsets


def read(text: pyarrow.Array) -> Readings:
    """Read trimmed text. The formats are derived from the cells, so a column may mix several."""
    unread = np.flatnonzero(matches(text, _DATE_LIKE))
    text, offsets = _split_offsets(text)
    by_order = {order: np.full(len(text), np.nan) for order in OTHER_ORDER}
    tried: list[dict[str, str]] = []
    first_formats: dict[str, str] = {}
    for _ in range(_ROUNDS):
        for example in text.take(unread[:: len(unread) // _EXAMPLES + 1]).to_pylist():
            formats = _formats_like(example)
            if not formats or formats in tried or not len(unread):
                continue
            tried.append(formats)
            found = _parse_both(text.take(unread), formats)
            for order, times in found.items():
                by_order[order][unread] = times
            failed = np.isnan(found[DAY_FIRST]) & np.isnan(found[MONTH_FIRST])
            if not first_formats and not failed.all():
                first_formats = formats
            unread = unread[failed]
    return Readings(by_order, offsets, first_formats)


def _parse(text: pyarrow.Array, spelling: str) -> np.ndarray:
    if spelling == ISO:
        with contextlib.suppress(pyarrow.ArrowInvalid):  # Arrow is faster, but takes no slips
            compute.cast(text[:200], pyarrow.timestamp("us"))
            return seconds(compute.cast(text, pyarrow.timestamp("us")).to_numpy(False))
    cells = text.to_numpy(zero_copy_only=False)
    return seconds(pd.to_datetime(cells, format=spelling, errors="coerce", utc=True, cache=False))


def _parse_both(text: pyarrow.Array, formats: dict[str, str]) -> dict[str, np.ndarray]:
    """Parse the cells in either order. Swapping day and month is much quicker than parsing."""
    # The parser of ISO dates is lenient: it would also take a bare year.
    text = compute.if_else(compute.ascii_is_decimal(text), None, text)
    day_first = _parse(text, formats[DAY_FIRST])
    if formats[DAY_FIRST] == formats[MONTH_FIRST]:
        return dict.fromkeys(formats, day_first)
    days = timestamps(day_first).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    years = days.astype("datetime64[Y]")
    day = (days - months).astype(int)
    month = (months - years).astype(int)
    swapped = years + day.astype("timedelta64[M]") + month.astype("timedelta64[D]")
    month_first = np.where(day < 12, seconds(swapped) + day_first % DAY, np.nan)
    rest = np.flatnonzero(np.isnan(day_first))
    month_first[rest] = _parse(text.take(rest), formats[MONTH_FIRST])
    return {DAY_FIRST: day_first, MONTH_FIRST: month_first}


def parts(times: np.ndarray) -> np.ndarray:
    """Return one column for each of PARTS."""
    season = 2 * np.pi * (times % YEAR) / YEAR
    hour = 2 * np.pi * (times % DAY) / DAY
    weekday = (np.floor(times / DAY) + 3) % 7  # 1970 began on a Thursday
    return np.column_stack(
        [times, np.cos(season), np.sin(season), weekday, np.cos(hour), np.sin(hour)]
    )
