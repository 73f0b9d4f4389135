"""Telling runs apart, finding them again, and what a run and a sweep print."""

import ast
import contextlib
import logging
import re
import shlex
import shutil
import sys
import tomllib
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numba
import psutil
import pytest

import ttlearn
from ttlearn.lab import cli
from ttlearn.lab import run as lab
from ttlearn.lab.config import compose, settings_digest
from ttlearn.lab.data import load_data
from ttlearn.lab.records.sqlite_store import create_database
from ttlearn.lab.records.tracking import Store

from commands import finish, start
from helpers import ROOT

FILE = "dataset=files", "dataset.train=a.csv", "method=mandy"


def command(monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["ttlearn", *words])
    cli.main()


@pytest.mark.parametrize(
    "zero", ["method.tol=0", "dataset.label=0", "dataset.header=false", "+method.cutoff=0"]
)
def test_zero_and_null_are_different_settings(zero):
    assert settings_digest(compose([*FILE, zero])) != settings_digest(compose(FILE))


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, empty_database):
    """A sweep whose first job fails: its output, and its finished runs by their ridge."""
    with contextlib.chdir(tmp_path_factory.mktemp("sweep")), pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        shutil.copy(empty_database, "mlflow.db")
        words = "-m", "method.ridge=-1,0.1,1", "train_size=100", "figures=false"
        code, output = finish(start("run", *words))
        runs = Store().client.search_runs(["1"], "attributes.status = 'FINISHED'")
    assert code == 1 and len(runs) == 2
    by_ridge = {run.data.params["method.ridge"]: run for run in runs}
    return SimpleNamespace(output=output, runs=by_ridge)


def test_a_run_prints_the_link_that_shows_the_runs(sweep):
    link = "http://127.0.0.1:5000/#/experiments/1/runs?workflowType=machine_learning"
    assert link in sweep.output
    assert link in (ROOT / "README.md").read_text("utf-8")


def test_runs_are_named_by_what_differs(sweep):
    for ridge, run in sweep.runs.items():
        assert run.info.run_name == f"ridge={ridge} digits-full-mandy-100"


def test_the_dataset_column_is_filled(sweep):
    for run in sweep.runs.values():
        assert [own.dataset.name for own in run.inputs.dataset_inputs] == ["digits"]


def test_a_sweep_ends_with_a_table(sweep):
    assert "The sweep in" in sweep.output
    lines = sweep.output.split("The sweep in")[1].splitlines()[1:5]
    titles, failed, *rows = (line.split() for line in lines)
    assert titles[:2] == ["job", "method.ridge"]
    assert failed == ["0", "-1", "failed"]
    for _, ridge, accuracy, seconds in rows:
        metrics = sweep.runs[ridge].data.metrics
        assert accuracy == f"{metrics['test_accuracy']:.2%}"
        assert seconds == f"{metrics['fit_seconds']:.1f}"


def test_a_summary_gives_the_runs_id(sweep):
    assert all(run.info.run_id in sweep.output for run in sweep.runs.values())


def test_a_summary_gives_the_command_that_repeats_it(sweep):
    assert "repeat it with" in sweep.output
    words = shlex.split(sweep.output.rpartition("repeat it with")[2].splitlines()[0])
    assert words[2:] == ["method.ridge=1", "train_size=100", "figures=False", "force=true"]


@pytest.fixture
def compiling_run(run, monkeypatch, caplog):
    """The metrics of a run whose fit does nothing but compile."""
    settings = compose(["train_size=50"])
    models = lab.fit_models(settings, load_data(settings), ttlearn.MANDyClassifier())

    def fit_models(*_):
        numba.njit(lambda x: sorted([x, 2 * x]))(1.0)
        return models

    monkeypatch.setattr(lab, "fit_models", fit_models)
    with contextlib.suppress(ImportError):  # so that this file also runs against version 0.1
        monkeypatch.setattr("ttlearn.runtime.stopwatch._CompileTimer.has_told", False)
    caplog.set_level(logging.INFO)
    return run("train_size=50")[0]


def test_compiling_is_not_timed(compiling_run):
    assert compiling_run["fit_seconds"] < compiling_run["compile_seconds"]


def test_compiling_is_announced(compiling_run, caplog):
    assert any("Compiling kernels" in own.message for own in caplog.get_records("setup"))


@pytest.mark.parametrize("words", [["--version"], ["run", "--version"]])
def test_the_version_is_printed(monkeypatch, capsys, words):
    command(monkeypatch, *words)
    assert capsys.readouterr().out == f"ttlearn {ttlearn.__version__}\n"


def write_table(name, label="label"):
    rows = "".join(f"{k};{k // 20}\n" for k in range(40))
    Path(name).write_text(f"x;{label}\n{rows}", "utf-8")


def test_odd_paths_and_labels_need_no_quotes(run):
    file = "été [a=1], b (2).csv"
    label = "größe, [m]"
    write_table(file, label)
    words = f"dataset.train={file}", f"dataset.label={label}", "method=mandy"
    assert run("dataset=files", *words)[0]["label"] == label


def test_a_runs_folder_is_a_model(run, monkeypatch):
    write_table("a.csv")
    command(monkeypatch, "predict", f"model={run(*FILE)[1]}", "input=a.csv")
    assert len(Path("predictions.csv").read_text().splitlines()) == 41


def test_every_library_that_we_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + extras["dask"] + extras["onnx"] + extras["torch"]
    declared = {re.match(r"[\w-]+", line)[0] for line in wanted}
    imported = set()
    for file in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    providers = metadata.packages_distributions()
    undeclared = [
        name
        for name in sorted(imported - sys.stdlib_module_names - {"ttlearn"})
        if not declared & {own.lower().replace("_", "-") for own in providers.get(name, [name])}
    ]
    assert not undeclared


def test_the_draft_database_is_closed(tmp_path):
    create_database(tmp_path / "new.db")
    if Path("/proc/self/fd").is_dir():  # psutil does not list a file that was removed while open
        names = [str(link.resolve()) for link in Path("/proc/self/fd").iterdir()]
    else:
        names = [file.path for file in psutil.Process().open_files()]
    assert not [name for name in names if "draft.db" in name]


def test_shuffle_reorders_the_same_samples():
    plain = load_data(compose(["train_size=50"])).train
    orders = [load_data(compose(["train_size=50", "shuffle=true", f"seed={k}"])) for k in (1, 2)]
    pairs = [list(zip(map(bytes, own.train.X), own.train.y, strict=True)) for own in orders]
    assert pairs[0] != pairs[1]
    assert set(pairs[0]) == set(pairs[1]) == set(zip(map(bytes, plain.X), plain.y, strict=True))
