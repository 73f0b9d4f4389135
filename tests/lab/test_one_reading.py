"""A model reads files, DataFrames and requests as it read its training file."""

import json
import logging
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from importlib.metadata import version
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from packaging.version import Version

from ttlearn import AutoRegressor, load, save
from ttlearn.datasets.files import load_files, read_like
from ttlearn.lab.config import compose
from ttlearn.lab.inputs import expected_input
from ttlearn.lab.summary import summary

from commands import finish, start
from helpers import STARTED, predict_file

REGRESSION = "dataset=files", "dataset.train=train.csv", "dataset.task=regression"


def cars(rng, size=120):
    frame = pd.DataFrame({"km": rng.integers(1000, 200_000, size), "age": rng.random(size) * 9})
    frame["sold"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 700, size), "D")
    frame["make"] = rng.choice(["VW", "Opel"], size)
    frame["note"] = np.nan
    frame["price"] = (30_000 - frame.km / 10 - 500 * frame.age).round()
    return frame.round({"age": 1})


def in_german(frame):
    grouped = frame.assign(km=frame.km.map("{:,}".format).str.replace(",", "."))
    return grouped.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")


@pytest.fixture
def german(run, rng):
    Path("train.csv").write_text("Used cars\n" + in_german(cars(rng)) + "\nQuelle: eigene Daten\n")
    return run(*REGRESSION, "dataset.label=price")


TYPED = {"km": 80_000, "age": 3, "sold": "2024-02-01", "make": "VW", "note": None}
WRITTEN = {"km": "80.000", "age": "3", "sold": "01.02.2024", "make": "VW", "note": "called"}


def test_a_lone_row_is_read_as_training_was(german, caplog):
    metrics, folder = german
    model = load(folder / "model.npz")
    expected = model.predict([TYPED])
    assert expected == pytest.approx(20_500, rel=0.02)
    Path("one.csv").write_text(pd.DataFrame([WRITTEN]).to_csv(index=False, sep=";"))
    caplog.clear()
    assert_allclose(predict_file(folder, "one.csv").predicted, expected)
    assert_allclose(model.predict([WRITTEN]), expected)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert "1 (title), 124 (notes)" in summary(compose(REGRESSION), metrics, folder)
    assert pd.read_csv(folder / "predictions.csv").columns[-1] == "line"


def test_each_row_that_is_not_empty_gets_one_answer_and_its_line(german):
    rows = ["buyer;km;age;sold;make;note", 'Ann;80.000;3;01.02.2024;VW;"two\nlines"', "Bob;;;;;"]
    rows += [";;;;;", "", "Cy;80.000;3;01.02.2024;Fiat;", "", "Mary Ann Lee;;;;;"]
    Path("new.csv").write_text("\n".join(rows))
    found = predict_file(german[1], "new.csv")
    assert (found.columns[-1], found.line.tolist()) == ("line", [2, 4, 7, 9])
    assert found.unfamiliar.tolist() == [False, True, True, True]


def test_other_methods_keep_the_decimal_mark_too(run, rng):
    Path("train.csv").write_text(in_german(cars(rng)[["km", "age", "price"]]))
    folder = run(*REGRESSION, "method=laplace", "dataset.scaling=columns", "dataset.decimal=,")[1]
    Path("one.csv").write_text("km;age\n80.000;3\n")
    assert predict_file(folder, "one.csv").predicted[0] == pytest.approx(20_500, rel=0.02)


def test_a_libsvm_file_may_have_a_later_index(run, rng):
    Path("train").write_text("".join(f"{k % 2} 1:{k % 2 + rng.random() / 2}\n" for k in range(40)))
    folder = run("dataset=files", "dataset.train=train")[1]
    Path("new").write_text("0 1:0.2 7:5\n\n0 1:1.2\n")
    found = predict_file(folder, "new")
    assert (found.predicted.tolist(), found.line.tolist()) == ([0, 1], [1, 3])


def test_names_and_marks_need_no_quotes_on_the_command_line(store, rng):
    table = cars(rng).rename(columns={"price": "Sales (EUR)", "make": "it's=é"})
    Path("my cars (1), new.csv").write_text(in_german(table), "utf-8")
    words = "dataset.train=my cars (1), new.csv", "dataset.label=Sales (EUR)", "dataset.header=1"
    words += "dataset.delimiter=;", "dataset.decimal=,", "dataset.ignore=[it's=é,note]"
    code, output = finish(start("run", *REGRESSION[::2], *words, "figures=false"))
    assert code == 0 and "Sales (EUR)" in output and "it's=é" not in output


def post(port, body, kind="application/json"):
    address = f"http://127.0.0.1:{port}/invocations"
    content = body if isinstance(body, str) else json.dumps(body)
    request = urllib.request.Request(address, content.encode(), {"Content-Type": kind})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return json.load(response)["predictions"]


@pytest.mark.skipif(
    Version(version("mlflow")) < Version("3.11") and Version(version("starlette")).major >= 1,
    reason="before version 3.11, MLflow's server does not start on Starlette 1",
)
def test_the_real_server(german, store):
    metrics, folder = german
    model = next(Path("mlruns").rglob("MLmodel")).parent
    described = mlflow.pyfunc.load_model(str(model)).metadata
    kinds = {"km": "number", "age": "number", "sold": "date", "make": "category", "note": "unused"}
    assert described.metadata["input"]["columns"] == kinds
    assert described.get_output_schema().to_dict()[0]["type"] == "double"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "mlflow", "models", "serve", "--env-manager", "local"]
    command += ["-m", f"runs:/{metrics['run_id']}/model", "--port", str(port)]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"MLFLOW_TRACKING_URI": store.uri, "PATH": path}
    STARTED.append(server := subprocess.Popen(command, env=environment, start_new_session=True))
    for _ in range(600):
        assert server.poll() is None
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                break
        time.sleep(0.2)

    Path("one.csv").write_text(pd.DataFrame([WRITTEN]).to_csv(index=False))
    expected = predict_file(folder, "one.csv").assign(line=1)
    for body in (
        {"dataframe_records": [TYPED]},
        {"dataframe_records": [WRITTEN]},
        {"inputs": [list(WRITTEN.values())]},
        {"inputs": TYPED},
    ):
        assert_allclose(post(port, body), expected.predicted)
    with pytest.raises(urllib.error.HTTPError) as refusal:
        post(port, Path("one.csv").read_text(), "text/csv")
    assert "Send this column as text" in json.load(refusal.value)["message"]
    details = post(port, {"dataframe_records": [WRITTEN], "params": {"details": True}})
    pd.testing.assert_frame_equal(pd.DataFrame(details), expected)


def random_table(rng, size=48):
    minutes = pd.to_timedelta(rng.integers(0, 10**6, size), "min")
    columns = {
        "mass": rng.normal(0, 3000, size).round(2),
        "km": rng.integers(1000, 200_000, size).astype(float),
        "when": pd.Timestamp("2023-01-01") + minutes,
        "town": rng.choice(["Köln", "a, b; c", 'the "old" one', "x|y"], size),
        "ratio": rng.uniform(1, 9, size).round(3),
    }
    names = ["mass", *rng.permutation(list(columns)[1:])[: rng.integers(1, 5)]]
    table = pd.DataFrame({str(name): columns[name] for name in names})
    table = table.mask(rng.random(table.shape) < 0.08).dropna(how="all").reset_index(drop=True)
    return table, table.mass.fillna(0) + rng.normal(size=len(table))


CONVENTIONS = st.fixed_dictionaries(
    {
        "decimal": st.sampled_from(".,"),
        "grouped": st.booleans(),
        "dates": st.sampled_from(
            ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]
        ),
        "gap": st.sampled_from(["", "NA", "?"]),
    }
)
FORMATS = st.sampled_from([",", ";", "\t", "|", "xlsx", "parquet", "arff"])


def as_text(table, convention):
    def spelled(cells):
        if cells.dtype.kind == "M":
            return cells.dt.strftime(convention["dates"])
        if cells.dtype.kind != "f":
            return cells
        text = cells.map(("{:,.12g}" if convention["grouped"] else "{:.12g}").format, "ignore")
        marks = str.maketrans(".,", ".," if convention["decimal"] == "." else ",.")
        return text.map(lambda cell: cell.translate(marks), "ignore")

    return table.apply(spelled).astype(object).fillna(convention["gap"])


def write(table, form, convention, title):
    path = Path(f"table.{form if form.isalpha() else 'csv'}")
    if form == "parquet":
        table.to_parquet(path, index=False)
    elif form == "xlsx":
        table.to_excel(path, index=False, startrow=2 * title)
    elif form == "arff":
        kinds = {"f": "real", "M": 'date "yyyy-MM-dd HH:mm:ss"'}
        head = [f"@attribute {n} {kinds.get(table[n].dtype.kind, 'string')}\n" for n in table]
        cells = table.map(lambda cell: "?" if pd.isna(cell) else f"'{cell}'")
        rows = [",".join(row) + "\n" for row in cells.to_numpy()]
        path.write_text("".join(["@relation r\n", *head, "@data\n", *rows]), "utf-8")
    else:
        content = as_text(table, convention).to_csv(index=False, sep=form)
        path.write_text("Our table\n\n" * title + content, "utf-8")
    return path


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 2**32 - 1), CONVENTIONS, FORMATS, st.booleans(), st.data())
def test_any_rows_in_any_format_get_the_answers_of_the_clean_frame(
    seed, convention, form, title, data
):
    table, y = random_table(np.random.default_rng(seed))
    expected = AutoRegressor().fit(table, y).predict(table)
    path = write(table.assign(y=y.round(2)), form, convention, title)
    train = load_files(path, path, label="y", task="regression", mixed=True).train
    save(AutoRegressor().fit(train.X, y), "model.npz")
    model = load("model.npz")
    if form.isalpha():  # a typed file shows no convention, so text is written in the plain one
        convention |= {"decimal": ".", "grouped": False, "dates": "%Y-%m-%d %H:%M"}
    for _ in range(3):
        rows = data.draw(st.lists(st.integers(0, len(table) - 1), min_size=1, max_size=6))
        part = table.iloc[rows]
        path = write(part, data.draw(FORMATS), convention, data.draw(st.booleans()))
        for X in (read_like(path, expected_input(model)).X, as_text(part, convention), part):
            assert_allclose(model.predict(X), expected[rows], rtol=1e-9)


def test_a_test_file_may_hold_anything_in_a_column_that_training_left_empty(run, rng):
    cars(rng).to_csv("train.csv", index=False)
    cars(rng, 9).assign(note="called").to_csv("test.csv", index=False)
    assert run(*REGRESSION, "dataset.label=price", "dataset.test=test.csv")[0]["test_r2"] > 0.9
