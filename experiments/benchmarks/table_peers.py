"""What users pick for tables today, each set up as its documentation advises."""

import importlib.util
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import ensemble, svm
from sklearn.base import BaseEstimator
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.large_tasks import CatBoost

Maker = Callable[[bool], Any]  # given whether the task is regression
SVM = "Searched SVM"
CATBOOST = "CatBoost"


def _prepared(model: Any) -> Any:
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    text = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (text, make_column_selector(dtype_exclude="number")),
    )
    return make_pipeline(columns, model)


class _SearchedSVM(BaseEstimator):
    """An SVM that chooses C in {1, 10} and gamma in {0.2, 1, 4} / total variance by three folds."""

    def __init__(self, regression: bool) -> None:
        self.regression = regression

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        grid = {"C": [1, 10], "gamma": np.array([0.2, 1, 4]) / X.var(axis=0).sum()}
        folds = KFold(3, shuffle=True, random_state=0)
        if self.regression:
            search = GridSearchCV(svm.SVR(), grid, cv=folds)
            self.model_ = TransformedTargetRegressor(search, transformer=StandardScaler()).fit(X, y)
            return self
        best = GridSearchCV(svm.SVC(), grid, cv=folds).fit(X, y).best_estimator_
        self.model_ = best
        self.classes_ = best.classes_
        # Classes with a single row cannot be in every fold, so they get no probability.
        common = pd.Series(y).map(pd.Series(y).value_counts()).to_numpy() >= 3
        self.calibrated_ = CalibratedClassifierCV(best, cv=3, ensemble=False).fit(
            X[common], y[common]
        )
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.model_.predict(X)

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        found = np.zeros((len(X), len(self.classes_)))
        found[:, np.isin(self.classes_, self.calibrated_.classes_)] = (
            self.calibrated_.predict_proba(X)
        )
        return found


class _Renumbered(BaseEstimator):
    """A wrapper that numbers a fold's classes without a gap, as XGBoost requires."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_, codes = np.unique(y, return_inverse=True)
        self.model.fit(X, codes)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.model.predict(X)]

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.model.predict_proba(X)


def _trees(name: str) -> Maker:
    def make(regression: bool) -> Any:
        kind = getattr(ensemble, name + ("Regressor" if regression else "Classifier"))
        return _prepared(kind(random_state=0))

    return make


SCIKIT_LEARN: dict[str, Maker] = {
    "Random forest": _trees("RandomForest"),
    "HistGradientBoosting": _trees("HistGradientBoosting"),
    SVM: lambda regression: _prepared(_SearchedSVM(regression)),
}


def _xgboost(regression: bool) -> Any:
    library = importlib.import_module("xgboost")
    if regression:
        return _prepared(library.XGBRegressor(n_jobs=1))
    return _prepared(_Renumbered(library.XGBClassifier(n_jobs=1)))


def outside_peers() -> dict[str, Maker]:
    """Return XGBoost and CatBoost, as far as they can be imported."""
    peers: dict[str, Maker] = {
        "XGBoost": _xgboost,
        CATBOOST: lambda regression: CatBoost(regression, [], threads=1),
    }
    for name in list(peers):
        if importlib.util.find_spec(name.lower()) is None:
            print(f"Skipping {name}: it is not installed.", flush=True)
            del peers[name]
    return peers
