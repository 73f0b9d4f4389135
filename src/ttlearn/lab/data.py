"""From a config to the samples of a run."""

from dataclasses import dataclass

import numpy as np

from ttlearn.datasets import builtin
from ttlearn.datasets.dataset import Dataset, Samples, first_samples, split
from ttlearn.datasets.download.catalogue import SOURCES
from ttlearn.datasets.files import load_files
from ttlearn.datasets.systems import SYSTEMS
from ttlearn.lab.config import Config, options
from ttlearn.runtime.checks import check_choice

DYNAMICS_KEYS = "time", "trajectory", "controls", "step", "states"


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


def _load_dataset(config: Config) -> Dataset:
    name = config["dataset"]["name"]
    settings = options(config["dataset"])
    check_choice("dataset.name", name, (*SOURCES, *SYSTEMS, "digits", "files", "lorenz"))
    if name == "files":
        del settings["scaling"]  # that is the model's first step
        if given := [key for key in DYNAMICS_KEYS if settings.pop(key, None) is not None]:
            raise ValueError(f"dataset.{given[0]} is for trajectories. Add dataset.task=dynamics.")
        return load_files(**settings, seed=config["seed"], mixed=config["method"]["name"] == "auto")
    if name in SYSTEMS:
        return SYSTEMS[name](**settings, seed=config["seed"])
    return builtin.load_mnist(name) if name in SOURCES else builtin.load_digits()


def load_data(config: Config) -> RunData:
    if config.get("shuffle") and is_ordered(config):
        raise ValueError("shuffle=true would destroy the order of dataset.ordered=true. Drop one.")
    dataset = _load_dataset(config)
    seed = config["seed"]
    if not (config["test"] or config["validation_size"] or dataset.validation):
        raise ValueError("test=false leaves nothing to score. Set validation_size as well.")
    train = dataset.train
    validation = dataset.validation
    classes = not dataset.regression
    if config["validation_size"]:
        size = config["validation_size"]
        train, validation = split(train, size, seed, classes, "validation_size", is_ordered(config))
    train = first_samples(train, config["train_size"], seed, classes)
    if config.get("shuffle"):
        train = train[np.random.default_rng(seed).permutation(len(train))]
    test = dataset.test if config["test"] and dataset.test else None
    return RunData(dataset, train, validation, test)
