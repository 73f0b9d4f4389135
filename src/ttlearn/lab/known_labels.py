"""The score of predictions whose input came with labels."""

import numpy as np
import pandas as pd

from ttlearn.datasets.labels import as_marks, unify_labels
from ttlearn.lab.predictions import Predictions


def score_in_words(y: np.ndarray, found: Predictions) -> str | None:
    """Score the samples whose label is not masked. Labels of another kind give None."""
    from sklearn.metrics import r2_score

    from ttlearn.lab.scores import classification_scores

    is_known = ~np.ma.getmaskarray(y).reshape(len(y), -1).any(axis=1)
    true, predicted = np.ma.getdata(y)[is_known], found.predicted[is_known]
    where = f"on {len(true):,} labelled samples"
    if found.classes is not None and predicted.ndim > 1:
        true = as_marks(true, found.classes.tolist())
    if true.shape != predicted.shape or not len(true):
        return None
    if found.classes is None:
        numbers = pd.to_numeric(true.ravel(), errors="coerce").reshape(true.shape)
        if len(true) < 2 or predicted.dtype.kind != "f" or not np.isfinite(numbers).all():
            return None
        return f"R^2: {r2_score(numbers, predicted):.4f} {where}"
    if predicted.ndim > 1 and found.scores is not None:
        area = classification_scores(true, Predictions(predicted, found.scores[is_known]))
        return f"Mean AUC: {area['mean_auc']:.4f} {where}" if "mean_auc" in area else None
    true, predicted, classes = unify_labels([true, predicted, found.classes])
    if not (is_class := np.isin(true, classes)).any():
        return None  # such as folders that are no classes
    others = "" if is_class.all() else f", of which {np.sum(~is_class):,} have an unknown class"
    return f"Accuracy: {np.mean(true == predicted):.2%} {where}{others}"
