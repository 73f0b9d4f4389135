"""Class labels of any type that pandas has, kept exactly as they were given."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from ttlearn.runtime.memory import memory_budget, require_memory

MOST_CLASSES = 25_000  # ImageNet-21k has 21,841
ONE_HOT_COPIES = 4  # arrays of a number for each row and class that any fit holds at once
_DTYPES = {"integer": np.int64, "boolean": bool, "floating": float, "mixed-integer-float": float}


def exact_labels(y: Any) -> Any:
    """Give nullable and object labels their own NumPy dtype.

    scikit-learn would refuse objects, and convert Int64 to floats, which merges large numbers.
    """
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        return exact_labels(y.iloc[:, 0]).reshape(-1, 1)
    is_pandas = isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray)
    if not (is_pandas or isinstance(y, np.ndarray)):
        return y
    if isinstance(y.dtype, np.dtype) and not y.dtype.hasobject:
        return np.asarray(y)
    labels = np.asarray(y.astype(object))
    dtype = _DTYPES.get(pd.api.types.infer_dtype(labels.ravel(), skipna=False), object)
    try:
        return labels.astype(dtype)
    except (OverflowError, TypeError):  # past 64 bits, or with gaps
        return labels


def encode_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes, and each label's index among them."""
    try:
        if not labels.dtype.hasobject or pd.api.types.infer_dtype(labels) != "interval":
            check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError(
            "The labels mix types, or some are missing. Make them all text or all numbers."
        ) from error
    what = f"A label with {len(classes):,} classes in {len(labels):,} rows"
    remedy = (
        "If it is a quantity, use a regressor (dataset.task=regression). If it is an id, name "
        "another column (dataset.label). Otherwise merge the rare classes."
    )
    if len(classes) > MOST_CLASSES:
        raise ValueError(f"{what} is above the limit of {MOST_CLASSES:,} classes. {remedy}")
    require_memory(
        ONE_HOT_COPIES * 8 * len(labels) * len(classes), memory_budget(None), what, remedy
    )
    return classes, codes


def is_label_matrix(y: Any) -> bool:
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, object).shape
    return len(shape) == 2 and shape[1] > 1


def has_several_labels(model: Any) -> bool:
    """Tell whether it was fitted to a matrix of labels. Then each has the classes 0 and 1."""
    classes = getattr(model, "classes_", None)
    return isinstance(classes, np.ndarray) and classes.ndim == 2


def labels_of(model: Any, scores: np.ndarray) -> np.ndarray:
    """Return the labels that one of our classifiers gives to samples with these scores."""
    choices = model._choices(scores)
    return model.classes_[0][choices] if has_several_labels(model) else model.classes_[choices]


def places_among(classes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the index of each class among those that a model was first fitted to."""
    places = {label: k for k, label in enumerate(known.tolist())}
    if unknown := [label for label in classes.tolist() if label not in places]:
        raise ValueError(
            f"The labels {unknown[:5]} are new, and a continued fit keeps the classes "
            f"{known.tolist()[:10]}. Give the first fit every class (partial_fit takes them as "
            "classes), or set warm_start=False."
        )
    return np.array([places[label] for label in classes.tolist()])


def accuracy(self: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
    """Return the share of the samples whose label is predicted."""
    # Every classifier takes this as its method ``score``, for labels that scikit-learn's refuses.
    if pd.api.types.infer_dtype(self.classes_) != "interval":
        return float(accuracy_score(exact_labels(y), self.predict(X), sample_weight=sample_weight))
    right = self.predict(X) == np.ravel(exact_labels(y))
    weights = None if sample_weight is None else np.asarray(sample_weight, float)
    return float(np.average(right, weights=weights))
