"""Fitting one member by the solver that suits the number of rows and the memory."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ttlearn.auto.front import Member
from ttlearn.auto.rows import Rows
from ttlearn.estimators import MANDyClassifier, MANDyRegressor
from ttlearn.runtime.checks import PoorFitWarning
from ttlearn.runtime.memory import NotEnoughMemory
from ttlearn.solvers.cholesky import triangle_bytes

EXACT_ROWS = 15_000
ITERATIVE_ROWS = 70_000
ITERATIVE_BYTES = 16_000  # per row, for the preconditioner and the vectors
ITERATIVE_RIDGE, ITERATIVE_TOL = 1e-3, 1e-2  # float32 tiles need that much ridge
SUPPORTS = 1024, 2048, 4096, 8192
MOST_FLOPS = 5e12  # that a support above the second may cost
REAL_GAIN = 0.98  # of the held-out error, for the support to double again

Scorer = Callable[[Any], np.ndarray]


def _model(member: Member, budget: int, **settings: object) -> MANDyRegressor:
    limit = max(1, int(budget / 0.9))  # the estimator holds back its own tenth
    return MANDyRegressor(member.kernel, member.ridge, memory_limit=limit).set_params(**settings)


def _fit(model: MANDyRegressor, X: np.ndarray, rows: Rows) -> MANDyRegressor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PoorFitWarning)  # the whole model is judged, not a member
        return model.fit(X, rows.Y, rows.weights)


def fit_all(member: Member, X: np.ndarray, rows: Rows, budget: int) -> MANDyRegressor:
    return _model(member, budget).fit_curve(X, rows.Y, [len(rows)], rows.weights)[0]


def _greedy(member: Member, X: np.ndarray, rows: Rows, budget: int) -> Any:
    """It goes by margins, so it takes labels. Its outputs are brought to the units of ``rows``."""
    ridge, limit = max(member.ridge, ITERATIVE_RIDGE), max(1, budget)
    model: Any = MANDyClassifier(member.kernel, ridge, "greedy", limit, fit_intercept=True)
    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
        model.fit(X, rows.Y.argmax(axis=1), rows.weights)
    duals = np.zeros((len(model.support_), rows.Y.shape[1]))  # a class may be held out whole
    duals[:, model.classes_] = model.dual_coef_ * np.ptp(rows.Y, axis=0).max()
    model.dual_coef_ = duals
    return model


def _mistakes(outputs: np.ndarray, rows: Rows) -> float:
    wrong = (outputs - rows.Y.min(axis=0)).argmax(axis=1) != rows.Y.argmax(axis=1)
    return float(np.average(wrong, weights=rows.weights))


def fit_holding_out(
    member: Member, X: np.ndarray, rows: Rows, kept: int, score: Scorer, budget: int, classes: bool
) -> tuple[Any, np.ndarray, int]:
    """A model; ``score`` of one that saw the first ``kept`` rows only; and how many it saw."""
    budget -= X.nbytes
    if len(rows) <= EXACT_ROWS and triangle_bytes(len(rows)) + 6 * X.nbytes < budget:
        # One factorisation gives both.
        part, whole = _model(member, budget).fit_curve(X, rows.Y, [kept, len(rows)], rows.weights)
        return whole, score(part), len(rows)
    X, seen, held = X[:kept], rows[:kept], rows[kept:]
    if kept <= ITERATIVE_ROWS and max(kept, 8000) * ITERATIVE_BYTES + 5 * X.nbytes < budget:
        ridge = max(member.ridge, ITERATIVE_RIDGE)
        model = _fit(_model(member, budget, solver="cg", ridge=ridge, tol=ITERATIVE_TOL), X, seen)
        return model, score(model), kept
    trials: list[tuple[float, MANDyRegressor, np.ndarray]] = []
    for support in SUPPORTS:
        model = _fit(_model(member, budget, solver="nystrom", max_support=support), X, seen)
        trials.append((held.error(outputs := score(model)), model, outputs))
        stalled = len(trials) > 1 and trials[-1][0] > REAL_GAIN * trials[-2][0]
        capped = model.support_ is None or len(model.support_) < 0.8 * support
        if stalled or capped or (len(trials) > 1 and kept * (2 * support) ** 2 > MOST_FLOPS):
            break
    _, model, outputs = min(trials, key=lambda trial: trial[0])
    # Where random kernels still gain from more, chosen ones may gain much more.
    if classes and not stalled:
        with contextlib.suppress(NotEnoughMemory):
            found = score(greedy := _greedy(member, X, seen, budget))
            if _mistakes(found, held) < _mistakes(outputs, held):
                return greedy, found, kept
    return model, outputs, kept
