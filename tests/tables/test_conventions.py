"""What training decides about a column holds for every later table."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ttlearn import DataWarning
from ttlearn.tables import ColumnReader

pytestmark = pytest.mark.filterwarnings("error::ttlearn.DataWarning")


def fitted(cells, **others):
    return ColumnReader().fit(pd.DataFrame({"a": cells, **others}))


def read(reader, cells, **others):
    return reader.transform(pd.DataFrame({"a": cells, **others}))


def test_a_lone_number_has_the_decimal_mark_of_training():
    assert read(fitted(["1,5", "52.888"]), ["80.000"]) == 80_000
    assert read(fitted(["1.5", "52,888"]), ["80.000"]) == 80
    assert read(fitted(["52.888", "1.000"], b=["2,5", "3"]), ["80.000"], b=["3"])[0, 0] == 80_000


def test_another_decimal_mark_is_named_and_holds_for_the_whole_table():
    reader = fitted(["52.888", "1.000"], b=["2,5", "3"])
    with pytest.warns(DataWarning, match="had a decimal comma in training") as caught:
        assert read(reader, ["80.125", "3"], b=["1.500", "2.5"]).tolist() == [
            [80.125, 1.5],
            [3, 2.5],
        ]
    assert [str(warning.message)[:10] for warning in caught] == ["Column 'a'", "Column 'b'"]


def test_one_slip_does_not_turn_a_column_round():
    with pytest.warns(DataWarning, match=r"'2\.5' in row 101"):
        found = read(fitted(["1,5"]), ["80.000"] * 100 + ["2.5"])
    assert found[[0, -1], 0].tolist() == [80_000, 2.5]


DAYS = pd.Series(pd.date_range("2024-01-01", periods=60, freq="5D"))


def test_a_column_of_dates_has_one_order():
    reader = fitted(DAYS.dt.strftime("%d/%m/%Y"))
    assert_array_equal(read(reader, ["01/07/2024"]), read(reader, ["2024-07-01"]))
    with pytest.warns(DataWarning, match="'a' had its dates day first.*'01/13/2024'"):
        found = read(reader, ["01/07/2024", "01/13/2024"])
    assert_array_equal(found, read(reader, ["2024-01-07", "2024-01-13"]))
    with pytest.warns(DataWarning, match="'01/13/2024' in row 3. They count as gaps"):
        assert np.isnan(read(reader, ["01/07/2024", "13/01/2024", "01/13/2024"])[2]).all()
    reader = fitted(DAYS.dt.strftime("%m/%d/%Y"))
    assert_array_equal(read(reader, ["01.07.2024 00:00"]), read(reader, ["2024-01-07"]))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%b %d %Y", "%Y%m%dT%H%M%S", "%d%b%Y", "%d %B %Y", "%A, %B %d, %Y", "%d-%b-%y"),
        *("%m/%d/%y %I:%M %p", "%Y/%m/%d %H:%M:%S.%f", "%a %b %d %H:%M:%S %Y"),
    ],
)
def test_formats_of_dates(spelling):
    text = DAYS.dt.strftime(spelling)
    assert_array_equal(read(fitted(text), text), read(fitted(DAYS), DAYS))


@pytest.mark.parametrize("spelling", ["%b-%Y", "%B %Y", "%m/%Y", "%Y-%m", "%b-%y"])
def test_formats_of_months(spelling):
    months = pd.Series(pd.date_range("2020-01-01", periods=40, freq="MS"))
    text = months.dt.strftime(spelling)
    assert_array_equal(read(fitted(text), text), read(fitted(months), months))


@pytest.mark.parametrize(
    "cells", [["1-5", "6-10"], ["Mar", "May"], ["A 12", "B 13"], ["now", "now"]]
)
def test_text_that_is_no_date(cells):
    assert fitted(cells).columns_[0].kind == "category"


@pytest.mark.parametrize("as_text", [True, False])
def test_hours_are_those_of_the_training_zone(as_text):
    local = DAYS + pd.Timedelta(hours=23)
    zoned = local.dt.tz_localize("America/New_York")
    reader = fitted(zoned.astype(str) if as_text else zoned)
    expected = read(fitted(local), local)
    for same in (zoned, zoned.astype(str), local, local.astype(str)):
        assert_array_equal(read(reader, same), expected)
    with pytest.warns(DataWarning, match="another zone"):
        assert_array_equal(read(reader, zoned.dt.tz_convert("UTC").astype(str)), expected)


def test_summer_time_after_a_winter_of_training():
    reader = fitted(["2024-01-05 09:00-05:00", "2024-01-06 10:00-05:00"])
    assert_array_equal(read(reader, ["2024-07-05 09:00-04:00"]), read(reader, ["2024-07-05 09:00"]))


def test_readings_beyond_a_limit():
    with pytest.warns(DataWarning, match=r"2 readings beyond a limit, such as '<0\.4'"):
        reader = fitted([*map(str, range(1, 20)), "<0.4", "> 50"])
    assert_allclose(read(reader, ["<0.4", ">50", "≤ 1", "3"])[:, 0], [0.2, 50, 0.5, 3])
    assert fitted(["<=50K", ">50K"] * 20).columns_[0].levels == ("<=50K", ">50K")


def test_case_is_merged_in_words_alone_and_the_merge_is_named():
    codes = ["AABB", "aabb", "AaBb", "mW", "MW", "c1ccccc1", "C1CCCCC1"]
    assert len(fitted(codes).columns_[0].levels) == len(codes)
    assert read(fitted(["AABB", "AaBb"]), ["aabb"]) == -1
    with pytest.warns(DataWarning, match="Merged 'male' into 'Male'"):
        assert fitted(["Male", "Male", "male", "Female"]).columns_[0].levels == ("Female", "Male")


def test_durations_as_pandas_writes_them():
    durations = pd.Series(pd.to_timedelta([90, 90_000], "s"))
    with warnings.catch_warnings(action="error"):
        assert read(fitted(durations), ["0 days 00:01:30", "01:00:00"]).tolist() == [[90], [3600]]
        assert read(fitted(durations.astype(str)), durations).tolist() == [[90], [90_000]]
