"""Folds, summaries over seeds, searches, live curves, and the scores that papers report."""

import json
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from ttlearn.datasets.dataset import Dataset, Samples
from ttlearn.lab import curves
from ttlearn.lab.data import RunData
from ttlearn.lab.folds import split_into_folds
from ttlearn.lab.objective import objective_of
from ttlearn.lab.predictions import Predictions
from ttlearn.lab.scores import classification_scores
from ttlearn.lab.sweep_summary import report_sweep
from ttlearn.lab.sweep_table import FAILURE_MARK

from commands import finish, start

SEARCH = "-m", "hydra/sweeper=optuna", "basis.alpha=interval(0.1,2)", "figures=false"


@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 999), st.integers(2, 5))
def test_the_scores_are_scikit_learns(seed, count):
    rng = np.random.default_rng(seed)
    classes = np.array(list("abcde"[:count]))
    true = np.concatenate([classes, rng.choice(classes, 30)])
    chances = rng.integers(1, 5, (len(true), count)) * 1.0
    chances /= chances.sum(axis=1, keepdims=True)
    predicted = classes[chances.argmax(axis=1)]
    found = Predictions(predicted, chances, classes, are_probabilities=True)
    ranking = chances[:, 1].round(12) if count == 2 else chances
    assert classification_scores(true, found) == pytest.approx(
        {
            "balanced_accuracy": reference.balanced_accuracy_score(true, predicted),
            "macro_f1": reference.f1_score(true, predicted, average="macro"),
            "auc": reference.roc_auc_score(true, ranking, multi_class="ovr"),
            "log_loss": reference.log_loss(true, chances),
        }
    )
    assert "auc" not in classification_scores(true[:1], Predictions(true[:1], chances[:1], classes))


def test_folds_are_children_of_one_run_and_never_see_the_test(run, store):
    metrics, _ = run("folds=3", "train_size=150")
    children = store.client.search_runs(
        [store.experiment_id], f"tags.`mlflow.parentRunId` = '{metrics['run_id']}'"
    )
    scores = [child.data.metrics["validation_accuracy"] for child in children]
    assert [child.data.metrics["train_size"] for child in children] == [100] * 3
    assert not any("test_accuracy" in child.data.metrics for child in children)
    assert metrics["validation_accuracy"] == pytest.approx(np.mean(scores))
    assert metrics["validation_accuracy_std"] == pytest.approx(np.std(scores, ddof=1))
    assert metrics["test_accuracy"] == run("train_size=150")[0]["test_accuracy"]
    assert run("folds=3", "train_size=150")[0] == json.loads(json.dumps(metrics))
    for words, message in (("folds=1", "2 or more"), ("folds=3 validation_size=9", "Drop")):
        with pytest.raises(ValueError, match=message):
            run(*words.split())


@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
def test_folds_follow_classes_groups_and_time(ordered, has_groups):
    labels = (np.arange(120) % 10 == 0) * 1
    groups = np.arange(120) // 8
    train = Samples(np.arange(120.0)[:, None], labels, groups=groups if has_groups else None)
    train = replace(train, ordered=ordered)
    data = RunData(Dataset(train, train), train, None, None)
    config = {"folds": 4, "seed": 0, "dataset": {"ordered": ordered}}
    _, splits = split_into_folds(config, data)
    assert len(splits) == 4
    for fitted, held in splits:
        assert (fitted.max() < held.min()) if ordered else len(fitted) + len(held) == 120
        assert not has_groups or not set(groups[fitted]) & set(groups[held])
        assert ordered or has_groups or labels[held].sum() == 3
    with pytest.raises(ValueError, match="too many for 3 training"):
        split_into_folds(config, replace(data, train=train[:24] if has_groups else train[:3]))


def test_curves_reach_the_store_sweep_by_sweep_and_once(run, store, monkeypatch):
    seen = []
    real = curves.main_score

    def spy(*arguments):
        [running] = store.client.search_runs([store.experiment_id], "status = 'RUNNING'")
        seen.append(len(store.client.get_metric_history(running.info.run_id, "sweep_loss")))
        return real(*arguments)

    monkeypatch.setattr(curves, "main_score", spy)
    words = "method=dmrg method.rank=3 method.sweeps=3 train_size=100 validation_size=50"
    metrics, _ = run(*words.split())
    assert seen == [0, 1, 2]
    for key in ("sweep_loss", "sweep_validation_accuracy"):
        history = store.client.get_metric_history(metrics["run_id"], key)
        assert sorted((point.step, point.value) for point in history) == [*metrics[key].items()]
    assert metrics["sweep_validation_accuracy"][3] == metrics["validation_accuracy"]
    assert run("method.solver=greedy", "method.ridge=0.1")[0]["round_support"]


def test_a_sweep_is_summarised_over_its_seeds(store):
    words = "-m seed=0,1 shuffle=true,false method=arr method.rank=2 method.init=ones train_size=60"
    code, output = finish(start("run", *words.split(), "figures=false", "hydra.sweep.dir=sweep"))
    assert code == 0, output
    shuffled, in_order = pd.read_csv("sweep/summary.csv").to_dict("records")
    scores = [json.loads(Path(f"sweep/{k}/metrics.json").read_text())["test_auc"] for k in (0, 2)]
    assert list(shuffled)[:2] == ["shuffle", "runs"] and shuffled["runs"] == 2
    assert shuffled["test_auc_mean"] == pytest.approx(np.mean(scores))
    assert shuffled["test_auc_sd"] == pytest.approx(np.std(scores, ddof=1))
    assert np.isnan(in_order["test_auc_sd"]) and in_order["fit_seconds_sd"] > 0
    assert re.search(r"False +2 +[\d.]+% \(the seed changes nothing\)", output)
    assert Path("sweep/summary.png").stat().st_size > 5000


def test_a_job_that_was_stopped_is_not_listed_as_failed(capsys):
    since = time.time()
    for job in "01":
        Path(job, ".hydra").mkdir(parents=True)
        Path(job, ".hydra/overrides.yaml").write_text(f"- seed={job}\n")
    ("0" / FAILURE_MARK).touch()
    report_sweep(Path(), since, was_stopped=True)
    assert capsys.readouterr().out.split()[-6:] == ["0", "0", "failed", "1", "1", "stopped"]


def test_the_objective_is_never_the_test_score_unless_it_is_named():
    metrics = {"test_accuracy": 0.9, "train_accuracy": 1.0}
    assert objective_of(metrics, None) == 1
    assert objective_of(metrics | {"validation_accuracy": 0.8}, None) == 0.8
    assert objective_of(metrics, "test_accuracy") == 0.9
    with pytest.raises(ValueError, match="has test_accuracy, train_accuracy"):
        objective_of(metrics, "auc")


def test_a_search_without_validation_data_is_refused_at_its_start():
    pytest.importorskip("optuna", reason="the extra 'optuna' is not installed")
    code, output = finish(start("run", *SEARCH))
    assert code == 1 and "needs validation data" in output
    assert not Path("mlflow.db").exists()


def test_optuna_finds_the_best_and_a_second_search_under_joblib_repeats_no_work(store):
    pytest.importorskip("optuna", reason="the extra 'optuna' is not installed")
    words = *SEARCH, "hydra.sweeper.n_trials=4", "validation_size=300", "train_size=100"
    code, first = finish(start("run", *words))
    runs = store.client.search_runs([store.experiment_id])
    best = max(run.data.metrics["validation_accuracy"] for run in runs)
    assert (code, len(runs)) == (0, 4) and f"The best trial, at {best:.6g}" in first
    code, second = finish(start("run", *words, "hydra/launcher=joblib", "hydra.launcher.n_jobs=1"))
    assert (code, second.count("Skipped")) == (0, 4), second
    assert second.splitlines()[-1] == first.splitlines()[-1]
