"""Serving through MLflow, and the small faults on the way from a command to its output."""

import json
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from mlflow.pyfunc import scoring_server
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from ttlearn import ARRClassifier, AutoClassifier, AutoRegressor, MANDyClassifier, save
from ttlearn.estimators import labels
from ttlearn.images import Scale
from ttlearn.lab import serving, uncast_input
from ttlearn.lab.config import compose

from commands import finish, start
from helpers import digits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def served(model, name="model"):
    save(model, f"{name}.npz")
    serving.package_model(Path(f"{name}.npz"), Path(name))
    return mlflow.pyfunc.load_model(name)


def by_server(model, text, kind="text/csv"):
    reply = scoring_server.invocations(text, kind, model, model.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


def german_model(kilometres):
    written = [f"{value:,.1f}".translate(str.maketrans(",.", ".,")) for value in kilometres]
    return AutoRegressor().fit(pd.DataFrame({"km": written}), kilometres / 1000)


@pytest.fixture
def casts(monkeypatch):
    """MLflow's functions that cast. Whatever wraps them is undone after the test."""

    def current():
        modules = mlflow.pyfunc, scoring_server, scoring_server
        return [
            (m, c[1], getattr(m, c[1])) for m, c in zip(modules, uncast_input.CASTS, strict=True)
        ]

    for module, name, function in current():
        monkeypatch.setattr(module, name, function)
    uncast_input.pass_input_uncast.cache_clear()
    return current


def test_a_new_model_patches_nothing_and_rescales_no_number(casts):
    before = casts()
    model = served(german_model(np.arange(10, 130) * 1000))
    assert casts() == before
    with pytest.raises(ValueError, match="Send this column as text"):
        by_server(model, "km\n80.000\n120.000\n")
    assert_allclose(model.predict(pd.DataFrame({"km": [80_000.0, 20_000.5]})), [80, 20], atol=1)


def test_a_number_that_could_mean_either_is_refused():
    model = served(german_model(np.geomspace(1, 100_000, 80)))
    with pytest.raises(ValueError, match="may mean 80000"):
        model.predict(pd.DataFrame({"km": [80.0]}))
    assert_allclose(model.predict(pd.DataFrame({"km": ["80.000"]})), 80, rtol=0.1)


def test_a_model_of_an_earlier_release_is_still_served_and_changes_no_other(casts):
    columns = infer_signature(pd.DataFrame({"km": [1.0]}))
    save(german_model(np.geomspace(1, 100_000, 80)), "model.npz")
    as_released = {"loader_module": "ttlearn.lab.serving", "data_path": "model.npz"}
    mlflow.pyfunc.save_model("old", signature=columns, pip_requirements=[], **as_released)
    old = mlflow.pyfunc.load_model("old")
    assert_allclose(by_server(old, "km\n80.000\n"), 80, rtol=0.1)
    request = json.dumps({"dataframe_records": [{"km": "80.000"}]})
    assert_allclose(by_server(old, request, "application/json"), 80, rtol=0.1)
    assert_allclose(old.predict([[80_000]]), 80, rtol=0.1)

    other = type("Other", (), {"flavors": {"python_function": {"loader_module": "other"}}})
    schema = columns.inputs
    parsed = scoring_server._parse_json_data(request, other, schema)
    assert parsed.data.km.tolist() == [80.0]
    with pytest.raises(mlflow.MlflowException, match="missing inputs"):
        mlflow.pyfunc._validate_prediction_input(
            pd.DataFrame({"b": [1]}), None, schema, None, "other"
        )


def test_pictures_come_in_each_of_mlflows_forms():
    X, y = digits(200)
    model = served(make_pipeline(Scale(shape=(8, 8)), MANDyClassifier()).fit(X, y.astype(str)))
    pictures = X[:2].reshape(2, 8, 8)
    for request in (
        *(X[:2], pictures, pictures[..., None], {"image": pictures}, pictures.tolist()),
        *(pd.DataFrame({"image": list(X[:2])}), pd.DataFrame(X[:2])),
    ):
        assert model.predict(request).tolist() == y[:2].astype(str).tolist()
    assert model.metadata.get_output_schema().to_dict()[0]["type"] == "string"


@pytest.mark.parametrize(
    "typed", ["2024_01", "1.10", "1e3", "+1", r"\\server\share\d.csv", r"C:\data\new", "1_0.csv"]
)
def test_names_reach_the_config_as_they_were_typed(typed):
    words = "dataset=files", f"dataset.train={typed}", f"dataset.ignore=[{typed},2]"
    dataset = compose([*words, "dataset.label=-1"])["dataset"]
    assert (dataset["train"], dataset["ignore"], dataset["label"]) == (typed, [typed, 2], -1)


def test_a_run_folder_that_takes_no_log_is_named():
    Path("locked/run.log").mkdir(parents=True)  # which stops root too
    code, output = finish(start("run", "hydra.run.dir=locked"))
    assert code == 1 and "locked cannot be written" in output


def test_a_code_page_costs_no_summary_and_chdir_breaks_no_path(store, monkeypatch):
    rows = "".join(f"{k / 40},{int(k > 20)}\n" for k in range(40))
    Path("d.csv").write_text("a,Klasa_\u0142\n" + rows, "utf-8")
    Path("narrow.py").write_text(
        "import sys\nsys.stdout.reconfigure(encoding='cp1252', errors='strict')\n"
        "from ttlearn.lab.cli import execute\nexecute('ttlearn.lab.commands.run')\n"
    )
    words = "dataset=files dataset.train=d.csv method=mandy figures=false hydra.job.chdir=true"
    code, output = finish(start(Path("narrow").resolve(), *words.split()))
    assert code == 0 and "Klasa_\\u0142" in output and "run id" in output
    assert len(store.client.search_runs([store.experiment_id])) == 1


@pytest.mark.parametrize("model", [MANDyClassifier(), ARRClassifier(), AutoClassifier()], ids=type)
def test_very_many_classes_get_a_message(model, monkeypatch):
    monkeypatch.setattr(labels, "memory_budget", lambda _: 8 * 10**9)
    with pytest.raises(MemoryError, match=r"20,000 classes.*regression"):
        model.fit(np.arange(60_000.0)[:, None], np.arange(60_000) % 20_000)
