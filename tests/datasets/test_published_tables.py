"""Finding the table in a file: titles, headers, dialects, footers, and the options for them."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.files import load_files, read_samples

from helpers import SHARED, needs_shared

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(5, 2, (60, 2)).round(2), columns=["a", "b"])
FRAME["kind"] = RNG.choice(["lo", "hi"], 60)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CSV.splitlines()
BODY = "\n".join(ROWS) + "\n"
SUMS = f"{FRAME.a.sum():.2f},{FRAME.b.sum():.2f}"
MEANS = f"{FRAME.a.mean():.4f},{FRAME.b.mean():.4f}"


def loaded(content, **options):
    Path("data.csv").write_text(content, "utf-8")
    return load_files("data.csv", "data.csv", mixed=True, **options).train


def whole(path, **options):
    return read_samples(Path(path), Request(False, mixed=True, **options), "train", None)[0]


PUBLISHED = {
    "title of two cells": (f"Station,Camborne,\nUpdated,2024-06-28,\n{CSV}", "1-2 (title)"),
    "title with a number": (f"Samples,60,\n\n{CSV}", "1 (title)"),
    "title of numbers": (f"2024,60,\n{CSV}", "1 (title)"),
    "many comments": ("# one, two, three\n" * 150 + CSV, "1-150 (comment)"),
    "percent comment": (f"% made by hand\n{CSV}", "1 (comment)"),
    "comment among rows": (CSV.replace(ROWS[9], f"# paused\n{ROWS[9]}"), "11 (comment)"),
    "units": (f"{HEADER}\ncm,kg,\n{BODY}", "2 (units)"),
    "descriptions": (f"{HEADER}\nfirst value,second value,group\n{BODY}", "2 (units)"),
    "footnote": (f"{CSV}\nSource: Office for Statistics\n", "63 (notes)"),
    "footnote at once": (f"{CSV}Source: Office, London, 2020\n", "62 (notes)"),
    "padded footnotes": (f"{CSV},,\nNotes:,,\n1,,\nAll rounded,,\n", "63-65 (notes)"),
    "sum and mean": (f"{CSV}{SUMS},Total\n{MEANS},Mean\n", "62-63 (totals)"),
    "totals and note": (f"{CSV}{SUMS},All\n\n* provisional\n", "62 (totals), 64 (notes)"),
    "unnamed empty columns": (CSV.replace("\n", ",,\n"), ""),
    "write.table": (FRAME.rename(str).to_csv(sep=" ", quoting=2, index_label=False), ""),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_table_is_found_and_the_other_lines_are_named(name):
    content, skipped = PUBLISHED[name]
    train = loaded(content)
    assert (train.columns, train.y.tolist()) == (["a", "b"], FRAME.kind.tolist())
    assert_allclose(train.X, FRAME[["a", "b"]])
    assert train.skipped == skipped
    lines = content.splitlines()
    assert all(str(a) in lines[line - 1] for a, line in zip(FRAME.a, train.lines, strict=True))


@pytest.mark.parametrize(
    "names",
    [
        ["site", "400", "402", "404", "406"],
        ["site", "2020", "2021", "2022", "2023"],
        ["site", "1990", "2000"],
        ["1100.5", "1098.1", "1095.9", "1093.2", "1091.1", "1088.4"],
    ],
)
def test_a_header_of_numbers(names):
    table = pd.DataFrame(RNG.random((60, len(names))).round(3), columns=names)
    if "site" in names:
        table["site"] = ["north", "south"] * 30
    table.to_csv("data.csv", index=False)
    assert (whole("data.csv").columns, len(whole("data.csv"))) == (names, 60)
    table.to_csv("data.csv", index=False, header=False)
    assert (whole("data.csv").columns, len(whole("data.csv"))) == (None, 60)


def test_numbers_that_may_be_names_are_refused_with_the_option():
    table = pd.DataFrame(RNG.integers(0, 100, (80, 8)), columns=[3, 10, 22, 31, 47, 60, 71, 95])
    table.to_csv("data.csv", index=False)
    with pytest.raises(DataError, match=r"line 1: .*dataset.header=1 .*dataset.header=false"):
        whole("data.csv")
    assert (len(whole("data.csv", header=1)), len(whole("data.csv", header=False))) == (80, 81)


def test_two_tables_are_refused_with_the_option_that_reads_either():
    content = f"{CSV}\nc,d,kind\n" + "\n".join(ROWS[:20])
    with pytest.raises(DataError, match=r"dataset.header=1 for the upper.*dataset.header=63"):
        loaded(content)
    upper = loaded(content, header=1)
    lower = loaded(content, header=63)
    assert (upper.X.shape, upper.skipped) == ((60, 2), "63-83 (another table)")
    assert (lower.X.shape, lower.columns) == ((20, 2), ["c", "d"])


def test_names_that_repeat_are_joined_with_their_groups():
    rows = "".join(f"{a},{b},{b},{a},{kind}\n" for a, b, kind in FRAME.to_numpy())
    names = ["Left x", "Left y", "Right x", "Right y"]
    assert loaded(f"Left,,Right,,\nx,y,x,y,kind\n{rows}").columns == names
    assert loaded(f"Left,,Right,,\nx,y,u,v,kind\n{rows}", header=[1, 2]).columns[2] == "Right u"


@pytest.mark.parametrize("inner", "|;\t")
@pytest.mark.parametrize("header", [True, False])
def test_other_separators_inside_text(inner, header):
    tags = [inner.join(RNG.choice(["C", "R", "Go"], 2)) for _ in range(60)]
    FRAME.assign(b=tags).to_csv("data.csv", index=False, header=header)
    assert whole("data.csv").X.iloc[:, 1].tolist() == tags


def test_the_delimiter_and_the_decimal_mark_by_option(caplog):
    content = "a:kind\n" + "".join(f"{k + 1}.250:{'xy'[k % 2]}\n" for k in range(20))
    assert loaded(content, delimiter=":").X.a[0] == 1.25
    assert loaded(content, delimiter=":", decimal=",").X.a[0] == 1250
    assert "is read as" not in caplog.text
    assert loaded(content.replace(":", ";")).X.a[0] == 1.25
    assert "'1.250' is read as 1.25" in caplog.text and "dataset.decimal" in caplog.text


@pytest.mark.parametrize(
    ("option", "value"), [("header", 99), ("header", "top"), ("delimiter", "ab"), ("decimal", ";")]
)
def test_a_wrong_option_is_named(option, value):
    with pytest.raises(DataError, match=f"dataset.{option}"):
        loaded(CSV, **{option: value})


def test_cells_merged_down_count_in_every_row():
    book = openpyxl.Workbook()
    book.active.append(["site", "a", "kind"])
    for k, (a, _, kind) in enumerate(FRAME.to_numpy()):
        book.active.append([None if k % 20 else f"site {k}", a, kind])
    for top in (2, 22):
        book.active.merge_cells(f"A{top}:A{top + 19}")
    book.save("data.xlsx")
    sites = whole("data.xlsx").X.site.fillna("").tolist()
    assert sites == ["site 0"] * 20 + ["site 20"] * 20 + ["site 40"] + [""] * 19


def test_a_year_that_stands_beside_its_first_month_alone():
    months = ["Jan", "Apr", "Jul", "Oct"] * 15
    years = [2000 + k // 4 if k % 4 == 0 else "" for k in range(60)]
    table = pd.DataFrame({"year": years, "month": months, "a": FRAME.a})
    table.to_csv("data.csv", index=False)
    assert whole("data.csv").X.year.tolist() == [2000 + k // 4 for k in range(60)]
    table.assign(month="Jan").to_csv("data.csv", index=False)
    assert whole("data.csv").X.year.count() == 15


@needs_shared
@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("world_bank.csv", {}, (264, 60)),
        ("co2_mm_mlo.txt", {}, (752, 8)),
        ("CTG.xls", {"sheet": "Raw Data"}, (2126, 39)),  # FileName names the samples
        ("Energy Indicators.xls", {"header": 17}, (227, 5)),
        *(("ott.xls", {"sheet": f"Table {k}"}, (42, 8 + 2 * (k in (1, 3)))) for k in range(1, 6)),
    ],
)
def test_files_as_they_were_published(name, options, shape):
    assert whole(SHARED / "data" / "published" / name, **options).X.shape == shape
