"""Each estimator with no arguments on small tables of plain numbers, beside a linear model."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ttlearn
from benchmarks.tables import FOLDS, MOST_ROWS, read_tasks
from ttlearn.runtime.stopwatch import stopwatch

LINEAR = "linear"
CONSTANT = "constant"
SEED = 7  # of the shuffle; the rules were designed under others
METHODS = "MANDy", "ARR", "DMRG", "TTN"


def plain_tasks(folder: Path, seed: int = 0) -> Iterator[tuple[str, np.ndarray, np.ndarray, bool]]:
    """Yield shuffled tasks whose categories are one-hot, and whose gaps hold the median."""
    for name, table, y, regression in read_tasks(folder):
        numbers = pd.get_dummies(table, dtype=float).astype(float)
        rows = np.random.default_rng(seed).permutation(len(y))[:MOST_ROWS]
        targets = y.astype(float) if regression else np.unique(y, return_inverse=True)[1]
        yield name, numbers.fillna(numbers.median()).to_numpy()[rows], targets[rows], regression


def contenders(regression: bool) -> dict[str, Any]:
    linear = RidgeCV() if regression else LogisticRegression(max_iter=1000)
    models = {
        CONSTANT: DummyRegressor() if regression else DummyClassifier(),
        LINEAR: make_pipeline(StandardScaler(), linear),
    }
    for method in METHODS:
        if kind := getattr(ttlearn, method + ("Regressor" if regression else "Classifier"), None):
            models[method] = kind(random_state=0) if method == "TTN" else kind()
    return models


def with_chosen_settings(model: Any) -> Any:
    """Return an unfitted copy that is given all that the fitted model chose."""
    given = clone(model).set_params(basis=model.basis_)
    if hasattr(model, "settings_"):
        return given.set_params(**model.settings_, basis=None)
    if "fit_intercept" in (settings := given.get_params()) and "solver" in settings:
        given.set_params(fit_intercept=bool(np.ndim(model.intercept_)))
    return given.set_params(ridge=model.ridge_)


def _timed_fit(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    """Return the least time of up to three fits; idle threads can slow a brief one."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 0.25:
        with stopwatch() as times, warnings.catch_warnings(action="ignore"):
            model.fit(X, y)
        seconds.append(times.seconds)
    return min(seconds)


def measure_defaults(
    folder: Path, seed: int = 0, methods: Any = METHODS
) -> Iterator[dict[str, Any]]:
    for name, X, y, regression in plain_tasks(folder, seed):
        for by, model in contenders(regression).items():
            if by in METHODS and by not in methods:
                continue
            for fold, (train, test) in enumerate(KFold(FOLDS).split(X)):
                row = {"task": name, "rows": len(X), "by": by, "fold": fold}
                row["seconds"] = _timed_fit(model, X[train], y[train])
                with warnings.catch_warnings(action="ignore"):
                    row["score"] = 100 * model.score(X[test], y[test])
                if by in METHODS:
                    row["given_seconds"] = _timed_fit(
                        with_chosen_settings(model), X[train], y[train]
                    )
                yield row


def write_page(tasks: Path, results: Path) -> None:
    X = np.random.default_rng(0).random((200, 3))
    for regression in (False, True):  # compiles or loads the kernels
        for model in contenders(regression).values():
            _timed_fit(model, X, X[:, 0].round())
    rows = pd.DataFrame(measure_defaults(tasks, SEED))
    rows.round(4).to_csv(results / "defaults.csv", index=False)
    means = rows.groupby(["task", "by"], sort=False).mean()
    scores = means["score"].unstack(sort=False)
    leads = scores[list(METHODS)].sub(scores[LINEAR], axis=0)
    costs = (means["seconds"] / means["given_seconds"] - 1).unstack()[list(METHODS)]
    summary = {
        "Mean lead over the linear model": leads.mean(),
        "Least lead": leads.min(),
        "Cost of choosing, median": costs.median(),
        "Cost of choosing, largest": costs.max(),
    }
    parts = (
        "# Estimators with no arguments",
        "`python experiments/benchmark.py --tables FOLDER --parts defaults` wrote this page, from "
        f"`defaults.csv`. Scores are accuracy or R^2 in %, over {FOLDS} folds of at most "
        f"{MOST_ROWS:,} shuffled rows. Categories are one-hot, and gaps hold the median. The "
        "linear model is logistic or ridge regression on standardised columns. The cost of "
        "choosing is in fits with the chosen settings given. The rules were designed on "
        "these tasks, under other shuffles.",
        pd.DataFrame(summary).T.round(1).to_markdown(),
        scores.round(1).to_markdown().replace(" nan ", "     "),
    )
    (results / "defaults.md").write_text("\n\n".join(parts) + "\n")
