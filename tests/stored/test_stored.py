"""What the releases stored opens, and answers as it did. Never rewrite their files.

format_1/ and format_2/ have one model of each kind, as it was first stored. record.py wrote the
folders that are named after releases, and record_tables.py wrote tables/.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import pyfunc
from numpy.testing import assert_allclose, assert_array_equal
from omegaconf import OmegaConf

import ttlearn
from ttlearn import load
from ttlearn.lab import run as lab
from ttlearn.lab.config import resolve

import record
import record_tables
from helpers import ESTIMATORS, predict_file

HERE = Path(__file__).parent
FIRST = sorted(file for file in HERE.glob("format_*/*.npz") if file.stem != "expected")
LATER = sorted(HERE.glob("*/models/*.npz"))
each_release = pytest.mark.parametrize("release", ["f8a90f0", "d9bc4d3", "982393e", "98fad35"])


def saved_again(model):
    ttlearn.save(model, "again.npz")
    return load("again.npz", "stored_idea")


@pytest.mark.parametrize("file", FIRST, ids=lambda path: path.stem)
def test_the_first_model_of_each_kind_predicts_the_same(file):
    expected = np.load(file.with_name("expected.npz"))
    for model in (load(file), saved_again(load(file))):
        found = getattr(model, "decision_function", model.predict)(expected["X"])
        if found.dtype.kind == "U":
            assert_array_equal(found, expected[file.stem])
        else:
            assert_allclose(found, expected[file.stem], rtol=1e-3, atol=1e-4)


def test_every_kind_of_estimator_has_a_stored_model():
    assert set(ESTIMATORS) <= {type(load(file, "stored_idea")) for file in (*FIRST, *LATER)}


def test_the_hinges_old_words_for_auto_are_converted():
    for release in ("982393e", "98fad35"):
        model = load(HERE / release / "models/arr_hinge.npz")
        assert (model.sweeps, model.init) == ("auto", "auto")
    assert load(HERE / "982393e/models/arr.npz").sweeps == 5


@pytest.mark.parametrize("name", ["arr", "arr_hinge", "dmrg"])
def test_a_stored_model_can_be_continued(name):
    model = load(HERE / f"982393e/models/{name}.npz").set_params(warm_start=True, sweeps=1)
    sweeps = len(model.losses_[0])
    assert len(model.fit(record.X, record.LABELS).losses_[0]) == sweeps + 1


@each_release
def test_a_stored_run_predicts_and_is_served_as_it_was(release):
    record.write_table(Path())
    expected = pd.read_csv(HERE / release / "run/predictions.csv")
    found = predict_file(HERE / release / "run", "table.csv")
    assert_allclose(found.filter(like="score_"), expected.filter(like="score_"), atol=1e-9)
    served = pyfunc.load_model(str(HERE / release / "mlflow_model"))
    assert_array_equal(served.predict(pd.read_csv("table.csv").drop(columns="y")), found.predicted)


@each_release
def test_a_stored_config_runs_again_and_loses_no_file_of_its_folder(release, store):
    record.write_table(Path())
    folder = Path(shutil.copytree(HERE / release / "run", "run"))
    before = json.loads((folder / "metrics.json").read_text())
    metrics = lab.run(resolve(OmegaConf.load(folder / "config.yaml")), lab.Job(folder))
    assert metrics["test_accuracy"] == pytest.approx(before["test_accuracy"], abs=0.05)
    was_listed = (HERE / release / "run/.ttlearn-files.json").exists()
    assert (folder / "model.kept-1.npz").exists() != was_listed


@pytest.mark.parametrize("file", LATER, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_model_answers_as_its_release_did(file):
    expected = json.loads(file.with_suffix(".json").read_text())
    for model in (load(file, "stored_idea"), saved_again(load(file, "stored_idea"))):
        found = record.answers(file.stem, model)
        assert found.keys() == expected.keys()
        for question, answer in expected.items():
            assert_allclose(found[question], answer, rtol=1e-5, atol=1e-6, err_msg=question)


@pytest.mark.parametrize("model", sorted(HERE.glob("tables/*.npz")), ids=lambda path: path.stem)
def test_a_stored_model_reads_its_file_as_its_release_did(model):
    record_tables.write_tables(Path())
    shutil.copy(model, "model.npz")
    table = next(Path().glob(f"{model.stem.partition('_')[2]}.*"))
    expected = pd.read_csv(model.with_suffix(".csv")).predicted
    assert_allclose(predict_file(".", table).predicted, expected, atol=1e-6)
