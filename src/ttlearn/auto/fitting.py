"""Fitting a kernel member to many rows: on the folds to judge it, and then on all of them."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ttlearn.auto.preprocessor import Task
from ttlearn.auto.rows import Rows
from ttlearn.basis import Kernel
from ttlearn.estimators.fitting import prepare
from ttlearn.estimators.mandy import MANDyClassifier, MANDyRegressor
from ttlearn.runtime.checks import PoorFitWarning
from ttlearn.runtime.memory import NotEnoughMemory
from ttlearn.solvers.kernel.choice import CHEAP_SAMPLES, choose_solver

ITERATIVE_RIDGE = 1e-3  # Float32 tiles need at least this ridge.
ITERATIVE_TOL = 1e-2
MANY_FEATURES = 500
SUPPORTS = 1024, 2048, 4096, 8192  # The Nyström solver tries these numbers of kernels in turn.
MOST_FLOPS = 5e12  # A support beyond the second may cost this many operations.
REAL_GAIN = 0.98  # The support doubles again if the held-out error fell under this share.
HOPEFUL_GAIN = (
    0.9  # Until one is measured, a doubling is expected to leave this share of the error.
)

Fitter = Callable[[np.ndarray, Rows], Any]  # given the features of some rows, returns a model
Scorer = Callable[[Any, np.ndarray], np.ndarray]  # a model's outputs on the rows of these indices


def _take(X: np.ndarray, rows: Rows, indices: np.ndarray) -> tuple[np.ndarray, Rows]:
    """Return those rows and their features, without a copy if they are the first."""
    chosen = slice(len(indices)) if indices[-1] == len(indices) - 1 else indices
    return X[chosen], rows[chosen]


def _least_squares(kernel: Kernel, X: np.ndarray, rows: Rows, budget: int, **settings: Any) -> Any:
    merged = rows.merged()
    if merged is not rows:
        X = X[np.sort(np.unique(rows.kinds, return_index=True)[1])]
    limit = max(1, int(budget / 0.9))  # the estimator holds back its own tenth
    model = MANDyRegressor(kernel, memory_limit=limit, fit_intercept=False, **settings)
    model._solve(prepare(model, X, merged.Y, merged.weights))  # it is judged on our own folds
    return model


def _greedy(kernel: Kernel, X: np.ndarray, rows: Rows, budget: int, ridge: float) -> Any:
    """Fit a greedy classifier, and bring its outputs to the units of ``rows``.

    It selects samples by margin, so it needs labels, not one-hot targets.
    """
    model: Any = MANDyClassifier(kernel, ridge, "greedy", max(1, budget), fit_intercept=True)
    with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
        model.fit(X, rows.Y.argmax(axis=1), rows.weights)
    duals = np.zeros((len(model.support_), rows.Y.shape[1]))  # a class may be held out whole
    duals[:, model.classes_] = model.dual_coef_ * np.ptp(rows.Y, axis=0).max()
    model.tensor_ = replace(model.tensor_, weights=duals)
    return model


def exact_fitter(kernel: Kernel, ridge: float, budget: int) -> Fitter:
    return partial(_least_squares, kernel, budget=budget, ridge=ridge, solver="cholesky")


def _best_support(
    kernel: Kernel,
    ridge: float,
    X: np.ndarray,
    task: Task,
    score: Scorer,
    budget: int,
    rival: float,
) -> tuple[Fitter, np.ndarray]:
    """Return the best fitter on random kernels, and its outputs on the first fold.

    The number of kernels doubles for as long as that fold gains from it, and its error may yet
    reach the ``rival``'s.
    """
    train, held = next(task.validation.splits())
    seen = _take(X, task.rows, train)
    trials: list[tuple[float, Fitter, np.ndarray]] = []
    for support in SUPPORTS:
        settings: dict[str, Any] = {"ridge": ridge, "solver": "nystrom", "max_support": support}
        fitter: Fitter = partial(_least_squares, kernel, budget=budget, **settings)
        model = fitter(*seen)
        outputs = score(model, held)
        trials.append((task.rows[held].error(outputs), fitter, outputs))
        error = trials[-1][0]
        gain = error / trials[-2][0] if len(trials) > 1 else HOPEFUL_GAIN
        doublings_left = len(SUPPORTS) - len(trials)
        stalled = gain > REAL_GAIN or error * gain ** max(1, doublings_left) > rival
        capped = len(model.support_) < 0.8 * support
        too_costly = len(trials) > 1 and len(train) * (2 * support) ** 2 > MOST_FLOPS
        if stalled or capped or too_costly:
            break
    _, fitter, outputs = min(trials, key=lambda trial: trial[0])
    # Where random kernels still gain from more, chosen ones may gain much more.
    if task.is_classification and not stalled:
        greedy = partial(_greedy, kernel, budget=budget, ridge=max(ridge, ITERATIVE_RIDGE))
        with contextlib.suppress(NotEnoughMemory):
            found = score(greedy(*seen), held)
            if task.rows[held].mistakes(found) < task.rows[held].mistakes(outputs):
                return greedy, found
    return fitter, outputs


def hold_out(
    kernel: Kernel,
    ridge: float,
    X: np.ndarray,
    task: Task,
    score: Scorer,
    most_iterative_rows: int,
    rival: float = math.inf,
) -> tuple[Fitter, np.ndarray]:
    """Return the fitter that suits this many rows, and its outputs on the held-out ones.

    ``rival`` is the least held-out error of the other members so far.
    """
    budget = task.budget - X.nbytes
    # Conjugate gradients would need a larger ridge, and so lose a smooth kernel's accuracy.
    # With many features their preconditioner costs more than a factor does.
    exact_rows = CHEAP_SAMPLES if ridge < ITERATIVE_RIDGE or X.shape[1] > MANY_FEATURES else 0
    size = len(np.unique(task.rows.kinds))
    choice = choose_solver(size, X.shape[1], budget, exact_rows, True, most_iterative_rows)
    outputs = np.zeros_like(task.rows.Y)
    splits = list(task.validation.splits())
    if choice.solver == "cholesky":
        fitter = exact_fitter(kernel, ridge, budget)
    elif choice.solver == "cg":
        settings: dict[str, Any] = {
            "ridge": max(ridge, ITERATIVE_RIDGE),
            "solver": "cg",
            "tol": ITERATIVE_TOL,
        }
        fitter = partial(_least_squares, kernel, budget=budget, **settings)
    else:
        _, first_fold = splits.pop(0)
        fitter, found = _best_support(kernel, ridge, X, task, score, budget, rival)
        outputs[first_fold] = found
    for train, held in splits:
        outputs[held] = score(fitter(*_take(X, task.rows, train)), held)
    return fitter, outputs[task.validation.held]
