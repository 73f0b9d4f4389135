"""The commands as users type them, in processes of their own."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ttlearn.lab.records.tracking import Store

from commands import finish, start
from helpers import ROOT

ENDLESS = "method=arr", "method.sweeps=100000", "train_size=100"
QUICK = "figures=false", "train_size=100"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def runs(store, status):
    return store.client.search_runs([store.experiment_id], f"attributes.status = '{status}'")


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.printed()
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("dataset=minst", "mnist"),
        ("method.rigde=1", "no such option"),
        ("sweeps=1", "Did you mean method.sweeps?"),
        ("train_size", "train_size"),
        ("dataset=files", "Add dataset.train="),
        ("train_size=ten", "whole number"),
    ],
)
def test_a_mistyped_option_gets_one_message(typed, message):
    code, output = finish(start("run", typed))
    assert (code, output.count("Error: "), "Traceback" in output) == (1, 1, False), output
    assert message in output


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGKILL", 9)])
def test_a_signal_inside_a_fit_marks_the_run_killed(store, number):
    process = start("run", *ENDLESS, "hydra.run.dir=out")
    wait_for(lambda: list(Path("out").glob(".*.partial/config.yaml")), process)
    time.sleep(1)
    process.send_signal(number)
    code, output = finish(process)
    if number == signal.SIGKILL:
        assert not runs(store, "FINISHED")
        store.close_abandoned()
    else:
        assert (code, output.split()[-1]) == (128 + number, "Stopped.")
    assert len(runs(store, "KILLED")) == 1
    assert not {"model.npz", "metrics.json"} & set(os.listdir("out"))


@posix_only
def test_a_killed_parallel_sweep_repeats_no_finished_run(store):
    sweep = "-m", "figures=false", "train_size=50,60,70,80,90,100", "hydra/launcher=joblib"
    process = start("run", *sweep, "hydra.launcher.n_jobs=2")
    wait_for(lambda: runs(store, "FINISHED"), process)
    os.killpg(process.pid, signal.SIGKILL)
    finish(process)
    before = len(runs(store, "FINISHED"))
    in_parallel = runs(store, "FINISHED")
    code, output = finish(start("run", *sweep, "hydra.launcher.n_jobs=1"))  # spares two imports
    finished = runs(store, "FINISHED")
    assert (code, output.count("Skipped"), len(finished)) == (0, before, 6), output
    assert len({run.data.tags["sweep"] for run in finished}) == 1 + (before < 6)
    assert all(
        2 * int(r.data.tags["threads"]) <= max(2, int(r.data.tags["cores"])) for r in in_parallel
    )


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_one_failed_job_loses_no_other(store, launcher):
    if launcher != "basic":
        pytest.importorskip("submitit", reason="the extra 'slurm' is not installed")
    sweep = (
        "-m",
        *QUICK,
        "memory_limit=1kB,1GB",
        f"hydra/launcher={launcher}",
        "hydra.sweep.dir=sweep",
    )
    code, output = finish(start("run", *sweep))
    [failed], [finished] = runs(store, "FAILED"), runs(store, "FINISHED")
    assert (code, "of memory" in output) == (1, True), output
    assert failed.data.tags["sweep"] == finished.data.tags["sweep"]
    assert "Traceback" in Path("sweep/0/run.log").read_text()
    assert "traceback.txt" in [f.path for f in store.client.list_artifacts(failed.info.run_id)]


def test_eight_runs_started_at_once_on_a_new_store_are_all_recorded():
    uri = "sqlite:///elsewhere/new.db"
    processes = [start("run", *QUICK, f"seed={k}", MLFLOW_TRACKING_URI=uri) for k in range(8)]
    results = [finish(process) for process in processes]
    assert [code for code, _ in results] == [0] * 8, results
    os.chdir("elsewhere")
    os.rename("new.db", "mlflow.db")
    assert len(runs(Store(), "FINISHED")) == 8
    metrics = [json.loads(f.read_text()) for f in Path("../outputs").glob("*/*/metrics.json")]
    assert len(metrics) == 8


def test_a_second_run_compiles_nothing(run):
    run(*QUICK)
    assert finish(start("run", *QUICK, "force=true", "hydra.run.dir=out"))[0] == 0
    assert json.loads(Path("out/metrics.json").read_text())["compile_seconds"] == 0


@posix_only
@pytest.mark.usefixtures("store")
def test_an_install_and_a_home_that_cannot_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    package = tmp_path / "site" / "ttlearn"
    shutil.copytree(ROOT / "src" / "ttlearn", package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "conf", package / "conf")
    for blocked in (
        tmp_path / "home",
        *(f.with_name("__pycache__") for f in package.rglob("*.py")),
    ):
        blocked.exists() or blocked.touch()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_", "MPL"))}
    environment = kept | {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(package.parent)}
    # This compiles one small kernel, and no more.
    command = [
        sys.executable,
        "-m",
        "ttlearn",
        "run",
        "train_size=100",
        "method=svc",
        "deskew=true",
    ]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "test accuracy" in done.stdout
