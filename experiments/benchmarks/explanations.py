"""Explanations beside shap."""

import importlib
from functools import partial

import numpy as np
from sklearn.datasets import load_breast_cancer

from benchmarks.timing import Measurements, best_times
from ttlearn import AutoClassifier
from ttlearn.explanations.explain import explain

EXPLAINED = 20
BACKGROUND = 50


def measure_explanations(found: Measurements) -> None:
    """Time both libraries on one class's score of the same model, with the same background."""
    X, y = load_breast_cancer(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(X))
    rows = X[order[:EXPLAINED]]
    train = order[EXPLAINED:]
    model = AutoClassifier().fit(X[train], y[train])
    background = X[train[:BACKGROUND]]
    exact = explain(model, rows, background).values[:, :, 1]
    calls = {"ttlearn": lambda: explain(model, rows, background).values[:, :, 1]}
    answers = {}
    try:
        shap = importlib.import_module("shap")
    except ImportError:
        print("Skipping shap: it is not installed.", flush=True)
    else:
        np.random.seed(0)  # it samples from the global state
        peer = shap.KernelExplainer(lambda Z: model.class_scores(Z)[:, 1], background)
        calls["shap KernelExplainer"] = partial(peer.shap_values, rows, silent=True)
    keeping = {by: lambda by=by: answers.update({by: calls[by]()}) for by in calls}
    for by, seconds in best_times(keeping, 2).items():
        error = None if by == "ttlearn" else np.abs(answers[by] - exact).max() / np.abs(exact).max()
        found.add("Shapley values", by, EXPLAINED, seconds, error=error)
