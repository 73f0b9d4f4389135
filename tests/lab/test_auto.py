import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from ttlearn import load
from ttlearn.lab.config import compose
from ttlearn.lab.summary import summary

from commands import finish, start
from helpers import digits, predict_file

FILES = "dataset=files", "dataset.train=data.csv"
OF_A_METHOD = """method.ridge=1 basis=polynomial basis.alpha=1 dataset.alpha=1 tune.method=loo
dataset.scaling=none features=patches resolution=full deskew=true augment.flip=true curve=5"""


@pytest.fixture
def table(rng):
    frame = pd.DataFrame(
        {
            "code": rng.integers(0, 10**6, 120),
            "size": rng.random(120).round(3),
            "kind": rng.choice(["a", "b", None], 120),
        }
    )
    frame["price"] = 10 * frame["size"] + 3 * (frame.kind == "a")
    frame.loc[::17, "size"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("more", "method"),
    [
        ("", "auto"),
        (
            "dataset.label=x seed=1 train_size=9 memory_limit=1GB hydra.run.dir=x",
            "auto",
        ),
        ("method=arr", "arr"),
        *(
            (key, "mandy")
            for key in [
                "method.ridge=1",
                "basis=polynomial",
                "basis.alpha=1",
                "dataset.alpha=1",
                "tune.method=loo",
                "dataset.scaling=none",
                "features=patches",
                "resolution=full",
                "deskew=true",
                "augment.flip=true",
                "curve=5",
            ]
        ),
    ],
)
def test_files_take_auto_unless_the_command_says_anything_of_a_method(more, method):
    assert compose([*FILES, *more.split()])["method"]["name"] == method


def test_the_command_itself_takes_auto():
    code, output = finish(start("run", "--cfg", "job", *FILES))
    assert code == 0 and "name: auto" in output


@pytest.mark.parametrize(("header", "ignore"), [(True, 0), (False, 0), (False, "")])
def test_the_command_line_the_server_and_python_agree_on_raw_rows(
    run, load_served, table, header, ignore
):
    table.to_csv("data.csv", index=False, header=header, na_rep="?")
    overrides = (
        *FILES,
        "dataset.task=regression",
        "dataset.label=-1",
        f"dataset.ignore=[{ignore}]",
        "figures=true",
    )
    metrics, folder = run(*overrides)
    assert metrics["test_r2"] > 0.8 > 0 >= metrics["test_constant_r2"]
    assert Image.open(folder / "figures/predicted.png").width > 500
    text = summary(compose(overrides), metrics, folder)
    assert all(
        words in text
        for words in (
            "price" if header else "column at position 3",
            "test R^2",
            "a constant",
            "Laplace",
        )
    )

    raw = pd.read_csv("data.csv", header=0 if header else None)
    expected = load(folder / "model.npz").predict(raw)
    found = predict_file(folder, "data.csv")
    assert_allclose(found.predicted, expected)
    assert found.lower.lt(found.predicted).all() and found.upper.gt(found.predicted).all()
    table.iloc[[0], :-1].to_csv("one.csv", index=False, header=header)
    assert_allclose(predict_file(folder, "one.csv").predicted, expected[:1])

    served = load_served(metrics)
    for given in (raw, raw.to_numpy(), json.loads(raw.to_json(orient="records"))):
        assert_allclose(served.predict(given), expected)


def test_pgm_pictures_with_a_val_folder(run):
    for k, (row, label) in enumerate(zip(*digits(200), strict=True)):
        folder = Path("set", "train" if k < 150 else "val", str(label))
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 * row).reshape(8, 8).astype("u1")).save(folder / f"{k}.pgm")
    metrics, folder = run("dataset=files", "dataset.train=set", "figures=true")
    assert (metrics["train_size"], metrics["test_scored"]) == (150, 50)
    assert metrics["test_accuracy"] > 0.85 > 0.2 > metrics["test_constant_accuracy"]
    expected = pd.read_csv(folder / "predictions.csv").drop(columns="true")
    pd.testing.assert_frame_equal(predict_file(folder, "set/val"), expected)
    Path("set/test").symlink_to("val")
    assert run("dataset=files", "dataset.train=set", "method=mandy")[0]["validation_scored"] == 50


def test_auto_refuses_the_settings_of_other_methods(run):
    with pytest.raises(ValueError, match="Leave out features"):
        run("method=auto", "features=patches")


REGRESSION = *FILES, "dataset.task=regression", "dataset.label=price"


def test_groups_stay_whole_in_the_test_split_and_are_no_feature(run, table):
    table.assign(shop=np.arange(120) % 15).to_csv("data.csv", index=False)
    metrics, folder = run(*REGRESSION, "dataset.groups=shop")
    tested = pd.read_csv(folder / "predictions.csv").line - 2
    assert (tested % 15).value_counts().tolist() == [8] * 3
    assert "12 groups" in metrics["held_out_on"]
    assert "shop" not in load(folder / "model.npz")[-1].column_weights_
    assert len(predict_file(folder, "data.csv")) == 120


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_the_latest_rows_are_the_test_split(run, table, method):
    table.dropna(subset="size").to_csv("data.csv", index=False)
    metrics, folder = run(*REGRESSION, "dataset.ordered=true", f"method={method}")
    assert pd.read_csv(folder / "predictions.csv").line.tolist() == list(range(92, 114))
    assert ("latest" in metrics.get("held_out_on", "")) == (method == "auto")
    assert "fitted to 90 of 112 rows" in summary(compose(REGRESSION), metrics, folder)


def test_all_rows_train_the_model_without_a_test_split(run, table):
    table.to_csv("data.csv", index=False)
    metrics, folder = run(*REGRESSION, "dataset.test_size=0", "figures=true")
    text = summary(compose(REGRESSION), metrics, folder)
    assert "fitted to all 120 rows" in text and f"{metrics['held_out_score']:.4f}" in text
    assert "test_r2" not in metrics and not (folder / "predictions.csv").exists()
    assert load(folder / "model.npz")[-1].training_rows_ == 120
