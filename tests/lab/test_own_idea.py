"""Runs with a user's own parts, from examples/own_idea and from small modules."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from hatchling.build import build_wheel

from ttlearn import load
from ttlearn.lab.config import compose, settings_digest

from commands import finish, start
from helpers import ROOT

EXAMPLE = ROOT / "examples" / "own_idea"
PARTS = """
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.datasets import load_diabetes, load_digits
from ttlearn.basis import Basis
from .helper import WIDTH

class Wave(Basis):
    def local_vectors(self, X):
        return [np.array([np.cos(WIDTH * x), np.sin(WIDTH * x)]) for x in X.T]

class Commonest(ClassifierMixin, BaseEstimator):
    def __init__(self, flaw=None):
        self.flaw = flaw
    def fit(self, X, y):
        self.label_ = np.bincount(y).argmax()
        self.rule_ = (lambda: 1) if self.flaw == "lambda" else None
        Commonest.owner = self
        return self
    def predict(self, X):
        is_lost = self.flaw == "global" and Commonest.owner is not self
        return np.full(len(X), self.label_ + is_lost)

class FirstColumns(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        self.width_ = 1 + y.max()
        return self
    def transform(self, X):
        return X[:, : self.width_]

def pictures():
    digits = load_digits()
    return digits.images[:200], digits.target[:200], digits.images[200:300], digits.target[200:300]

def table(rows):
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    return X[:rows], y[:rows]

def in_another_order():
    X, y, X_test, y_test = pictures()
    return X, X_test, y, y_test

def never():
    raise SystemExit("The data was loaded.")
"""


@pytest.fixture
def parts(monkeypatch):
    Path("ideas").mkdir()
    Path("ideas/parts.py").write_text(PARTS)
    Path("ideas/helper.py").write_text("WIDTH = 0.5\n")
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "ideas"]:
        del sys.modules[name]


def test_the_example_runs_from_a_wheel_and_its_model_predicts_in_a_new_process(store, monkeypatch):
    shutil.copytree(EXAMPLE, ".", dirs_exist_ok=True)
    site = Path("site").resolve()
    with monkeypatch.context() as patch:
        patch.chdir(ROOT)
        wheel = build_wheel(str(site))
    zipfile.ZipFile(site / wheel).extractall(site)
    # Numba finds its kernels by their files' times, so the checkout's save compiling them again.
    shutil.copytree(ROOT / "src/ttlearn/kernels", site / "ttlearn/kernels", dirs_exist_ok=True)
    words = "run --config-dir conf dataset=spirals basis=bumps method=log_cosh hydra.run.dir=mine"
    done = subprocess.run(
        [sys.executable, "-P", "-m", "ttlearn", *words.split(), "figures=false"],
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert str(site) in Path("mine/.hydra/hydra.yaml").read_text()
    [run] = store.client.search_runs([store.experiment_id])
    assert run.data.metrics["test_accuracy"] > 0.95
    assert run.data.params["method.loss._target_"] == "mylab.LogCosh"
    assert Path("mine/code/mylab.py").read_bytes() == Path("mylab.py").read_bytes()

    Path("new.csv").write_text("-0.208,0.455\n")
    code, output = finish(start("predict", "model=mine", "input=new.csv"))
    assert code == 1 and "'mylab', which is not trusted" in output
    code, output = finish(start("predict", "model=mine", "input=new.csv", "trusted=mylab"))
    assert code == 0 and "Predicted: 0" in output


def test_an_edit_reruns_the_job_and_no_edit_skips_it(store):
    shutil.copytree(EXAMPLE, ".", dirs_exist_ok=True)
    words = "--config-dir", "conf", "dataset=spirals", "method=parzen", "figures=false"
    words += "hydra.job.chdir=true", "hydra.run.dir=out"
    outputs = [finish(start("run", *words))[1] for _ in range(2)]
    Path("mylab.py").write_text(
        Path("mylab.py").read_text().replace("(2 * self.w", "(200 * self.w")
    )
    outputs.append(finish(start("run", *words))[1])
    assert ["Skipped" in output for output in outputs] == [False, True, False], outputs
    after, before = store.client.search_runs([store.experiment_id])
    assert after.data.metrics["test_log_loss"] > 2 * before.data.metrics["test_log_loss"]


@pytest.mark.usefixtures("parts")
def test_what_a_module_imports_is_its_code_too_and_the_model_is_served_if_trusted(
    run, store, monkeypatch
):
    words = "basis._target_=ideas.parts.Wave", "train_size=100"
    metrics, folder = run(*words)
    stored = {file.relative_to(folder / "code").as_posix() for file in folder.rglob("*.py")}
    assert stored == {"ideas/parts.py", "ideas/helper.py"}
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
    model = str(next(Path("mlruns").rglob("MLmodel")).parent)
    with pytest.raises(ValueError, match=r"TTLEARN_TRUSTED=ideas\.parts"):
        mlflow.pyfunc.load_model(model)
    monkeypatch.setenv("TTLEARN_TRUSTED", "ideas")
    assert mlflow.pyfunc.load_model(model).predict(np.zeros((2, 64))).shape == (2,)

    Path("ideas/helper.py").write_text("WIDTH = 2.25\n")
    assert run(*words)[0]["run_id"] == metrics["run_id"]  # this process still has the old code
    del sys.modules["ideas"], sys.modules["ideas.helper"], sys.modules["ideas.parts"]
    assert run(*words)[0]["test_accuracy"] != metrics["test_accuracy"]


@pytest.mark.usefixtures("parts")
@pytest.mark.parametrize("flaw", ["lambda", "global"])
def test_scores_outlive_a_model_that_cannot_be_stored(run, store, caplog, flaw):
    metrics, folder = run("method._target_=ideas.parts.Commonest", f"method.flaw={flaw}")
    assert "has no model file" in caplog.text and not (folder / "model.npz").exists()
    assert metrics["test_accuracy"] == metrics["test_constant_accuracy"]
    assert len(pd.read_csv(folder / "predictions.csv")) == 449
    assert store.client.get_run(metrics["run_id"]).info.status == "FINISHED"


@pytest.mark.usefixtures("parts")
def test_own_pictures_and_features_with_an_estimator_of_scikit_learn(run):
    metrics, folder = run(
        *("dataset._target_=ideas.parts.pictures", "features._target_=ideas.parts.FirstColumns"),
        *("method._target_=sklearn.linear_model.RidgeClassifier", "method.alpha=3"),
        *("resolution=reduced", "figures=true"),
    )
    model = load(folder / "model.npz", ["ideas", "sklearn"])
    assert list(model.named_steps) == ["scale", "pool", "features", "model"]
    assert (model[-1].alpha, model[-1].random_state) == (3, 0)
    assert (metrics["test_scored"], metrics["parameters"]) == (100, 110)
    assert metrics["test_auc"] > 0.8 and "test_log_loss" not in metrics
    assert (folder / "figures/confusion.png").exists()


@pytest.mark.usefixtures("parts")
def test_an_own_table_of_quantities(run):
    table = "dataset._target_=ideas.parts.table", "dataset.rows=300"
    metrics, folder = run(*table, "method=arr_huber", "method.rank=2")
    assert metrics["test_r2"] > 0.3 and metrics["test_scored"] == 60
    assert load(folder / "model.npz")[0].columns[0] == "age"
    with pytest.raises(ValueError, match="does not do regression"):
        run(*table, "method._target_=sklearn.svm.SVC")
    with pytest.raises(ValueError, match="not that of train_test_split"):
        run("dataset._target_=ideas.parts.in_another_order")


@pytest.mark.usefixtures("parts")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("method._target_=sklearn.svm.SVX", "sklearn.svm.SVX cannot be imported"),
        ("method._target_=sklearn.svm.SVC method.kernal=rbf", "Did you mean method.kernel"),
        ("method._target_=sklearn.decomposition.PCA", "needs fit and predict"),
        ("basis._target_=ideas.parts.Waves", "cannot be imported"),
        ("basis._target_=ideas.parts.Wave basis.alpha=3", "no option basis.alpha"),
        ("basis._target_=ideas.parts.Wave method=svc", "would go unused"),
        ("features._target_=ideas.parts.FirstColumns features.size=3", "no option features.size"),
        ("method=arr_hinge method.loss._target_=ideas.parts.Wave", "ttlearn.losses.Loss"),
        ("method=arr_hinge method.loss._target_=ideas.Loss", "method.loss._target_=ideas.Loss"),
        ("dataset.rows=3", "no option dataset.rows"),
    ],
)
def test_a_mistake_is_refused_before_the_data_is_loaded(run, words, message):
    with pytest.raises(ValueError, match=message):
        run("dataset._target_=ideas.parts.never", *words.split())


def test_every_argument_of_an_own_part_tells_runs_apart():
    target = "method._target_=sklearn.linear_model.Ridge"
    changes = [], ["method.fit_intercept=false"], ["method.max_iter=null"], ["method.alpha=2"]
    assert len({settings_digest(compose([target, *change])) for change in changes}) == 4


def test_a_released_config_finds_its_target_by_name(run):
    metrics, folder = run("train_size=60", "~method._target_", "~dataset._target_")
    assert run("train_size=60")[0]["run_id"] == metrics["run_id"]
    assert json.loads((folder / "metrics.json").read_text())["parameters"] == 60 * (64 + 10)
