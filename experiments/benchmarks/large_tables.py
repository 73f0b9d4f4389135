"""The Auto estimators beside CatBoost on tables of real size, and how far their scores hold."""

import time
import timeit
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1
from sklearn.metrics import r2_score
from sklearn.model_selection import GroupKFold

from benchmarks.large_tasks import CatBoost, LargeTask, read_large_tasks
from benchmarks.table_peers import CATBOOST
from benchmarks.timing import OURS, in_new_process
from ttlearn import AutoClassifier, AutoRegressor
from ttlearn.runtime.memory import peak_memory

WITHOUT_OPTION = "ttlearn, without the option"
LEAST_PROBABILITY = 1e-6
PATIENT_SPLITS = 5
FRIEDMAN_ROWS = 1_000_000
FRIEDMAN_TEST_ROWS = 20_000

Row = dict[str, Any]


def answer(model: Any, X: Any) -> Any:
    return model.predict_proba(X) if np.size(getattr(model, "classes_", ())) else model.predict(X)


def predict_seconds(model: Any, X: Any) -> float:
    """Return the best of three times."""
    return min(timeit.repeat(lambda: answer(model, X), number=1, repeat=3))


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


def _compare(task: LargeTask) -> Iterator[Row]:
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


def measure_large_tasks(folder: Path) -> Iterator[Row]:
    for task in read_large_tasks(folder):
        with warnings.catch_warnings(action="ignore"):
            rows = list(_compare(task))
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


def _fit_friedman() -> Row:
    X, y = make_friedman1(FRIEDMAN_ROWS + FRIEDMAN_TEST_ROWS, noise=1, random_state=0)
    model = AutoRegressor().fit(X[:FRIEDMAN_ROWS], y[:FRIEDMAN_ROWS])
    peak = peak_memory() / 1e6
    return {"peak_memory_mb": peak, "score": model.score(X[FRIEDMAN_ROWS:], y[FRIEDMAN_ROWS:])}


def measure_friedman() -> Iterator[Row]:
    yield {"task": "Friedman-1", "rows": FRIEDMAN_ROWS, "by": OURS} | in_new_process(_fit_friedman)
