import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ttlearn import load
from ttlearn.datasets.builtin import load_digits
from ttlearn.dynamics import EquationLearner
from ttlearn.lab import run as lab
from ttlearn.lab.config import CONF, compose, options, settings_digest
from ttlearn.lab.data import load_data
from ttlearn.lab.dynamics import is_dynamics
from ttlearn.lab.model import build_estimator
from ttlearn.lab.paper import PAPER_ACCURACY, PAPER_ALPHA
from ttlearn.lab.records import run_folder
from ttlearn.lab.records.tracking import Store, StoreError
from ttlearn.lab.summary import summary

SMALL_ARR = "method=arr", "method.rank=3", "method.sweeps=2", "train_size=200"


def statuses(store):
    return sorted(found.info.status for found in store.client.search_runs([store.experiment_id]))


@pytest.mark.parametrize(
    "file",
    sorted(set(CONF.glob("*/*.yaml")) - set(CONF.glob("*/custom.yaml"))),
    ids=lambda f: f"{f.parent.name}={f.stem}",
)
def test_every_config_composes_and_builds(file):
    extra = ["dataset.train=x"] * (file.stem == "files") + ["dataset=lorenz"] * (
        file.stem == "equations"
    )
    config = compose([f"{file.parent.name}={file.stem}", *extra])
    if is_dynamics(config):
        estimator = EquationLearner(**options(config["method"]))
    else:
        estimator = build_estimator(
            config, file.stem in ("sindy", "classic_mandy", "arr_huber"), None
        )
    assert hasattr(estimator, "fit")


@pytest.mark.parametrize(("dataset", "resolution", "method"), PAPER_ACCURACY)
def test_the_papers_experiments_have_its_settings(dataset, resolution, method):
    config = compose([f"experiment={dataset}_{resolution}_{method}"])
    plain = [
        f"dataset={dataset}",
        f"method={method}",
        *["resolution=full"] * (resolution == "full"),
    ]
    assert settings_digest(config) == settings_digest(compose(plain))
    assert config["resolution"]["pool"] == {"reduced": 2, "full": 1}[resolution]
    settings = build_estimator(config, False, None).get_params()
    init = {"reduced": "ones", "full": "identity"}[resolution]
    arr = {"rank": 10, "sweeps": 5, "rcond": 0.01, "init": init}
    expected = arr if method == "arr" else {"ridge": 0}
    assert settings.items() >= {"basis__alpha": PAPER_ALPHA, **expected}.items()
    metrics = {"test_accuracy": 0.5, "train_size": 1, "peak_memory_mb": 1}
    text = summary(config, metrics | {"fit_seconds": 1, "predict_seconds": 1}, Path())
    assert f"50.00% (the paper's best: {PAPER_ACCURACY[dataset, resolution, method]:.2f}%)" in text


def test_a_run_writes_its_folder_and_its_record(run, store):
    metrics, folder = run("figures=true")
    test, table = load_digits().test, pd.read_csv(folder / "predictions.csv")
    assert json.loads((folder / "metrics.json").read_text()) == metrics
    assert metrics["test_accuracy"] == np.mean(table.predicted == test.y) > 0.97
    assert load(folder / "model.npz").predict(test.X).tolist() == table.predicted.tolist()

    record = store.client.get_run(metrics["run_id"])
    assert (record.info.status, record.info.run_name) == ("FINISHED", "digits-full-mandy")
    assert record.data.params.items() >= {"seed": "0", "method.solver": "auto"}.items()
    for key in ("test_accuracy", "fit_seconds", "predict_seconds", "peak_memory_mb"):
        assert record.data.metrics[key] == metrics[key] > 0
    assert {"git_commit", "cpu", "data_hash", "version.numba"} <= record.data.tags.keys()
    listed = {
        f.path
        for part in (None, "figures")
        for f in store.client.list_artifacts(metrics["run_id"], part)
    }
    figures = {
        f"figures/{name}.png" for name in ("samples", "misclassified", "confusion", "sensitivity")
    }
    assert {"config.yaml", "metrics.json", "predictions.csv", "model", *figures} <= listed


def test_a_rerun_is_skipped_unless_something_changed_or_it_is_forced(run, monkeypatch, caplog):
    caplog.set_level("INFO")
    first, folder = run("train_size=100")
    again, copy = run("train_size=100", "name=other")
    assert again == first
    assert "Skipped" in caplog.text
    assert (copy / "model.npz").read_bytes() == (folder / "model.npz").read_bytes()
    others = [run("train_size=100", "force=true"), run("train_size=100", "method.ridge=0.1")]
    monkeypatch.setattr(lab, "code_digest", lambda: "changed")
    others.append(run("train_size=100"))
    assert len({first["run_id"], *(metrics["run_id"] for metrics, _ in others)}) == 4


def test_the_same_seed_gives_the_same_predictions_and_each_sweep_is_logged(run, store):
    runs = [run(*SMALL_ARR, "method.init=random", "force=true", f"seed={s}") for s in (0, 0, 1)]
    first, second, other = ((folder / "predictions.csv").read_text() for _, folder in runs)
    assert first == second != other
    history = store.client.get_metric_history(runs[0][0]["run_id"], "sweep_loss")
    assert [point.step for point in history] == [1, 2]


def test_a_curve_matches_separate_runs(run):
    curve = run("curve=100", "train_size=250")[0]["curve_test_accuracy"]
    assert list(curve) == [100, 200, 250]
    alpha = f"basis.alpha={run('train_size=250')[0]['alpha']}"
    assert curve[100] == run("train_size=100", alpha)[0]["test_accuracy"]


@pytest.mark.parametrize(
    "overrides",
    [
        "method=gaussian resolution=reduced",
        "method=dmrg method.rank=8 method.sweeps=1 ordering=hilbert",
        "method=mlp method.seeds=2 method.epochs=20",
        "method=arr_hinge method.rank=4 figures=true",
        "method.solver=sparse +method.cutoff=1e-5 basis.alpha=1.5",
        "method=svc figures=true",
        "method=kernel_ridge deskew=true",
        "features=gradients features.components=30 tune.method=loo figures=true",
        "features=patches features.filters=8 features.components=30 augment.flip=true",
        "features=both features.patches.components=20 features.gradients.components=20",
        "basis=coordinate_major",
    ],
)
def test_methods_and_features_learn_digits(run, overrides):
    assert run("train_size=400", *overrides.split())[0]["test_accuracy"] > 0.6


def test_validation_images_are_split_off_before_augmenting(run):
    overrides = "validation_size=0.75", "test=false", "augment.shift=1"
    metrics, folder = run(*overrides)
    data, model = load_data(compose(overrides)), load(folder / "model.npz")
    assert metrics["train_size"] == 5 * len(data.train)
    assert "test_accuracy" not in metrics
    seen = set(map(tuple, model[-1].support_ * 16))
    assert set(map(tuple, data.train.X)) <= seen
    assert not seen & set(map(tuple, data.validation.X))


@pytest.mark.parametrize("overrides", ["dataset=fpu", "dataset=kuramoto method=sindy"])
def test_dynamical_systems(run, overrides):
    metrics, folder = run(*overrides.split())
    assert max(metrics["test_relative_error"], metrics["coefficient_error"]) < 1e-5
    assert (folder / "equations.txt").read_text().startswith("f0 = -")


def test_dask_gives_the_one_machine_result(run):
    distributed = pytest.importorskip("distributed", reason="the extra 'dask' is not installed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        remote = run(*SMALL_ARR, f"dask_address={cluster.scheduler_address}")[1]
        assert cluster.scheduler.n_tasks > 0
    local = run(*SMALL_ARR, "force=true")[1]
    assert_allclose(*(pd.read_csv(f / "predictions.csv").astype(float) for f in (remote, local)))


def test_a_failed_run_keeps_its_traceback(run, store):
    with pytest.raises(MemoryError, match="needs"):
        run("memory_limit=1MB")
    [record] = store.client.search_runs([store.experiment_id])
    store.fetch(record, "traceback.txt", Path("traceback.txt"))
    assert record.info.status == "FAILED"
    assert "NotEnoughMemory" in Path("traceback.txt").read_text()


def test_a_store_that_fails_after_training_loses_no_file(run, store, monkeypatch):
    def fail(*_):
        raise StoreError("The MLflow store failed.")

    monkeypatch.setattr(Store, "log_metrics", fail)
    with pytest.raises(OSError, match=r"(?s)could not be recorded.*Saved:.*run0.model\.npz"):
        run("train_size=100")
    assert load("run0/model.npz").n_features_in_ == 64
    assert statuses(store) == ["FAILED"]


def test_a_full_disk_sends_the_model_elsewhere_and_says_where(run, tmp_path, monkeypatch):
    def save(model, path, *more, real=run_folder.save):
        if "run0" in path.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(model, path, *more)

    monkeypatch.setattr(run_folder, "save", save)
    monkeypatch.setattr(run_folder.tempfile, "tempdir", str(tmp_path))
    with pytest.raises(OSError, match=r"(?s)No space left.*Saved:.*ttlearn-rescued-") as caught:
        run("train_size=100")
    [rescued] = tmp_path.glob("ttlearn-rescued-*/model.npz")
    assert str(rescued) in str(caught.value)
    assert load(rescued).n_features_in_ == 64
    assert Path("run0/metrics.json").exists()


def test_a_stream_of_copies_counts_in_the_training_size(run):
    overrides = "train_size=400", "augment.copies=5", "augment.rotation=10", "method.ridge=0.01"
    metrics = run(*overrides, "method.solver=greedy")[0]
    assert (metrics["train_size"], metrics["solver"]) == (2000, "greedy")
    assert metrics["support_size"] < 2000 and metrics["test_accuracy"] > 0.9
    with pytest.raises(ValueError, match=r"method\.solver=greedy"):
        run(*overrides)
