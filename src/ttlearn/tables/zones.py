"""Time zones. Hours and weekdays are those of the place where the training data was recorded."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd

from ttlearn.tables.dates import seconds, timestamps

UTC = "UTC"
LOCAL = "local"  # no one zone: every time is taken as its own clock shows it
HOUR = 3600
_CHECKED_TIMES = 200


def zone_of(times: np.ndarray, offsets: np.ndarray) -> str:
    """Find a zone that gives these clock times their offsets.

    Other times can then be converted to it, on either side of a change to summer time.
    """
    zoned = np.flatnonzero(~np.isnan(times + offsets))
    distinct = np.unique(offsets[zoned])
    if len(distinct) == 1 and abs(distinct[0]) < 24 * HOUR:
        hours, minutes = divmod(abs(int(distinct[0])) // 60, 60)
        return f"{'-' if distinct[0] < 0 else '+'}{hours:02}:{minutes:02}" if distinct[0] else UTC
    if len(distinct) != 2 or np.ptp(distinct) > HOUR:
        return LOCAL
    instants = times[zoned] - offsets[zoned]
    first = pd.Timestamp(timestamps(instants[:1])[0], tz=UTC)
    for name in sorted(zoneinfo.available_timezones()):
        # One time rules out most zones, and much sooner than all of them would.
        if first.tz_convert(name).utcoffset() != datetime.timedelta(seconds=offsets[zoned[0]]):
            continue
        if all(
            np.array_equal(_offsets_in(name, instants[:count]), offsets[zoned[:count]])
            for count in (_CHECKED_TIMES, None)
        ):
            return name
    return LOCAL


def _offsets_in(zone: str, instants: np.ndarray) -> np.ndarray:
    local = pd.DatetimeIndex(timestamps(instants), tz=UTC).tz_convert(zone)
    return np.round(seconds(local) - instants)


def shifts_to(zone: str, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the seconds to add to each clock time. One without an offset is local already."""
    if zone == LOCAL or np.isnan(offsets).all():
        return np.zeros(len(times))
    shifts = np.nan_to_num(_offsets_in(zone, times - offsets) - offsets)
    if zone[0] in "+-":
        # Training saw one season only. An hour's difference is the other season, not a move.
        shifts[(np.abs(shifts) == HOUR) & (offsets != 0)] = 0
    return shifts
