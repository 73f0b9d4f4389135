"""Telling runs apart, finding them again, and what a run and a sweep print."""

import shlex
import sys
from pathlib import Path

import numba
import psutil
import pytest

import ttlearn
from ttlearn.lab import cli
from ttlearn.lab.config import compose, released_digest, settings_digest
from ttlearn.lab.data import load_data
from ttlearn.lab.records.sqlite_store import create_database
from ttlearn.lab.stopwatch import stopwatch

from helpers import finish, start

FILE = "dataset=files", "dataset.train=a.csv", "method=mandy"


@pytest.mark.parametrize(
    "zero", ["method.tol=0", "dataset.label=0", "dataset.header=false", "+method.cutoff=0"]
)
def test_zero_and_null_are_different_settings(zero):
    assert settings_digest(compose([*FILE, zero])) != settings_digest(compose(FILE))


def test_an_earlier_releases_run_is_found_by_its_own_settings_only(store):
    zero = compose(["method.tol=0"])
    run_id = store.start("old", zero, {"settings_hash": released_digest(zero)})
    store.end(run_id, "FINISHED")
    assert released_digest(zero) == settings_digest(compose([]))
    assert store.finished_with(zero).info.run_id == run_id
    assert store.finished_with(compose([])) is None


def test_a_sweep_names_its_runs_and_ends_with_a_table(store):
    words = "-m", "method.ridge=-1,0.1,1", "train_size=100", "figures=false"
    code, output = finish(start("run", *words))
    titles, *rows = (line.split() for line in output.split("The sweep in")[1].splitlines()[1:5])
    assert code == 1 and titles[:2] == ["job", "method.ridge"]
    assert rows[0] == ["0", "-1", "failed"]
    finished = "attributes.status = 'FINISHED'"
    runs = {own.info.run_name: own for own in store.client.search_runs(["1"], finished)}
    for _, ridge, accuracy, _ in rows[1:]:
        run = runs[f"digits-full-mandy-100 method.ridge={ridge}"]
        assert accuracy == f"{run.data.metrics['test_accuracy']:.2%}"
        assert [own.dataset.name for own in run.inputs.dataset_inputs] == ["digits"]
        assert run.info.run_id in output
    assert "http://127.0.0.1:5000/#/experiments/1/runs?workflowType=machine_learning" in output
    command = shlex.split(output.rpartition("repeat it with")[2].splitlines()[0])
    assert command[2:] == ["method.ridge=1", "train_size=100", "figures=False", "force=true"]


def test_compiling_is_not_timed():
    with stopwatch() as times:
        numba.njit(lambda x: sorted([x, 2 * x]))(1.0)
    assert times.seconds < times.compile_seconds


@pytest.mark.parametrize("words", [["--version"], ["run", "--version"]])
def test_the_version_is_printed(monkeypatch, capsys, words):
    monkeypatch.setattr(sys, "argv", ["ttlearn", *words])
    cli.main()
    assert capsys.readouterr().out == f"ttlearn {ttlearn.__version__}\n"


def test_an_odd_path_needs_no_quotes_and_a_runs_folder_is_a_model(run, monkeypatch):
    file = Path("été [a=1], b (2).csv")
    file.write_text("x,label\n" + "".join(f"{k},{k // 20}\n" for k in range(40)))
    folder = run("dataset=files", f"dataset.train={file}", "method=mandy")[1]
    monkeypatch.setattr(sys, "argv", ["ttlearn", "predict", f"model={folder}", f"input={file}"])
    cli.main()
    assert len(Path("predictions.csv").read_text().splitlines()) == 41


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
