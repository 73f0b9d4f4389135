"""Runs with default settings: scores that can be believed, and nothing lost or leaked."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.datasets import load_diabetes

from ttlearn.basis import Centred
from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import load_files
from ttlearn.lab import run as lab
from ttlearn.lab.config import compose
from ttlearn.lab.model import build_estimator
from ttlearn.storage.files import load

from commands import finish, start
from helpers import digits


def write_pictures(names, values):
    for name, value in zip(names, values, strict=True):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.full((4, 4), value, "u1")).save(name)


def brightness(samples):
    return np.asarray(samples.X)[:, 0].round().astype(int)


def test_copies_stay_on_one_side_of_every_split(run, rng):
    np.savez("a.npz", X=np.tile(rng.random((100, 5)), (3, 1)), y=np.tile(np.arange(100) % 2, 3))
    words = "dataset=files", "dataset.train=a.npz", "method=gaussian", "method.ridge=0"
    metrics, _ = run(*words, "folds=3")
    assert metrics["train_accuracy"] == 1
    assert max(metrics["test_accuracy"], metrics["validation_accuracy"]) < 0.8


def test_repeats_in_a_given_test_set_are_counted_and_left_out_of_a_second_score(run):
    X, y = digits()
    np.savez("a.npz", x_train=X[:100], y_train=y[:100], x_test=X[20:200], y_test=y[20:200])
    metrics, _ = run("dataset=files", "dataset.train=a.npz", "method=mandy")
    assert metrics["test_repeats"] == 80
    assert metrics["test_accuracy_without_repeats"] < metrics["test_accuracy"]


def test_pictures_take_groups_from_a_table_or_from_folders():
    write_pictures([f"a/{k // 4 % 2}/p{k // 4}/{k}.png" for k in range(80)], range(80))
    rows = "".join(f"{k}.png,p{k // 4},{k // 4 % 2}\n" for k in range(80))
    Path("notes.csv").write_text("file,patient,label\n" + rows)
    for settings in ({"groups": 2}, {"groups": "patient", "train_labels": "notes.csv"}):
        data = load_files("a", **settings)
        assert not set(brightness(data.train) // 4) & set(brightness(data.test) // 4)


def test_titles_settle_a_label_table_or_it_is_refused(rng):
    write_pictures([f"a/{k + 1}.png" for k in range(30)], range(30))
    order = rng.permutation(30)
    rows = "".join(f"{j + 1},{k + 1},{j % 5},{j % 4},c{k % 3}\n" for j, k in enumerate(order))
    Path("labels.csv").write_text("id,image_id,x,y,label\n" + rows)
    train = load_files("a", train_labels="labels.csv", test_size=0).train
    assert train.y.tolist() == [f"c{k % 3}" for k in brightness(train)]
    Path("labels.csv").write_text("first,second,x,y,label\n" + rows)
    with pytest.raises(DataError, match="could both name"):
        load_files("a", train_labels="labels.csv")


def test_a_table_in_order_of_time_is_tested_on_its_end_without_its_row_numbers(rng):
    walks = pd.DataFrame(rng.normal(size=(400, 4)).cumsum(axis=0), columns=[*"abc", "target"])
    walks.assign(n=range(400)).to_csv("a.csv", index=False)
    data = load_files("a.csv", task="regression")
    assert np.allclose(data.test.X, walks.iloc[320:, :3])


@pytest.mark.parametrize("method", ["mandy", "arr"])
def test_the_papers_settings_stay_with_the_papers_data(run, method):
    papers = build_estimator(compose(["dataset=fashion", f"method={method}"]), False, None)
    assert papers.basis.alpha == 0.19 * np.pi and not papers.fit_intercept
    assert papers.ridge == 0 if method == "mandy" else papers._is_least_squares
    load_diabetes(as_frame=True, scaled=False).frame.to_csv("a.csv", index=False)
    words = "dataset=files", "dataset.train=a.csv", "dataset.task=regression"
    metrics, folder = run(*words, f"method={method}")
    assert metrics["test_r2"] > 0.3
    assert isinstance(load(folder / "model.npz")[-1].basis_, Centred) == (method == "arr")


def test_a_failed_run_leaves_the_earlier_files(run):
    _, folder = run("train_size=100")
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(MemoryError):
        lab.run(compose(["memory_limit=100kB"]), lab.Job(folder))
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


def test_a_value_from_the_environment_is_not_recorded_but_makes_a_new_run(store):
    loader = "def load(password):\n    return [[0], [1], [2], [3]] * 5, [0, 0, 1, 1] * 5\n"
    Path("mine.py").write_text(loader)
    words = "dataset._target_=mine.load", "+dataset.password=${oc.env:WORD}", "figures=false"
    for word in ("hunter2", "hunter3"):
        code, output = finish(start("run", *words, WORD=word))
        assert code == 0 and word not in output, output
    assert len({file.read_text() for file in Path().glob("outputs/*/*/metrics.json")}) == 2
    assert not [
        file for file in Path().rglob("*") if file.is_file() and b"hunter" in file.read_bytes()
    ]


def test_too_many_columns_are_refused():
    Path("a.csv").write_text(("1," * 200_001 + "1\n") * 3)
    with pytest.raises(DataError, match="limit of 200,000"):
        load_files("a.csv")
