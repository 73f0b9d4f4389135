"""From a config to the samples of a run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.auto.base import AutoModel
from ttlearn.datasets.custom import as_dataset
from ttlearn.datasets.dataset import Dataset, Samples
from ttlearn.datasets.files import load_files
from ttlearn.datasets.splitting import split, training_subset
from ttlearn.estimators.density import TreeDensity
from ttlearn.images import Pretrained
from ttlearn.lab.components import built, check_arguments, construct, locate, takes
from ttlearn.lab.config import Config, options
from ttlearn.lab.targets import TARGET, is_ours
from ttlearn.runtime.checks import check_choice

DYNAMICS_KEYS = "time", "trajectory", "controls", "step", "states"
# Keys of any data set. Its function gets them only if it has such a parameter.
READING_KEYS = "task", "shape", "test_size", "ordered", "groups"
MODEL_KEYS = "scaling", "alpha", "arr_init", "paper"


@dataclass(frozen=True)
class RunData:
    source: Dataset
    train: Samples
    validation: Samples | None
    test: Samples | None

    @property
    def reported(self) -> Samples:
        """The samples that the figures are about: held-out ones, if there are any."""
        return next(part for part in (self.test, self.validation, self.train) if part is not None)

    @property
    def holds_out(self) -> bool:
        return self.reported is not self.train


def is_ordered(config: Config) -> bool:
    return bool(config["dataset"].get("ordered"))


def _loader(config: Config) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return the data set's function, its arguments, and the keys on how to read its result."""
    group: dict[str, Any] = dict(config["dataset"])
    function = locate(group[TARGET], f"dataset.{TARGET}")
    settings = options(group)
    for key in DYNAMICS_KEYS if function is load_files else ():
        if settings.pop(key, None) is not None:
            raise ValueError(f"dataset.{key} is for trajectories. Add dataset.task=dynamics.")
    if config["shuffle"] and "ordered" in settings:  # their order means nothing, says the user
        settings["ordered"] = False
    reading = {key: settings[key] for key in READING_KEYS if key in settings}
    for key in (*READING_KEYS, *MODEL_KEYS):
        is_unset = key in READING_KEYS and settings.get(key) is None
        if is_unset or not takes(function, key):
            settings.pop(key, None)
    shared: dict[str, Any] = {"seed": config["seed"]}
    if is_ours(group[TARGET]):
        shared |= {"name": group["name"], "mixed": is_automatic(config)}
        shared["needs_labels"] = locate(config["method"][TARGET], "method") is not TreeDensity
        if pretrained := pretrained_features(config):
            shared["side"] = pretrained.network().side
    settings = {key: value for key, value in shared.items() if takes(function, key)} | settings
    check_arguments(function, settings, "dataset")
    return function, settings, reading


def is_automatic(config: Config) -> bool:
    """Tell whether the method takes raw tables and pictures, and chooses its own features."""
    kind = locate(config["method"][TARGET], f"method.{TARGET}")
    return isinstance(kind, type) and issubclass(kind, AutoModel)


def pretrained_features(config: Config) -> Pretrained | None:
    """Return the run's features, if they are those of a pretrained network."""
    group = config["features"]
    kind = group[TARGET] and locate(group[TARGET], f"features.{TARGET}")
    if not (isinstance(kind, type) and issubclass(kind, Pretrained)):
        return None
    settings = {key: value for key, value in options(group).items() if key != "alpha"}
    return construct(kind, settings, "features")


def _load_dataset(config: Config) -> Dataset:
    function, settings, reading = _loader(config)
    returned = function(**{key: built(value, f"dataset.{key}") for key, value in settings.items()})
    return as_dataset(returned, **reading, seed=config["seed"], mixed=is_automatic(config))


def load_data(config: Config) -> RunData:
    if config.get("shuffle") and is_ordered(config):
        raise ValueError("shuffle=true would destroy the order of dataset.ordered=true. Drop one.")
    check_choice("subset", config["subset"], ("first", "random"))
    is_random = config["subset"] == "random"
    dataset = _load_dataset(config)
    seed = config["seed"]
    if not (
        config["test"] or config["validation_size"] or config.get("folds") or dataset.validation
    ):
        raise ValueError("test=false leaves nothing to score. Set validation_size as well.")
    train = dataset.train
    validation = dataset.validation
    classes = dataset.has_classes
    if config["validation_size"]:
        size = config["validation_size"]
        train, validation = split(train, size, seed, classes, "validation_size")
    train = training_subset(train, config["train_size"], seed, classes, is_random)
    if config.get("shuffle"):
        train = train[np.random.default_rng(seed).permutation(len(train))]
    test = dataset.test if config["test"] and dataset.test else None
    return RunData(dataset, train, validation, test)
