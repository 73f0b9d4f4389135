"""The Auto estimators beside their peers, on the tasks that a tasks.csv lists."""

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

from ttlearn import AutoClassifier, AutoRegressor
from ttlearn.lab.benchmark.table_peers import SCIKIT_LEARN, SVM, Maker, outside_peers
from ttlearn.lab.benchmark.timing import threads
from ttlearn.lab.records.provenance import provenance
from ttlearn.lab.text import markdown_table, write_csv
from ttlearn.runtime.files import write_text

MOST_ROWS, FOLDS = 2000, 3
LEAST_PROBABILITY = 1e-3  # or one vote that a forest lacks would decide its mean log loss
OURS = "ttlearn"
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t"}

Task = tuple[str, pd.DataFrame, np.ndarray, bool]  # name, X, y, and whether it is regression


def read_tasks(folder: Path) -> Iterator[Task]:
    """By pandas, so that every contender gets the same table."""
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
    """One row per contender and fold. They take turns, each on one thread."""
    name, X, y, regression = task
    chosen = np.random.default_rng(0).permutation(len(X))[:MOST_ROWS]
    X, y = X.iloc[chosen], y[chosen] if regression else np.unique(y, return_inverse=True)[1][chosen]
    for fold, (train, test) in enumerate(KFold(FOLDS).split(X)):
        for by, make in contenders.items():
            with threads(1), threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                started = time.perf_counter()
                model = make(regression).fit(X.iloc[train], y[train])
                predicted = model.predict(X.iloc[test])
                seconds = time.perf_counter() - started
                loss = np.nan if regression else _log_loss(model, X.iloc[test], y[test])
            score = r2_score(y[test], predicted) if regression else np.mean(predicted == y[test])
            found = {"score": 100 * score, "log_loss": loss, "seconds": seconds}
            yield {"task": name, "rows": len(X), "by": by, "fold": fold, **found}


def ours(regression: bool) -> Any:
    return AutoRegressor() if regression else AutoClassifier()


def measure_tables(folder: Path, peers: Path | None) -> pd.DataFrame:
    contenders = {OURS: ours, **SCIKIT_LEARN, **outside_peers(peers)}
    ours(False).fit(np.eye(20), np.arange(20) % 2)  # compiles or loads the kernels
    rows: list[dict[str, Any]] = []
    for task in read_tasks(folder):
        rows += compare(task, contenders)
        print(f"Measured {task[0]}.", flush=True)
    return pd.DataFrame(rows)


def _targets(means: pd.DataFrame) -> pd.DataFrame:
    peers, own = means.drop(OURS), means.loc[OURS]
    lead = own.score - peers.score[list(SCIKIT_LEARN)].max()
    times = own.seconds / peers.seconds[SVM]
    rows = [
        ("Lead over the best scikit-learn peer", "1.5 points or more", f"{lead:.2f}", lead >= 1.5),
        (
            "Mean log loss",
            f"under every peer's ({peers.log_loss.min():.3f})",
            f"{own.log_loss:.3f}",
            own.log_loss < peers.log_loss.min(),
        ),
        ("Time over the searched SVM's", "3 or less", f"{times:.2f}", times <= 3),
    ]
    table = pd.DataFrame(rows, columns=["Measure", "Target", "Measured", "Met"])
    return table.assign(Met=table.Met.map({True: "yes", False: "no"}))


def write_tables(found: pd.DataFrame, folder: Path, command: str) -> None:
    means = found.groupby("by", sort=False).agg(
        {"score": "mean", "log_loss": "mean", "seconds": "sum"}
    )
    overview = (
        means.round({"score": 2, "log_loss": 3, "seconds": 0})
        .astype({"seconds": int})
        .reset_index()
    )
    overview.columns = ["Model", "Mean score", "Mean log loss", "Total seconds"]
    scores = found.pivot_table("score", ["task", "rows"], "by", sort=False).round(1).reset_index()
    facts = provenance()
    page = f"""# Tables

`AutoClassifier` and `AutoRegressor`, with no settings, on {found.task.nunique()} tasks.
The score is accuracy or R^2, in %; the log loss is of the classification tasks.

{markdown_table(overview)}

{markdown_table(_targets(means))}

## Each task

{markdown_table(scores.rename(columns={"task": "Task", "rows": "Rows"}))}

## Method

`{command}`, at commit `{facts["git_commit"][:7]}`, on {facts["cpu"]}.
[tables.csv](tables.csv) has every fold.

- At most {MOST_ROWS:,} shuffled rows of each table, in {FOLDS} folds. Nothing is set per table.
- The contenders take turns, each on one thread. The time is that of `fit` and `predict`.
- The peers get median filling, standardising and one-hot columns, and otherwise their
  defaults. The SVM tries C in {{1, 10}} and gamma in {{0.2, 1, 4}} / total variance on three inner
  folds, has its targets standardised, and is calibrated on three more.
- Probabilities count as at least {LEAST_PROBABILITY:g}, which spares the forest its zeros.
"""
    write_csv(folder / "tables.csv", found.round(4))
    write_text(folder / "tables.md", page)
