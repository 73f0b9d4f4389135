"""The Auto estimators beside their peers, on the small tasks that a tasks.csv lists."""

import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from benchmarks.large_tables import OURS, warns_of_shared_errors
from benchmarks.table_peers import SCIKIT_LEARN, Maker, outside_peers
from benchmarks.timing import threads
from ttlearn import AutoClassifier, AutoRegressor

MOST_ROWS = 2000
FOLDS = 3
LEAST_PROBABILITY = 1e-3  # or one vote that a forest lacks would decide its mean log loss
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t"}

Task = tuple[str, pd.DataFrame, np.ndarray, bool]  # name, X, y, and whether it is regression


def read_tasks(folder: Path) -> Iterator[Task]:
    """Read the tasks with pandas, so that every contender gets the same table."""
    for task in pd.read_csv(folder / "tasks.csv", dtype=str, keep_default_na=False).itertuples():
        header = 0 if task.header == "yes" else None
        options = {"header": header, "skipinitialspace": True, "na_values": "?"}
        table = pd.read_csv(folder / task.file, sep=SEPARATORS[task.separator], **options)
        table = table.rename(columns=str)
        label = table.columns[-1] if task.label == "-1" else task.label
        X = table.drop(columns=[label, *task.ignore.split()])
        yield task.name, X, table[label].to_numpy(), task.task == "regression"


def _log_loss(model: Any, X: pd.DataFrame, y: np.ndarray) -> float:
    given = np.sum(model.predict_proba(X) * (y[:, None] == model.classes_), axis=1)
    return float(-np.log(np.maximum(given, LEAST_PROBABILITY)).mean())


def compare(task: Task, contenders: Mapping[str, Maker]) -> Iterator[dict[str, Any]]:
    """Yield a row for each contender and fold. The contenders take turns, each on one thread."""
    name, X, y, regression = task
    chosen = np.random.default_rng(0).permutation(len(X))[:MOST_ROWS]
    X = X.iloc[chosen]
    y = y[chosen] if regression else np.unique(y, return_inverse=True)[1][chosen]
    for fold, (train, test) in enumerate(KFold(FOLDS).split(X)):
        for by, make in contenders.items():
            with threads(1), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                started = time.perf_counter()
                model = make(regression).fit(X.iloc[train], y[train])
                predicted = model.predict(X.iloc[test])
                seconds = time.perf_counter() - started
                loss = np.nan if regression else _log_loss(model, X.iloc[test], y[test])
            score = r2_score(y[test], predicted) if regression else np.mean(predicted == y[test])
            found = {"score": 100 * score, "loss": loss, "seconds": seconds}
            found["warned"] = warns_of_shared_errors(model)
            yield {"task": name, "rows": len(X), "by": by, "fold": fold, **found}


def ours(regression: bool) -> Any:
    return AutoRegressor() if regression else AutoClassifier()


def measure_tables(folder: Path) -> Iterator[dict[str, Any]]:
    contenders = {OURS: ours, **SCIKIT_LEARN, **outside_peers()}
    for task in read_tasks(folder):
        yield from compare(task, contenders)
        print(f"Measured {task[0]}.", flush=True)
