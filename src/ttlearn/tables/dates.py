"""Dates and times: their spellings, and what a model can learn from them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

ISO = "ISO8601"
PARTS = "time", "season (cos)", "season (sin)", "weekday", "hour (cos)", "hour (sin)"
DAY = 86_400.0
YEAR = 365.2425 * DAY

_DAYS = [
    f"{a}{s}{b}{s}{y}" for s in "/.-" for a, b in (("%d", "%m"), ("%m", "%d")) for y in ("%Y", "%y")
]
_DAYS += [
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
]
_TIMES = " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
FORMATS = ISO, *(day + time for day in _DAYS for time in ("", *_TIMES)), *map(str.strip, _TIMES)
_DATE_LIKE = re.compile(r"\d{4}-\d\d|\d{1,4}[/. -]\w{1,9}[/. -]\d|\w+ \d\d?, \d{4}|\d\d?:\d\d")
_TRIED = 20  # cells, before a format is run on a whole column


def seconds(values: Sequence[str] | pd.Series, spelling: str = ISO) -> np.ndarray:
    """Since 1970, in UTC if a zone is given. NaN for what is not a date in that spelling."""
    times = pd.DatetimeIndex(pd.to_datetime(values, format=spelling, errors="coerce", utc=True))
    ticks = times.tz_localize(None).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / 1e6)


def fitting_formats(texts: Sequence[str], share: float) -> list[str]:
    """The spellings that read the most of ``texts``, if that is at least ``share`` of them."""
    tried = [text for text in texts[:_TRIED] if _DATE_LIKE.match(text)]
    if 2 * len(tried) <= len(texts[:_TRIED]):
        return []
    likely = [spelling for spelling in FORMATS if not np.isnan(seconds(tried, spelling)).all()]
    shares = {spelling: 1 - np.isnan(seconds(texts, spelling)).mean() for spelling in likely}
    return [spelling for spelling, own in shares.items() if own >= max(share, *shares.values())]


def parts(times: np.ndarray) -> np.ndarray:
    """One column for each of PARTS."""
    season, hour = (2 * np.pi * (times % period) / period for period in (YEAR, DAY))
    weekday = (np.floor(times / DAY) + 3) % 7
    return np.column_stack(
        [times, np.cos(season), np.sin(season), weekday, np.cos(hour), np.sin(hour)]
    )
