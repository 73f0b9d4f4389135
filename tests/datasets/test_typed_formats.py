"""Parquet, Excel, ARFF and DataFrames keep their types."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from ttlearn import ARRClassifier, AutoClassifier, MANDyClassifier, load, save
from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import load_files
from ttlearn.tables import ColumnReader

LABELS = [0, 1] * 20


def column_of(path, **options):
    X = load_files(path, path, mixed=True, **options).train.X
    reader = ColumnReader().fit(X)
    return reader.columns_[0], reader.transform(X)[:, 0]


def written(cells):
    parquet.write_table(pyarrow.table({"c": cells, "label": LABELS}), "data.parquet")
    return "data.parquet"


@pytest.mark.parametrize("codes", [["02134", "10001", "1.10", "1.1"], ["10", "20", "30", "40"]])
def test_text_that_looks_like_numbers_stays_text(codes):
    frame = pd.DataFrame({"c": codes * 10, "label": LABELS})
    frame.to_excel("data.xlsx", index=False)
    header = "@relation r\n@attribute c string\n@attribute label {0,1}\n@data\n"
    Path("data.arff").write_text(header + frame.to_csv(index=False, header=False))
    for path in (written(codes * 10), "data.xlsx", "data.arff"):
        assert column_of(path)[0].levels == tuple(sorted(codes))
    for dtype in ("string", pd.ArrowDtype(pyarrow.string())):
        assert ColumnReader().fit(frame.astype(dtype)).columns_[0].levels == tuple(sorted(codes))


def test_codes_in_a_dataframe_are_told_apart_in_training_and_afterwards():
    reader = ColumnReader().fit(pd.DataFrame({"c": ["3.1", "3.10", "4", "2.5"] * 3}, dtype=object))
    new = pd.DataFrame({"c": ["3.10", "3.1", "2.50", 4, "4.0"]})
    assert reader.transform(new)[:, 0].tolist() == [2, 1, -1, 3, 3]


def test_measurements_stored_as_text_are_still_numbers():
    values = np.arange(40) * 1.25
    assert_array_equal(column_of(written(values.astype(str)))[1], values)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_are_seconds_whatever_their_ticks(unit):
    cells = pd.Series(pd.to_timedelta(np.arange(40), "min")).dt.as_unit(unit)
    assert_array_equal(column_of(written(cells))[1], 60 * np.arange(40))


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (pyarrow.array(["a", "b"] * 20, pyarrow.string_view()), "category"),
        (pyarrow.array(["Flat 1, Soho\nLondon, W1, UK", 'a "b"'] * 20), "category"),
        (pyarrow.array([b"a", b"\xff"] * 20), "category"),
        (pyarrow.array(["1", "2"] * 20).dictionary_encode(), "category"),
        (pyarrow.array([Decimal("1.50"), None] * 20), "number"),
        (pyarrow.array([True, None, False, True] * 10), "number"),
        (pyarrow.array(range(40), pyarrow.date32()), "date"),
        (pyarrow.array(range(40), pyarrow.time32("s")), "date"),
        (pyarrow.array(range(40), pyarrow.timestamp("s", "Asia/Tokyo")), "date"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_each_arrow_type_in_a_file_and_in_a_dataframe(cells, kind):
    if cells.type == pyarrow.string_view():
        pytest.importorskip("pyarrow", "21", reason="Arrow writes string views from version 21 on")
    column, values = column_of(written(cells))
    assert (column.kind, len(values)) == (kind, 40)
    backed = pd.DataFrame({"c": pd.arrays.ArrowExtensionArray(cells)})
    for frame in (backed, pd.DataFrame({"c": cells.to_pylist()}, dtype=object)):
        if frame is backed or not pyarrow.types.is_dictionary(cells.type):
            assert_array_equal(ColumnReader().fit(frame).transform(frame)[:, 0], values)


def test_pandas_categories_of_numbers_stay_categories():
    pd.DataFrame({"c": pd.Categorical([1, 2] * 20), "label": LABELS}).to_parquet("data.parquet")
    assert column_of("data.parquet")[0].levels == ("1", "2")


def test_a_column_of_lists_is_refused_only_if_it_is_used():
    table = pyarrow.table({"c": np.arange(40.0), "tags": [["u", "v"]] * 40, "label": LABELS})
    parquet.write_table(table, "data.parquet")
    assert column_of("data.parquet", ignore=["tags"])[0].kind == "number"
    with pytest.raises(DataError, match=r"column 'tags' holds lists.*dataset.ignore"):
        column_of("data.parquet")


def test_arff_keeps_fractions_and_its_declared_dates():
    header = '@relation r\n@attribute d date "MM/dd/yyyy"\n@attribute x integer\n'
    rows = "02/01/2020,0.10,a\n% a comment\n03/01/2020,?,b\n"
    Path("data.arff").write_text(f"{header}@attribute class {{a,b}}\n@data\n{rows}")
    train = load_files("data.arff", "data.arff", mixed=True).train
    assert train.X.d.tolist() == [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-03-01")]
    assert (train.X.x[0], train.lines.tolist()) == (0.1, [6, 8])


def test_a_lazy_frame_is_told_to_collect():
    class LazyFrame:
        pass

    with pytest.raises(ValueError, match=r"X\.collect\(\)"):
        AutoClassifier().fit(LazyFrame(), LABELS)


X = np.linspace(0, 1, 40)[:, None]
HALF = (X[:, 0] > 0.5).astype(int)


@pytest.mark.parametrize("kind", [AutoClassifier, MANDyClassifier, ARRClassifier])
@pytest.mark.parametrize(
    "y",
    [
        pd.Series(HALF, dtype=object),
        pd.Series(HALF + 2**60, dtype="Int64"),
        pd.Series(HALF + 2**60, dtype="int64[pyarrow]"),
        pd.Series(HALF, dtype="boolean"),
        pd.qcut(pd.Series(X[:, 0]), 2),
    ],
    ids=lambda y: str(y.dtype),
)
def test_labels_come_back_as_they_went_in(kind, y):
    save(kind().fit(X, y), "model.npz")
    model = load("model.npz")
    found = model.predict(X[[0, -1]]).tolist()
    assert [*map(repr, found)] == [*map(repr, y.iloc[[0, -1]].astype(object).tolist())]
    assert model.score(X, y) > 0.9


def test_a_faulty_arff_value_with_a_percent_sign_is_named_as_damage():
    Path("data.arff").write_text("@relation r\n@attribute y {a,b}\n@data\n5%n\n")
    with pytest.raises(DataError, match="not an ARFF file"):
        column_of("data.arff")
