"""Run folders that are used twice, and stores that move, race or have odd names."""

import os
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from mlflow import MlflowClient
from packaging.version import Version

from ttlearn.lab import run as lab
from ttlearn.lab.config import compose, expand_sweep
from ttlearn.lab.records.tracking import Store


def run_in(folder, *overrides):
    return lab.run(compose(["train_size=60", "figures=false", *overrides]), lab.Job(Path(folder)))


def files(folder):
    return {f.relative_to(folder).as_posix() for f in Path(folder).rglob("[!.]*") if f.is_file()}


@pytest.mark.parametrize("earlier", ["listed", "skipped"])
def test_a_folder_used_twice_holds_one_run_and_all_that_is_not_ours(store, earlier):
    if earlier == "skipped":
        run_in("other", "method=svc")
    run_in("out", "figures=true")
    for name in (
        "notes.txt",
        "figures/mine.png",
        "figures/samples.png",
        "predictions.csv",
        "run.log",
    ):
        Path("out", name).write_text(name)
        os.utime(Path("out", name), (2e9, 2e9))
    run_in("out", "method=svc")
    kept = {"notes.txt", "figures/mine.png", "figures/samples.png", "predictions.kept-1.csv"}
    assert files("out") == {"config.yaml", "metrics.json", "predictions.csv", "run.log", *kept}
    assert Path("out/predictions.kept-1.csv").read_text() == "predictions.csv"
    assert not Path("out/run.log").read_text()


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_moved_or_copied_project_uses_its_new_place(empty_database, tmp_path, monkeypatch, move):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    shutil.copy(empty_database, old / "mlflow.db")
    monkeypatch.chdir(old)
    first = run_in("a")
    monkeypatch.chdir(tmp_path)
    move(old, new)
    before = files(old)
    monkeypatch.chdir(new)
    second = run_in("b", "seed=1")
    assert files(old) == before
    assert (new / "mlruns" / second["run_id"] / "artifacts" / "metrics.json").exists()
    shutil.rmtree(old, ignore_errors=True)
    assert run_in("c")["run_id"] == first["run_id"]


@pytest.mark.parametrize("named", [False, True])
def test_odd_characters_in_the_paths_of_stores_and_run_folders(tmp_path, monkeypatch, named):
    pytest.importorskip("sqlalchemy", "2.1", reason="such paths are refused before SQLAlchemy 2.1")
    home = tmp_path / "100% a%20b?c=d#e"
    home.mkdir()
    if named:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/mlflow.db")
    else:
        monkeypatch.chdir(home)
    first, again = (run_in(home / name) for name in ("x%41 ?#", "y%2F ?#"))
    assert first["run_id"] == again["run_id"]
    assert files(home / "x%41 ?#") == files(home / "y%2F ?#") >= {"model.npz"}
    if Version(version("mlflow")) >= Version("3.18"):  # earlier ones leave a stray beside it
        assert [path.name for path in tmp_path.iterdir()] == [home.name]
    assert (home / "mlruns" / first["run_id"] / "artifacts" / "config.yaml").exists()


def test_losing_the_race_to_create_an_experiment(store, monkeypatch):
    real = MlflowClient.get_experiment_by_name

    def just_too_early(client, name):
        if (found := real(client, name)) is None:
            client.create_experiment(name)  # the other run
        return found

    monkeypatch.setattr(MlflowClient, "get_experiment_by_name", just_too_early)
    assert Store("new").experiment_id == real(store.client, "new").experiment_id


def test_deleted_runs_stay_deleted_when_their_experiment_is_used_again(store):
    deleted = run_in("a")["run_id"]
    store.client.delete_run(deleted)
    store.client.delete_experiment(store.experiment_id)
    fresh = run_in("b")["run_id"]
    assert [run.info.run_id for run in store.client.search_runs([Store().experiment_id])] == [fresh]
    assert fresh != deleted


def test_a_glob_stands_for_its_groups_choices():
    jobs = expand_sweep(["dataset=glob(*,exclude=files)", "seed=range(2)", "~name"])
    assert len(jobs) == 2 * len({job[0] for job in jobs}) >= 10
    assert ["dataset=kuramoto", "seed=1", "~name"] in jobs
