"""The formats that sets of pictures and series are published in."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from pyarrow import parquet
from scipy.io import savemat

import ttlearn
from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import load_files

from helpers import digits, predict_file

X, LABELS = digits(120)
ROWS = (255 * X).astype(np.uint8)
NAMES = np.array([*"abcdefghij"])


def png(row):
    content = io.BytesIO()
    Image.fromarray(row.reshape(8, 8)).save(content, "PNG")
    return content.getvalue()


def write_shard(name, rows, labels):
    features = {"image": {"_type": "Image"}, "label": {"_type": "ClassLabel", "names": [*NAMES]}}
    cells = [{"bytes": png(row), "path": "x.png"} for row in rows]
    notes = {"huggingface": json.dumps({"info": {"features": features}})}
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pyarrow.table({"image": cells, "label": labels}, metadata=notes), name)


def assert_holds(part, rows, labels):
    assert part.shape == (8, 8, 1)
    assert_array_equal(part.X, rows)
    assert_array_equal(part.y, labels)


def test_hugging_faces_shards_with_their_class_names_and_an_unlabelled_test_split():
    write_shard("set/data/train-00000-of-00002.parquet", ROWS[:50], LABELS[:50])
    write_shard("set/data/train-00001-of-00002.parquet", ROWS[50:90], LABELS[50:90])
    write_shard("set/data/test-00000-of-00001.parquet", ROWS[90:], [-1] * 30)
    data = load_files("set")
    assert_holds(data.train, ROWS[:90], NAMES[LABELS[:90]])
    assert_holds(data.test, ROWS[90:], None)


def test_a_path_in_a_parquet_file_is_never_opened():
    Path("there.png").write_bytes(png(ROWS[0]))
    cells = [{"bytes": png(ROWS[0]), "path": None}, {"bytes": None, "path": "there.png"}]
    pd.DataFrame({"image": cells, "label": [0, 1]}).to_parquet("set.parquet")
    with pytest.raises(DataError, match="row 2 holds no picture file"):
        load_files("set.parquet")


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n\r\n")])
def test_a_metadata_jsonl_labels_the_pictures_beside_it(encoding, end):
    Path("set").mkdir()
    for k, row in enumerate(ROWS):
        Path(f"set/{k:03}.png").write_bytes(png(row))
    lines = [
        json.dumps({"file_name": f"{k:03}.png", "label": int(y)}) for k, y in enumerate(LABELS)
    ]
    Path("set/metadata.jsonl").write_bytes(end.join(lines[::-1]).encode(encoding))
    assert_holds(load_files("set", test_size=0).train, ROWS, LABELS)
    Path("set/metadata.jsonl").write_text("\n".join([*lines, "{"]))
    with pytest.raises(DataError, match="line 121 is no JSON record"):
        load_files("set", train_labels="set/metadata.jsonl")


def test_matlabs_structs_hold_pictures_by_columns():
    columns = ROWS.reshape(-1, 8, 8).mT.reshape(-1, 64)
    spans = {"train": slice(90), "test": slice(90, None)}
    parts = {k: {"images": columns[s], "labels": LABELS[s, None] * 1.0} for k, s in spans.items()}
    savemat("set.mat", {"dataset": parts | {"mapping": np.eye(2)}})
    data = load_files("set.mat")
    assert_holds(data.train, ROWS[:90], LABELS[:90])
    assert_array_equal(data.test.X, ROWS[90:])


def test_pixels_in_one_cell_with_a_column_of_splits(run, capsys):
    cells = [" ".join(map(str, row)) for row in ROWS]
    usage = ["Training"] * 90 + ["PublicTest", "PrivateTest"] * 15
    table = pd.DataFrame({"emotion": LABELS, "pixels": cells, "Usage": usage})
    table.to_csv("set.csv", index=False)
    data = load_files("set.csv")
    assert_holds(data.train, ROWS[:90], LABELS[:90])
    assert_holds(data.test, ROWS[90:], LABELS[90:])
    folder = run("dataset=files", "dataset.train=set.csv", "method=mandy")[1]
    table.iloc[:90].to_csv("seen.csv", index=False)
    assert_array_equal(predict_file(folder, "seen.csv").predicted, LABELS[:90])
    assert "Accuracy: 100.00% on 90 labelled samples" in capsys.readouterr().out
    table.loc[40, "pixels"] = cells[40][:-4]
    table.to_csv("set.csv", index=False)
    with pytest.raises(DataError, match="line 42: a picture needs 64 numbers"):
        load_files("set.csv")


def test_one_hot_columns_are_one_label():
    np.savetxt("set.data", np.c_[ROWS, np.eye(10)[LABELS]], fmt="%d")
    assert_holds(load_files("set.data", label=[*range(64, 74)], test_size=0).train, ROWS, LABELS)
    with pytest.raises(DataError, match="must hold zeros and ones"):
        load_files("set.data", label=[3, 64])


def test_several_labels_stay_so_in_a_test_file_that_has_one_in_each_row():
    marks = {"even": 1 - LABELS % 2, "large": LABELS > 4}
    table = pd.DataFrame(ROWS).add_prefix("p").assign(**marks)
    table.to_csv("train.csv", index=False)
    table[table.even != table.large].to_csv("test.csv", index=False)
    data = load_files("train.csv", "test.csv", label=[*marks])
    assert_array_equal(data.train.y, table[[*marks]].astype(int))
    assert_array_equal(data.test.y, data.train.y[table.even != table.large])


SERIES = np.random.default_rng(0).normal(size=(12, 6, 64)).round(3)  # with channels first


def series_file(kind, series=SERIES):
    texts = [[",".join(map(str, channel)) for channel in each] for each in series]
    if kind == "ts":
        top = "# A note\n@problemName Waves\n@classLabel true Up down\n@data\n"
        lines = [":".join([*each, ("Up", "down")[k % 2]]) for k, each in enumerate(texts)]
    else:
        steps = "".join(f"@attribute t{k} numeric\n" for k in range(64))
        top = f"@relation w\n@attribute s relational\n{steps}@end s\n"
        top += "@attribute c {Up,down}\n@data\n"
        lines = [
            "'" + "\\n".join(each) + "'," + ("Up", "down")[k % 2] for k, each in enumerate(texts)
        ]
    Path(f"set.{kind}").write_text(top + "\n".join(lines).replace("nan", "?") + "\n")
    return f"set.{kind}"


@pytest.mark.parametrize("kind", ["ts", "arff"])
def test_series_are_signals_with_their_channels(kind, run):
    train = load_files(series_file(kind), test_size=0).train
    assert (train.shape, train.source.grid) == (None, (1, 1, 64, 6))
    assert_allclose(train.X.reshape(12, 64, 6).mT, SERIES)
    assert train.y.tolist() == ["Up", "down"] * 6
    folder = run("dataset=files", f"dataset.train=set.{kind}", "method=convtn", "method.epochs=1")[
        1
    ]
    assert ttlearn.load(folder / "model.npz")[-1].network_.grid == (1, 64, 6)
    assert len(predict_file(folder, f"set.{kind}")) == 12


def test_gaps_and_short_series_are_filled_with_a_warning(caplog):
    series = [[[0, 1, 2, 3, 4]], [[0, np.nan, 4]], [[4, 2, 0, np.nan]], [[1, 1, 1, 1, 1]]]
    train = load_files(series_file("ts", series), test_size=0).train
    assert_allclose(train.X[1:3], [range(5), range(4, -1, -1)])
    assert "2 series of set.ts have gaps or another length" in caplog.text
    with pytest.raises(DataError, match="line 6: the series needs values in 2 channels"):
        load_files(series_file("ts", [[[1], [2]], [[1]]]))


@pytest.mark.parametrize(
    ("stored", "shape", "grid"),
    [
        ((64,), "[64]", (64,)),
        ((2, 32), "[32]", (1, 1, 32)),
        ((64,), "[4,4,4,1]", (4, 4, 4)),
        ((2, 4, 4, 2), "null", (2, 4, 4)),
    ],
)
def test_a_tree_gets_the_shape_of_a_signal_or_a_volume(run, stored, shape, grid):
    np.savez("set.npz", X=ROWS.reshape(-1, *stored), y=LABELS)
    words = f"dataset=files dataset.train=set.npz dataset.shape={shape} method=ttn"
    metrics, folder = run(*words.split())
    assert ttlearn.load(folder / "model.npz")[-1].basis_.grid_ == grid
    assert (
        metrics["test_accuracy"]
        > 0.7
        < np.mean(predict_file(folder, "set.npz").predicted == LABELS)
    )


def test_a_signal_with_its_channels_first_is_turned():
    np.savez("set.npz", X=SERIES, y=np.arange(12) % 2)
    assert_allclose(
        load_files("set.npz", shape=[64], test_size=0).train.X, SERIES.mT.reshape(12, -1)
    )
