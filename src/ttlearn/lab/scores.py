"""The scores that papers report, and the size of a model."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import f1_score, recall_score, roc_auc_score
from sklearn.pipeline import Pipeline

from ttlearn.auto.base import AutoModel
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.density import TreeDensity
from ttlearn.lab.predictions import Predictions

LEAST_PROBABILITY = np.finfo(float).eps  # in the log loss, as in scikit-learn
# The fitted arrays that scikit-learn's linear, kernel and neural models predict with.
COEFFICIENTS = "coef_", "intercept_", "coefs_", "intercepts_", "dual_coef_", "support_vectors_"


def _scores_of_several(true: np.ndarray, found: Predictions) -> dict[str, float]:
    """Return means over the labels. One that all samples have, or none, has no AUC."""
    scores = {"macro_f1": float(f1_score(true, found.predicted, average="macro", zero_division=0))}
    if found.scores is not None and (judged := np.flatnonzero(np.ptp(true * 1, axis=0))).size:
        areas = [roc_auc_score(true[:, k], found.scores[:, k]) for k in judged]
        scores["mean_auc"] = float(np.mean(areas))
    return scores


def classification_scores(true: np.ndarray, found: Predictions) -> dict[str, float]:
    """Return the balanced accuracy, macro F1, AUC and log loss, where each is defined.

    They are scikit-learn's, but also take labels of any type, and classes that one side lacks. AUC
    is the mean over the classes, each against the rest.
    """
    if true.ndim > 1:
        return _scores_of_several(true, found)
    known = np.array([]) if found.classes is None else found.classes
    codes, labels = pd.factorize(
        np.concatenate([x.astype(object) for x in (true, found.predicted, known)])
    )
    actual, predicted, columns = np.split(codes, [len(true), 2 * len(true)])
    members = np.bincount(actual, minlength=len(labels))
    present = np.flatnonzero(members)
    scores = {
        "balanced_accuracy": float(
            recall_score(actual, predicted, labels=present, average="macro")
        ),
        "macro_f1": float(f1_score(actual, predicted, average="macro")),
    }
    if found.scores is None:
        return scores
    ranking = found.scores
    if len(columns) == 2:
        ranking = ranking - ranking[:, ::-1]
    judged = [k for k, code in enumerate(columns) if 0 < members[code] < len(true)]
    if judged:
        areas = [roc_auc_score(actual == columns[k], ranking[:, k]) for k in judged]
        scores["auc"] = float(np.mean(areas))
    if found.are_probabilities:
        of_truth = np.where(actual[:, None] == columns, found.scores, 0).sum(axis=1)
        scores["log_loss"] = float(-np.log(np.maximum(of_truth, LEAST_PROBABILITY)).mean())
    return scores


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, list | tuple) else int(np.size(value))


def parameter_count(model: Any) -> int | None:
    """Return how many fitted numbers the model predicts with, or None if that is not known."""
    if isinstance(model, Pipeline):
        return parameter_count(model[-1])
    if isinstance(model, AutoModel):
        return sum(member.tensor_.size for member in model.models_)
    if isinstance(model, TreeDensity):
        return model.circuit_.size
    if isinstance(model, MLPBaseline):
        return _size(model.networks_[0])
    if isinstance(model, Estimator):
        return model.tensor_.size + (_size(model.intercept_) if np.any(model.intercept_) else 0)
    attributes = getattr(model, "__dict__", {})
    if type(model).__module__.startswith("sklearn."):
        return _size([attributes[name] for name in COEFFICIENTS if name in attributes]) or None
    fitted = (value for name, value in attributes.items() if name[-1] == "_" and name != "classes_")
    return _size([v for v in fitted if isinstance(v, np.ndarray) and v.dtype.kind == "f"]) or None
