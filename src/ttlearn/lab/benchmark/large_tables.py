"""The Auto estimators beside CatBoost on tables of real size, and how far their scores hold."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold

from ttlearn import AutoClassifier, AutoRegressor
from ttlearn.lab.benchmark.large_tasks import CatBoost, LargeTask, read_large_tasks
from ttlearn.lab.benchmark.release_tables import answer, predict_seconds, run_release
from ttlearn.lab.benchmark.table_peers import CATBOOST

OURS = "ttlearn"
RELEASE = "the release"
WITHOUT_OPTION = "ttlearn, without the option"
LEAST_PROBABILITY = 1e-6
PATIENT_SPLITS = 5

Row = dict[str, Any]


def warns_of_shared_errors(model: Any) -> bool:
    return any("share their errors" in note for note in getattr(model, "notes_", ()))


def _loss(task: LargeTask, answers: np.ndarray) -> float:
    """Return the log loss, or the squared error over the variance."""
    true = task.y[task.test]
    if task.regression:
        return float(np.mean((answers - true) ** 2) / true.var())
    classes = np.unique(task.y[task.train])
    given = np.sum(answers * (true[:, None] == classes), axis=1)
    return float(-np.log(np.maximum(given, LEAST_PROBABILITY)).mean())


def _honesty(model: AutoRegressor, X: pd.DataFrame, y: np.ndarray) -> Row:
    """Set what a regressor reports beside what it achieves on new rows."""
    predicted = model.predict(X)
    low, high = model.predict_interval(X, 0.9)
    inside = ((low <= y) & (y <= high))[np.argsort(predicted, kind="stable")]
    fifths = [float(part.mean()) for part in np.array_split(inside, 5)]
    return {
        "reported": model.held_out_score_,
        "least_part": min(model.part_scores_, default=np.nan),
        "most_part": max(model.part_scores_, default=np.nan),
        "score": r2_score(y, predicted),
        "coverage": inside.mean(),
        "least_fifth": min(fifths),
        "most_fifth": max(fifths),
    }


def _compare(task: LargeTask, release: Path | None) -> Iterator[Row]:
    X = task.X.iloc[task.train]
    y = task.y[task.train]
    new = task.X.iloc[task.test]
    kind = AutoRegressor if task.regression else AutoClassifier
    contenders = {OURS: kind(ordered=task.ordered), CATBOOST: CatBoost(task.regression, task.dates)}
    if task.ordered:
        contenders[WITHOUT_OPTION] = kind()
    facts = {"task": task.name, "rows": len(X), "ordered": task.ordered}
    for by, model in contenders.items():
        started = time.perf_counter()
        model.fit(X, y)
        row = {**facts, "by": by, "seconds": time.perf_counter() - started}
        answers = answer(model, new)
        row |= {"loss": _loss(task, answers), "predict_seconds": predict_seconds(model, new)}
        row["warned"] = warns_of_shared_errors(model)
        if isinstance(model, AutoRegressor):
            row |= _honesty(model, new, task.y[task.test])
        yield row
    if release:
        answers, seconds = run_release(release, X, y, task.regression, new)
        yield {**facts, "by": RELEASE, "loss": _loss(task, answers), "predict_seconds": seconds}


def measure_large_tasks(folder: Path, release: Path | None) -> Iterator[Row]:
    for task in read_large_tasks(folder):
        with warnings.catch_warnings(action="ignore"):
            rows = list(_compare(task, release))
        print(task.name, *(f"{row['by']}: {row['loss']:.4f};" for row in rows), flush=True)
        yield from rows


def measure_patients(path: Path) -> Iterator[Row]:
    """Predict Parkinson's patients that were never seen, with ``groups`` and without."""
    table = pd.read_csv(path, sep="\t")
    patients = table["subject#"]
    y = table["total_UPDRS"].to_numpy()
    X = table.drop(columns=["total_UPDRS", "motor_UPDRS"])
    measurements = X.drop(columns="subject#")
    for fold, (train, test) in enumerate(GroupKFold(PATIENT_SPLITS).split(X, y, patients)):
        for by, features, groups in (
            (OURS, measurements, patients.iloc[train]),
            (WITHOUT_OPTION, X, None),
        ):
            with warnings.catch_warnings(action="ignore"):
                model = AutoRegressor().fit(features.iloc[train], y[train], groups=groups)
                found = _honesty(model, features.iloc[test], y[test])
            facts = {"task": "parkinsons", "rows": len(train), "by": by, "fold": fold}
            yield facts | found | {"warned": warns_of_shared_errors(model)}


def measure_titanic(path: Path) -> Iterator[Row]:
    """Compare the log loss from sex and class with that of each kind's observed rate."""
    table = pd.read_csv(path)
    X = table[["sex", "pclass"]]
    model = AutoClassifier().fit(X, table.survived)
    rates = table.groupby(list(X)).survived.transform("mean").to_numpy()
    for by, survival in ((OURS, model.predict_proba(X)[:, 1]), ("observed rates", rates)):
        loss = -np.log(np.where(table.survived, survival, 1 - survival)).mean()
        yield {"task": "titanic", "rows": len(X), "by": by, "loss": loss}
