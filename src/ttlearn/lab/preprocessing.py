"""Applying the steps before an estimator, without holding large pictures as floats."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ttlearn.images import Pool, Scale

BLOCK_PIXELS = 400_000


def _only_pools(steps: Sequence[Any], X: Any) -> bool:
    return [type(step) for step in steps] == [Scale, Pool] and isinstance(X, np.ndarray)


def transform(steps: Sequence[Any], X: Any) -> Any:
    """Return X after these fitted steps. Pictures are scaled and pooled a block at a time."""
    if not _only_pools(steps, X):
        for step in steps:
            X = step.transform(X)
        return X
    scale, pool = steps
    rows = max(1, BLOCK_PIXELS // scale.n_features_in_)
    pooled = np.empty((len(X), np.prod(pool.output_shape_)))
    for top in range(0, len(X), rows):
        scaled = scale.transform(X[top : top + rows])
        pooled[top : top + rows] = pool.transform(scaled)
    return pooled


def fit_transform(preprocessing: Pipeline, X: Any, y: Any) -> Any:
    steps = [step for _, step in preprocessing.steps]
    if not _only_pools(steps, X):
        return preprocessing.fit_transform(X, y)
    scale, pool = steps
    pool.fit(scale.fit(X).transform(X[:1]))  # it learns only the shape
    return transform(steps, X)
