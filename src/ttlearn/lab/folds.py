"""Cross-validation: the folds of the training samples, and the summary of their scores."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ttlearn.datasets.splitting import parts_of
from ttlearn.lab.config import Config
from ttlearn.lab.data import RunData
from ttlearn.runtime.checks import check_count

Split = tuple[np.ndarray, np.ndarray]


def check_folds(config: Config) -> None:
    if config["folds"] is not None:
        check_count("folds", config["folds"], least=2)
        if config["validation_size"] or config["curve"]:
            raise ValueError("folds holds out samples itself. Drop validation_size and curve.")


def split_into_folds(config: Config, data: RunData) -> tuple[str, list[Split]]:
    """Return how the folds are drawn, in words, and each one's training and validation rows."""
    count = config["folds"] or 0
    train = data.train
    classes = data.source.has_classes
    parts = parts_of(train, [1] * (count + train.ordered), config["seed"], classes)
    if parts.max() + 1 < count + train.ordered:
        raise ValueError(
            f"folds={count} is too many for {parts.max() + 1:,} training "
            f"{'samples' if train.groups is None else 'groups'}. Lower it."
        )
    if train.ordered:  # validate on later and later stretches, after training on all before
        folds = [(parts < k, parts == k) for k in range(1, count + 1)]
        how = "in time"
    else:
        folds = [(parts != k, parts == k) for k in range(count)]
        how = "by group" if train.groups is not None else "stratified" if classes else "at random"
    return how, [(np.flatnonzero(fitted), np.flatnonzero(held)) for fitted, held in folds]


def fold_data(data: RunData, split: Split) -> RunData:
    """Return one fold's samples. It never sees the test samples."""
    return replace(data, train=data.train[split[0]], validation=data.train[split[1]], test=None)


def over_folds(folds: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the mean and the standard deviation of each validation score that all folds have."""
    metrics: dict[str, Any] = {}
    for key in folds[0]:
        values = [fold.get(key) for fold in folds]
        numbers = [float(value) for value in values if isinstance(value, Real)]
        if key.startswith("validation_") and len(numbers) == len(folds) and "_std" not in key:
            metrics[key] = float(np.mean(numbers))
            metrics[f"{key}_std"] = float(np.std(numbers, ddof=1))
            metrics[f"fold_{key}"] = dict(enumerate(numbers, 1))
    for key in ("validation_scored_std", "fold_validation_scored"):
        del metrics[key]
    return metrics | {"validation_scored": sum(fold["validation_scored"] for fold in folds)}
