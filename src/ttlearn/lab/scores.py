"""The scores that papers report, and the size of a model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.pipeline import Pipeline

from ttlearn.auto.base import AutoModel
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import TensorModel
from ttlearn.estimators.tree_fitting import TreeModel
from ttlearn.lab.predictions import Predictions
from ttlearn.solvers.steps.model import StepProducts

LEAST_PROBABILITY = np.finfo(float).eps  # in the log loss, as in scikit-learn
# The fitted arrays that scikit-learn's linear, kernel and neural models predict with.
COEFFICIENTS = "coef_", "intercept_", "coefs_", "intercepts_", "dual_coef_", "support_vectors_"


def _area_under_curve(is_positive: np.ndarray, scores: np.ndarray) -> float:
    """Return the chance that a positive sample scores above a negative one."""
    positives = np.count_nonzero(is_positive)
    beaten = stats.rankdata(scores)[is_positive].sum() - positives * (positives + 1) / 2
    return float(beaten / (positives * (len(scores) - positives)))


def classification_scores(true: np.ndarray, found: Predictions) -> dict[str, float]:
    """Return the balanced accuracy, macro F1, AUC and log loss, where each is defined.

    They are scikit-learn's, but also take labels of any type, and classes that one side lacks. AUC
    is the mean over the classes, each against the rest.
    """
    known = np.array([]) if found.classes is None else found.classes
    codes, labels = pd.factorize(
        np.concatenate([x.astype(object) for x in (true, found.predicted, known)])
    )
    actual, predicted, columns = np.split(codes, [len(true), 2 * len(true)])
    members, claimed, hits = (
        np.bincount(part, minlength=len(labels))
        for part in (actual, predicted, actual[actual == predicted])
    )
    occurs = members + claimed > 0
    scores = {
        "balanced_accuracy": float(np.mean(hits[members > 0] / members[members > 0])),
        "macro_f1": float(np.mean(2 * hits[occurs] / (members + claimed)[occurs])),
    }
    if found.scores is None:
        return scores
    ranking = found.scores
    if len(columns) == 2:
        ranking = ranking - ranking[:, ::-1]
    judged = [k for k, code in enumerate(columns) if 0 < members[code] < len(true)]
    if judged:
        areas = [_area_under_curve(actual == columns[k], ranking[:, k]) for k in judged]
        scores["auc"] = float(np.mean(areas))
    if found.are_probabilities:
        of_truth = np.where(actual[:, None] == columns, found.scores, 0).sum(axis=1)
        scores["log_loss"] = float(-np.log(np.maximum(of_truth, LEAST_PROBABILITY)).mean())
    return scores


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, list | tuple) else int(np.size(value))


def parameter_count(model: Any) -> int | None:
    """Return how many fitted numbers the model predicts with, or None if that is not known.

    A kernel model's are its weights and the samples that it keeps. Cores that the trains of several
    classes share count once.
    """
    if isinstance(model, Pipeline):
        return parameter_count(model[-1])
    if isinstance(model, AutoModel):
        return sum(parameter_count(member) or 0 for member in model.models_)
    if isinstance(model, StepProducts):
        return model.values.size
    if isinstance(model, MLPBaseline):
        return _size(model.networks_[0])
    if isinstance(model, TensorModel):
        count = _size(model.intercept_) if np.any(model.intercept_) else 0
        if isinstance(model, TreeModel):
            return count + model.tree_.size
        if getattr(model, "dual_coef_", None) is not None:
            return count + _size(vars(model)["dual_coef_"]) + _size(vars(model)["support_"])
        sites = zip(*(train.cores for train in model.coefficient_trains()), strict=True)
        for cores in sites:
            is_shared = all(np.array_equal(core, cores[0]) for core in cores)
            count += cores[0].size if is_shared else _size(cores)
        return count
    attributes = getattr(model, "__dict__", {})
    if type(model).__module__.startswith("sklearn."):
        return _size([attributes[name] for name in COEFFICIENTS if name in attributes]) or None
    fitted = (value for name, value in attributes.items() if name[-1] == "_" and name != "classes_")
    return _size([v for v in fitted if isinstance(v, np.ndarray) and v.dtype.kind == "f"]) or None
