"""Tables with text and gaps, in every format."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat
from sklearn.datasets import dump_svmlight_file

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import load_files
from ttlearn.datasets.formats import streams

from helpers import SHARED, digits, needs_shared

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "mass": RNG.normal(2000, 900, 130).round(2),
        "site": pd.Series(["rive é", "hill", np.nan, "bog", "bog"] * 26, dtype=object),
        "count": np.where(np.arange(130) % 7 == 3, np.nan, RNG.integers(0, 9, 130)),
        "label": ["cat", "dog"] * 65,
    }
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = CSV.partition("\n")
ARFF = "% note\n@RELATION r\n@attribute mass real\n@attribute site string\n"
ARFF += "@attribute count real\n@attribute label {cat,dog}\n@data\n"


def text(content):
    return lambda path: path.write_text(content, "utf-8")


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["see the data"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)


SAVED_AS = {
    "clean.csv": text(CSV),
    "na.csv": text(FRAME.to_csv(index=False, na_rep="NA")),
    "marks.data": text(FRAME.to_csv(index=False, na_rep="?").replace(",", ", ")),
    "german.csv": text(FRAME.to_csv(index=False, sep=";", decimal=",")),
    "grouped.csv": text(FRAME.assign(mass=FRAME.mass.map("{:,.2f}".format)).to_csv(index=False)),
    "spaces.txt": text(FRAME.replace("rive é", '"rive é"').to_string(index=False, na_rep="?")),
    "units.csv": text(f"{HEADER}\n(g),,number,\n{BODY}"),
    "joined.csv": text(FRAME[:60].to_csv(index=False) + FRAME[60:].to_csv(index=False)),
    "totals.csv": text(f"{CSV}{FRAME.mass.sum()},Total,{FRAME['count'].sum()},\n"),
    "unlabelled row.csv": text(f"{CSV}1,bog,2,?\n"),
    "spellings.csv": text(CSV.replace("cat", "Cat.", 1)),
    "text.xls": text(CSV),
    "book.xlsx": workbook,
    "table.parquet": FRAME.to_parquet,
    "parquet with no suffix": FRAME.to_parquet,
    "table.arff": text(
        ARFF + FRAME.to_csv(index=False, header=False, na_rep="?").replace("rive é", "'rive é'")
    ),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_every_format_gives_the_same_table(name):
    SAVED_AS[name](Path(name))
    data = load_files(name, name, mixed=True)
    for part in (data.train, data.test):
        pd.testing.assert_frame_equal(part.X, FRAME.drop(columns="label"))
        assert part.y.tolist() == FRAME.label.tolist()


@pytest.mark.parametrize("header", [True, False])
def test_a_table_of_text_alone(header):
    frame = pd.DataFrame(RNG.choice([*"xyn"], (60, 4)), columns=["kind", "cap", "gill", "ring"])
    frame.iloc[0] = "y"
    frame.to_csv("data.csv", index=False, header=header)
    assert_array_equal(
        load_files("data.csv", "data.csv", label=0, mixed=True).train.X, frame.iloc[:, 1:]
    )


@pytest.mark.parametrize(
    "options", [{}, {"header": "a b c label"}, {"delimiter": " \t"}, {"fmt": "%9.3f"}]
)
def test_numbers_split_by_spaces(options):
    X, y = RNG.normal(size=(20, 3)).round(3), np.arange(20) % 2
    np.savetxt("data.txt", np.column_stack([X, y]), **options)
    train = load_files("data.txt", "data.txt").train
    assert (train.X.tolist(), train.y.tolist()) == (X.tolist(), y.tolist())


X, Y = sparse.random(12, 5, 0.7, random_state=0).toarray(), np.arange(12) % 2 * 2 - 1


@pytest.mark.parametrize(
    "variables",
    [
        {"X": X, "Y": Y},
        {"fea": sparse.csc_matrix(X), "gnd": Y[:, None]},
        {"X": X.T, "y": Y},
        {"Xtrain": X, "ytrain": Y, "Xtest": X, "ytest": Y},
    ],
)
def test_matlab(variables):
    savemat("data.mat", variables, do_compression=True)
    test = load_files("data.mat", None if "Xtest" in variables else "data.mat").test
    assert (test.X.tolist(), test.y.tolist()) == (X.tolist(), Y.tolist())


def test_libsvm_with_a_test_file_that_stops_short():
    dump_svmlight_file(X, Y, "train", zero_based=False)
    Path("test").write_text("+1 2:0.5\n-1\n", "utf-16")
    data = load_files("train", "test")
    np.testing.assert_allclose(data.train.X[:, 1:], X)
    assert (data.test.X[0].tolist(), data.test.y.tolist()) == ([0, 0, 0.5, 0, 0, 0], [1, -1])


WRITERS = {
    "book.xlsx": workbook,
    "table.parquet": FRAME.to_parquet,
    "data.mat": lambda path: savemat(
        path, {"X": np.zeros((900, 9)), "y": np.arange(900) % 2}, do_compression=True
    ),
    "table.arff": SAVED_AS["table.arff"],
    "data.svm": text("1 1:2 900:1\n0 3:1\n1 2:1 5"[:-2]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_size_limits_cover_each_format(name, monkeypatch):
    WRITERS[name](Path(name))
    monkeypatch.setattr(
        streams, "MOST_UNPACKED_BYTES", Path(name).stat().st_size - ("arff" in name)
    )
    with pytest.raises(DataError, match="above the limit"):
        load_files(name, mixed=True)


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_is_named(name):
    WRITERS[name](Path(name))
    content = Path(name).read_bytes()
    Path(name).write_bytes(gzip.compress(content[: len(content) // 2] + b",,:x:\n"))
    with pytest.raises(DataError, match=rf"{name} is damaged"):
        load_files(name, mixed=True)


def test_one_far_cell_in_a_workbook_is_refused_before_it_fills_the_memory():
    workbook("book.xlsx")
    with zipfile.ZipFile("book.xlsx") as book, zipfile.ZipFile("far.xlsx", "w") as far:
        for name in book.namelist():
            far.writestr(name, book.read(name).replace(b'r="E133"', b'r="XFD1048576"'))
    with pytest.raises(DataError, match="above the limit"):
        load_files("far.xlsx", mixed=True)


def test_a_doubtful_label_names_the_other_candidates_and_the_option(caplog):
    pd.DataFrame({0: [*"MFI"] * 20, 1: RNG.random(60), 2: RNG.integers(5, 15, 60)}).to_csv(
        "shells.csv", index=False, header=False
    )
    assert load_files("shells.csv", mixed=True).train.source.label == "column at position 0"
    assert "could also be column at position 2" in caplog.text and "dataset.label" in caplog.text
    assert (
        load_files("shells.csv", task="regression", mixed=True).train.source.label
        == "column at position 2"
    )


def test_only_rows_that_look_like_pictures_are_taken_for_them():
    images, y = digits(200)
    for rows, shape in (
        (images, (8, 8, 1)),
        (RNG.random((200, 64)), None),
        (RNG.normal(size=(200, 64)).cumsum(1), None),
    ):
        np.savez("data.npz", X=rows, y=y)
        assert load_files("data.npz", mixed=True).train.shape == shape


@needs_shared
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("ENB2012_data.xlsx", (768, 9)),
        ("Yale.mat", (165, 1024)),
        ("ecoli.data", (336, 8)),
        ("heart_scale", (270, 14)),
        ("housing.data", (506, 13)),
        ("iris.arff", (150, 4)),
        ("diamonds10.parquet", (10, 9)),
        ("mushrooms.csv", (8000, 22)),
        ("breast-cancer-wisconsin.data", (699, 10)),
    ],
)
def test_published_files(name, shape):
    path = SHARED / "data" / "tables" / name
    options = (
        {"task": "regression"}
        if name[:3] in ("ENB", "hou", "dia")
        else {"label": 0}
        if "mush" in name
        else {"label": -1}
    )
    assert load_files(path, path, mixed=True, **options).train.X.shape == shape
