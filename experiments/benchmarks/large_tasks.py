"""Tasks on tables of real size, as a tasks.csv lists them, and CatBoost as their peer."""

import importlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

MOST_TEST_ROWS = 10_000


@dataclass(frozen=True)
class LargeTask:
    name: str
    X: pd.DataFrame
    y: np.ndarray
    regression: bool
    ordered: bool
    dates: list[str]
    train: np.ndarray
    test: np.ndarray


def _split(rows: np.ndarray, most_train: int) -> tuple[np.ndarray, np.ndarray]:
    cut = 4 * len(rows) // 5
    return rows[:cut][-most_train:], rows[cut:][:MOST_TEST_ROWS]


def read_large_tasks(folder: Path) -> Iterator[LargeTask]:
    """Read the tables with pandas, so that every contender gets the same ones."""
    for task in pd.read_csv(folder / "tasks.csv", dtype=str, keep_default_na=False).itertuples():
        table = pd.read_csv(folder / task.file, low_memory=False)
        X = table.drop(columns=[task.label, *task.ignored.split()])
        y = table[task.label].to_numpy()
        regression = task.task == "regression"
        ordered = task.split == "time"
        rows = np.arange(len(X)) if ordered else np.random.default_rng(0).permutation(len(X))
        train, test = _split(rows, int(task.train_cap))
        y = y.astype(float) if regression else np.unique(y, return_inverse=True)[1]
        yield LargeTask(task.name, X, y, regression, ordered, task.dates.split(), train, test)


class CatBoost:
    """CatBoost at its defaults. It is told which columns are text, and gets dates in parts."""

    def __init__(self, regression: bool, dates: list[str], threads: int = -1) -> None:
        library = importlib.import_module("catboost")
        kind = library.CatBoostRegressor if regression else library.CatBoostClassifier
        self.model = kind(verbose=False, allow_writing_files=False, thread_count=threads)
        self.dates = dates
        self.is_classifier = not regression

    def _prepared(self, X: pd.DataFrame) -> pd.DataFrame:
        parts = {}
        for name in self.dates:
            times = pd.to_datetime(X[name])
            parts[name] = (times - pd.Timestamp(0)).dt.total_seconds()
            parts |= {f"{name} {p}": getattr(times.dt, p) for p in ("dayofyear", "weekday", "hour")}
        parts |= {name: X[name].astype(object).fillna("").astype(str) for name in self.text}
        return X.assign(**parts) if parts else X

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> Self:
        self.text = [n for n in X if X[n].dtype.kind not in "biuf" and n not in self.dates]
        self.model.fit(self._prepared(X), y, cat_features=self.text)
        self.classes_ = np.unique(y) if self.is_classifier else np.zeros(0)
        return self

    def predict(self, X: pd.DataFrame) -> Any:
        return self.model.predict(self._prepared(X)).ravel()

    def predict_proba(self, X: pd.DataFrame) -> Any:
        return self.model.predict_proba(self._prepared(X))
