"""Applying the steps before an estimator, without holding large pictures as floats."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ttlearn.images import Pool, Scale
from ttlearn.runtime.array_api import FEW_SAMPLES

BLOCK_PIXELS = 400_000


def _goes_by_blocks(steps: Sequence[Any], X: Any) -> bool:
    is_many = isinstance(X, np.ndarray) and X.ndim > 1 and len(X) > FEW_SAMPLES
    return [type(step) for step in steps] in ([Scale], [Scale, Pool]) and is_many


def transform(steps: Sequence[Any], X: Any, dtype: Any = np.float64) -> Any:
    """Return X after these fitted steps. Pictures are scaled and pooled a block at a time."""
    if not _goes_by_blocks(steps, X):
        for step in steps:
            X = step.transform(X)
        return X
    scale, *pools = steps
    samples = scale.checked(X)
    if pools and samples.dtype == np.uint8 and scale.low_.size == 1:  # 256 values to scale
        images = np.require(samples, requirements=["C", "W"]).reshape(-1, *pools[0].shape_)
        return pools[0].means(images, scale.formula(np.arange(256.0)), dtype).reshape(len(X), -1)
    rows = max(1, BLOCK_PIXELS // scale.n_features_in_)
    width = np.prod(pools[0].output_shape_) if pools else scale.n_features_in_
    result = np.empty((len(X), width), dtype)
    for top in range(0, len(X), rows):
        block = scale.formula(samples[top : top + rows])
        for pool in pools:
            block = pool.means(block.reshape(-1, *pool.shape_))
        result[top : top + rows] = block.reshape(len(block), -1)
    return result


def fit_transform(preprocessing: Pipeline, X: Any, y: Any, dtype: Any = np.float64) -> Any:
    steps = [step for _, step in preprocessing.steps]
    if not _goes_by_blocks(steps, X):
        return preprocessing.fit_transform(X, y)
    scale, *pools = steps
    scale.fit(X)
    for pool in pools:
        pool.fit(np.zeros((1, scale.n_features_in_)))  # it learns only the shape
    return transform(steps, X, dtype)
