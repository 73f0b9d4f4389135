"""Cross-validation: the folds of the training samples, and the summary of their scores."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn import model_selection

from ttlearn.lab.config import Config
from ttlearn.lab.data import RunData, is_ordered
from ttlearn.runtime.checks import check_count

Split = tuple[np.ndarray, np.ndarray]


def check_folds(config: Config) -> None:
    if config["folds"] is not None:
        check_count("folds", config["folds"], least=2)
        if config["validation_size"] or config["curve"]:
            raise ValueError("folds holds out samples itself. Drop validation_size and curve.")


def _in_time(units: np.ndarray, count: int) -> Iterator[Split]:
    """Validate on later and later stretches, each after training on all that came before."""
    mean_places = np.bincount(units, np.arange(len(units))) / np.bincount(units)
    order = np.argsort(mean_places, kind="stable")
    for earlier, later in model_selection.TimeSeriesSplit(count).split(order):
        fitted, held = (np.flatnonzero(np.isin(units, order[part])) for part in (earlier, later))
        yield fitted, held


def split_into_folds(config: Config, data: RunData) -> tuple[str, list[Split]]:
    """Return how the folds are drawn, in words, and each one's training and validation rows."""
    count = config["folds"] or 0
    train = data.train
    has_groups = train.groups is not None
    units = pd.factorize(train.groups)[0] if has_groups else np.arange(len(train))
    if units.max() + 1 < count + is_ordered(config):
        raise ValueError(
            f"folds={count} is too many for {units.max() + 1:,} training "
            f"{'groups' if has_groups else 'samples'}. Lower it."
        )
    if is_ordered(config):
        return "in time", list(_in_time(units, count))
    classes = np.zeros(len(train), int)
    if not data.source.regression:
        classes = np.unique(train.labels, return_inverse=True)[1]
    is_stratified = bool(classes.any()) and np.bincount(classes).max() >= count
    kind = model_selection.StratifiedKFold if is_stratified else model_selection.KFold
    how = "stratified" if is_stratified else "at random"
    if has_groups:
        kind = model_selection.StratifiedGroupKFold if is_stratified else model_selection.GroupKFold
        how = "by group"
    splitter = kind(count, shuffle=True, random_state=config["seed"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        splits = list(splitter.split(classes, classes, units if has_groups else None))
    if not all(len(held) for _, held in splits):  # stratifying left a fold with no group
        splitter = model_selection.GroupKFold(count, shuffle=True, random_state=config["seed"])
        splits = list(splitter.split(classes, classes, units))
    return how, splits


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
