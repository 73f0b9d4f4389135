"""What a run does otherwise for a density: it keeps the data's units, and scores a likelihood."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from ttlearn import images
from ttlearn.basis.standardised import MOST_CHANNELS
from ttlearn.datasets.dataset import Samples
from ttlearn.estimators.density import TreeDensity
from ttlearn.lab.config import Config
from ttlearn.lab.data import RunData
from ttlearn.lab.preprocessing import transform
from ttlearn.runtime.pipelines import steps_of


def without_unused_labels(data: RunData, estimator: Any) -> RunData:
    """Drop the labels, if the method is a density and they are no classes."""
    is_used = data.source.has_classes and len(np.unique(data.source.train.labels)) > 1
    if is_used or not isinstance(estimator, TreeDensity):
        return data
    parts = (part and replace(part, y=None) for part in (data.train, data.validation, data.test))
    return RunData(data.source, *parts)  # type: ignore[arg-type]


def density_steps(config: Config, train: Samples, density: TreeDensity) -> list[tuple[str, Any]]:
    """Return the steps before a density, and tell it the shape that they give."""
    shape: Any = train.shape
    steps: list[tuple[str, Any]] = []
    if shape and (pool := config["resolution"]["pool"]) > 1:
        pooling = images.Pool(pool, shape)
        steps = [("scale", images.Scale("none", shape)), ("pool", pooling)]
        shape = pooling.pooled_shape(shape)
    if shape and shape[2] > MOST_CHANNELS:
        shape = 1, *shape
    density.set_params(shape=density.shape or shape or tuple(train.source.grid) or None)
    return steps


def likelihood_scores(model: Pipeline, samples: Samples) -> dict[str, float]:
    *steps, last = steps_of(model)
    if not isinstance(last, TreeDensity):
        return {}
    nll = -last.score(transform(steps, samples.X))
    return {"nll": nll, "bits_per_value": nll / last.n_features_in_ / math.log(2)}
