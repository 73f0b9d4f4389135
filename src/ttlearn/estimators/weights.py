"""Weights of samples and of classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.runtime.checks import check_number, real_array

CLASS_WEIGHT_DOC = """
    class_weight : "balanced" or dict, optional
        A factor on the weights of each class's samples, by label."""


def sample_weights(given: ArrayLike, count: int) -> np.ndarray:
    weights = real_array(given, "sample_weight").copy()
    weights = np.full(count, weights) if weights.ndim == 0 else weights
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, for {count:,} samples. Give one per sample."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight has a gap, or is negative or infinite. Use 0 or more.")
    if not weights.any():
        raise ValueError("Every weight is zero, so no sample counts. Make some of them positive.")
    return weights


def class_factors(class_weight: Any, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return a factor for each of ``classes``, whose samples' weights add up to ``totals``."""
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            f"class_weight must be 'balanced' or a dict from label to weight; got {class_weight!r}."
        )
    labels = classes.tolist()
    # A fold of a cross-validation may lack a class, so spare keys alone are no mistake.
    unknown = [label for label in class_weight if label not in labels]
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(f"class_weight names {unknown[:5]}, but the classes are {labels[:10]}.")
    for factor in class_weight.values():
        check_number("Each class_weight", factor)
    factors = np.array([class_weight.get(label, 1.0) for label in labels], float)
    if not factors.any():
        raise ValueError("Every class_weight is zero. Make some of them positive.")
    return factors
