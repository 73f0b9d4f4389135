import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from markdown_tables import markdown_text
from ttlearn import MANDyClassifier, load, save
from ttlearn.lab import cli
from ttlearn.lab.text import spreadsheet_text

from helpers import digits, write_idx

X, LABELS = digits(150)
PIXELS = (255 * X).astype("u1")
FRAME = pd.DataFrame(PIXELS).add_prefix("pixel")


@pytest.fixture
def predict(monkeypatch):
    def predict(model, path, *more):
        arguments = [f"model={model}", f"input={path}", "output=out.csv", *more]
        monkeypatch.setattr(sys, "argv", ["ttlearn", "predict", *arguments])
        cli.main()
        return pd.read_csv("out.csv", keep_default_na=False)

    return predict


def write_four_ways(part, rows):
    rows = rows[np.argsort(LABELS[rows], kind="stable")]
    images, labels = PIXELS[rows].reshape(-1, 8, 8), LABELS[rows].astype("u1")
    write_idx(Path(f"{part}-images-idx3-ubyte"), images)
    write_idx(Path(f"{part}-labels-idx1-ubyte"), labels)
    FRAME.iloc[rows].assign(label=labels).to_csv(f"{part}.csv", index=False)
    np.savez(f"{part}.npz", X=images, y=labels)
    for k, (image, label) in enumerate(zip(images, labels, strict=True)):
        Path(part, str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path(part, str(label), f"{k:03d}.png"))


def test_idx_csv_npz_and_pictures_give_the_same_predictions(run, predict):
    write_four_ways("train", np.arange(100))
    write_four_ways("test", np.arange(100, 150))
    forms, tables = ["-images-idx3-ubyte", ".csv", ".npz", ""], []
    for form in forms:
        metrics, folder = run(
            "dataset=files", f"dataset.train=train{form}", f"dataset.test=test{form}"
        )
        assert metrics["test_accuracy"] > 0.8
        tables.append(pd.read_csv(folder / "predictions.csv"))
        tables += [predict(folder / "model.npz", f"test{other}") for other in forms]
    for table in tables:
        pd.testing.assert_frame_equal(
            *(t.filter(regex="predicted|score") for t in (table, tables[0]))
        )
    assert predict(folder / "model.npz", "test/9/049.png")["sample"].tolist() == ["049.png"]


def test_mlflow_loads_the_model_without_pickle_and_predicts_the_same(run, load_served):
    FRAME.assign(label=LABELS).to_csv("train.csv", index=False)
    metrics, folder = run("dataset=files", "dataset.train=train.csv")
    served = load_served(metrics)
    expected = load(folder / "model.npz").predict(PIXELS).tolist()
    for given in (PIXELS, PIXELS.reshape(-1, 8, 8), FRAME.iloc[:, ::-1], pd.DataFrame(PIXELS)):
        assert served.predict(given).tolist() == expected
    assert not [f for f in Path("mlruns").rglob("*") if "pkl" in f.name or "pickle" in f.name]


def test_labels_stay_text_in_tables_and_figures(run, predict):
    names = np.array(
        ["=1+1", "@SUM(A1)", r"$\nothing{$", "-1", "-x", "a,b", "猫", "+2 m", "<b>", "0"]
    )
    FRAME.assign(label=names[LABELS]).to_csv("train.csv", index=False)
    folder = run("dataset=files", "dataset.train=train.csv", "figures=true")[1]
    expected = {"'=1+1", "'@SUM(A1)", r"$\nothing{$", "-1", "'-x", "a,b", "猫", "'+2 m", "<b>", "0"}
    assert set(predict(folder / "model.npz", "train.csv").predicted) == expected
    assert set(pd.read_csv(folder / "predictions.csv").true) == expected
    assert Image.open(io.BytesIO((folder / "figures/confusion.png").read_bytes())).width > 500


def test_escaping():
    assert [spreadsheet_text(x) for x in ("-1.5e3", -1, " =x", "\tx")] == [
        "-1.5e3",
        -1,
        "' =x",
        "'\tx",
    ]
    assert markdown_text("a|b\n<i>*$x$") == r"a\|b \<i\>\*\$x\$"


def test_a_sample_like_nothing_in_training_is_flagged(predict, caplog):
    save(MANDyClassifier().fit(FRAME, LABELS), "model.npz")
    pd.concat([FRAME[:2], 255 - FRAME[:1]]).iloc[:, ::-1].to_csv("my data (1).csv", index=False)
    table = predict("model.npz", "my data (1).csv")
    assert (table.unfamiliar.tolist(), table.predicted[:2].tolist()) == (
        [False, False, True],
        [0, 1],
    )
    assert "near zero for 1 of 3 samples (3)" in caplog.text


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("output=new.csv", "one of the inputs"),
        ("imput=x", "not an option"),
        ("model=new.csv", "damaged"),
    ],
)
def test_mistakes_get_one_message_and_lose_nothing(predict, more, message):
    save(MANDyClassifier().fit(FRAME, LABELS), "model.npz")
    FRAME.to_csv("new.csv", index=False)
    with pytest.raises(SystemExit, match=f"Error: .*{message}"):
        predict("model.npz", "new.csv", more)
    assert pd.read_csv("new.csv").shape == FRAME.shape
