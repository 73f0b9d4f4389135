"""What workbooks and Parquet files hold without showing it."""

import datetime
import zipfile
from dataclasses import replace
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import describing, load_files, read_like


def workbook(first_cell):
    book = openpyxl.Workbook()
    book.active.append(["x", "z", "label"])
    for k in range(8):
        book.active.append([first_cell if k == 0 else k, 0.5 * k, k % 2])
    return book


@pytest.mark.parametrize(
    ("stored", "is_warned"), [(b"<v></v>", True), (b"<v>0</v>", True), (b"<v>10</v>", False)]
)
def test_formulas_with_no_stored_result_are_named(stored, is_warned, caplog):
    workbook("=5*2").save("first.xlsx")
    with zipfile.ZipFile("first.xlsx") as first, zipfile.ZipFile("book.xlsx", "w") as book:
        for name in first.namelist():
            content = first.read(name)
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                content = content.replace(empty, stored)
            book.writestr(name, content)
    load_files("book.xlsx", test_size=0, mixed=True)
    assert ("no stored result (A2)" in caplog.text) == is_warned


def test_a_hidden_sheet_is_read_only_if_it_is_named():
    book = workbook(0)
    hidden = book.copy_worksheet(book.active)
    hidden.title = "lookup"
    hidden.sheet_state = "hidden"
    hidden.append([9, 9, 1])
    book.save("book.xlsx")
    assert len(load_files("book.xlsx", test_size=0).train) == 8
    assert len(load_files("book.xlsx", test_size=0, sheet="lookup").train) == 9
    book.active.delete_rows(1, 9)
    book.save("book.xlsx")
    with pytest.raises(DataError, match="hidden sheets only"):
        load_files("book.xlsx")


def test_far_dates_and_periods_are_dates_but_for_stored_models():
    days = [datetime.datetime(9999, 12, 31), *(datetime.datetime(2020, 1, k) for k in range(1, 8))]
    months = pd.period_range("2020-01", periods=7, freq="M").insert(7, pd.NaT)
    table = pyarrow.Table.from_pandas(pd.DataFrame({"month": months, "label": [0, 1] * 4}))
    table = table.add_column(0, "day", pyarrow.array(days))
    parquet.write_table(table, "t.parquet", use_deprecated_int96_timestamps=True)
    train = load_files("t.parquet", test_size=0, mixed=True).train
    assert (train.X.day[0].year, train.X.month[1]) == (9999, pd.Timestamp("2020-02-01"))
    assert train.X.month.isna().tolist() == [False] * 7 + [True]
    request = replace(describing(2, None, ["day", "month"], 1), mixed=True)
    for is_plain, year in ((train.source.plain_dates, 9999), (True, 1816)):
        source = replace(train.source, plain_dates=is_plain, columns=())
        assert read_like(Path("t.parquet"), replace(request, source=source)).X.day[0].year == year
