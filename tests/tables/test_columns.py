import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ttlearn import DataWarning
from ttlearn.tables import ColumnReader, Standardise


def read(cells, new=None):
    reader = ColumnReader().fit(pd.DataFrame({"a": cells}))
    return reader.columns_[0].kind, reader.transform(
        pd.DataFrame({"a": cells if new is None else new})
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "?", "2.5", "NA", "", None], [1, np.nan, 2.5, np.nan, np.nan, np.nan]),
        (["1,234", "12", "1,000,000.5"], [1234, 12, 1000000.5]),
        (["1,5", "1.000", "2.000,25"], [1.5, 1000, 2000.25]),
        (["$1,200", "-$3", "(4.5)", "−2", "1.5-"], [1200, -3, -4.5, -2, -1.5]),
        (["12%", "7.5 %"], [0.12, 0.075]),
        (["3 kg", "4.5kg"], [3, 4.5]),
        ([True, False, None], [1, 0, np.nan]),
        (pd.array([1, None], "Int64"), [1, np.nan]),
        ([1.0, np.inf], [1, np.nan]),
        (pd.to_timedelta(["1min", None]), [60, np.nan]),
    ],
)
def test_numbers_as_people_write_them(cells, expected):
    kind, matrix = read(cells)
    assert kind == "number"
    assert_allclose(matrix[:, 0], expected)


@given(st.floats(-1e12, 1e12))
def test_grouped_numbers_come_back_in_either_convention(value):
    text = f"{value:,.3f}"
    swapped = text.translate(str.maketrans(",.", ".,"))
    expected = float(text.replace(",", ""))
    assert read(["0.5"], [text])[1] == read(["0,5"], [swapped])[1] == expected


def test_a_category_is_the_same_however_it_is_spelled():
    kind, codes = read(["1", "2", "3+", "é", "?"], [1.0, 2, "3+", " É", np.nan, "new"])
    assert (kind, codes[:, 0].tolist()) == ("category", [1, 2, 3, 4, 0, -1])
    assert read(["Male", "male", "MALE.", "Ｍale", "Aa", "aa"])[1][:, 0].tolist() == [
        2,
        2,
        2,
        2,
        0,
        1,
    ]
    assert read(["3 kg", "4 lb"])[0] == read(pd.Categorical([1, 2]))[0] == "category"


def test_a_slip_among_numbers_is_a_gap_with_a_warning_and_a_wrong_column_an_error():
    with pytest.warns(DataWarning, match="'a'.*'two' in row 21"):
        assert np.isnan(read([*map(str, range(20)), "two"])[1][20, 0])
    with pytest.raises(ValueError, match=r"holds numbers.*'red'"):
        read([1, 2], ["red", "blue"])


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%b %d, %Y"]
)
def test_dates_as_text_are_dates(spelling):
    days = pd.Series(pd.date_range("2024-01-01", periods=40, freq="5D"))
    expected = read(days)[1]
    assert expected[0, [0, 3]].tolist() == [
        datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC).timestamp(),
        0,
    ]
    assert_array_equal(read(days.dt.strftime(spelling))[1], expected)
    assert_array_equal(read(days.dt.strftime(spelling), days)[1], expected)
    assert_array_equal(read(days, days.dt.strftime(spelling))[1], expected)


def test_doubtful_dates_and_names_get_a_warning():
    with pytest.warns(DataWarning, match="day or the month"):
        read(["01/02/2024", "03/04/2024"])
    with pytest.warns(DataWarning, match="left out"):
        assert read([f"name {k}x" for k in range(40)])[0] == "unused"


def test_columns_are_matched_by_name_or_by_position_in_the_file():
    frame = pd.DataFrame({"a": [1, 2], "b c": [3, 4]})
    reader = ColumnReader().fit(frame)
    for given_as in (
        frame.assign(z=0).iloc[:, ::-1],
        frame.rename(columns=str.upper),
        frame.to_numpy(),
    ):
        assert_array_equal(reader.transform(given_as), frame)
    with pytest.raises(ValueError, match=r"lacks.*'b c'"):
        reader.transform(frame.rename(columns={"b c": "d"}))
    raw = pd.DataFrame(np.arange(8).reshape(2, 4))
    assert_array_equal(ColumnReader().fit(raw[[1, 2]]).transform(raw), raw[[1, 2]])
    with pytest.raises(ValueError, match="4 features"):
        ColumnReader().fit(raw[[0, 1]]).transform(raw)


def standardised(matrix, ranks=False):
    return Standardise().fit(matrix, np.zeros(matrix.shape[1], bool)).transform(matrix, ranks)


@given(st.integers(-200, 200), st.floats(-1e4, 1e4), st.booleans())
def test_units_and_origins_do_not_matter(exponent, shift, ranks):
    X = np.random.default_rng(0).exponential(size=(50, 2))
    assert_allclose(
        standardised((X + shift) * 10.0**exponent, ranks), standardised(X, ranks), atol=1e-9
    )


def test_wild_cells_rounding_and_gaps(rng):
    X = np.column_stack([rng.normal(size=200), np.full(200, 0.3), rng.normal(size=200)])
    X[0] = 1e12, 0.1 + 0.2, np.nan
    found = standardised(X)
    assert found[0].tolist() == pytest.approx([3, 0, 1])  # squashed, the median, its mark
    assert found[1:, 0].std() > 0.5
