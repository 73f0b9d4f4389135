"""Tensor trains: the hinge loss beside the paper's, and one output on several threads."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.images import add_fit
from benchmarks.timing import Measurements, best_times, threads
from ttlearn import ARRRegressor

HINGE = "arr_hinge"
SQUARED = "arr"
PIXEL_GROUPS = "Fashion, pixel groups"
ONE_OUTPUT = "ARRRegressor, 30 features, 1 sweep"
ONE_OUTPUT_SAMPLES = 200_000
DATASETS = {"MNIST": "dataset=mnist", "Fashion": "dataset=fashion"}


def measure_hinge(found: Measurements) -> None:
    runs = [
        (f"{name}, 14x14", method, f"{dataset} method={method}")
        for name, dataset in DATASETS.items()
        for method in (HINGE, SQUARED)
    ]
    for name, dataset in DATASETS.items():
        runs.append((f"{name}, 28x28", HINGE, f"{dataset} method={HINGE} resolution=full"))
    runs.append((PIXEL_GROUPS, HINGE, "experiment=fashion_hinge_groups"))
    for work, by, overrides in runs:
        with tempfile.TemporaryDirectory() as folder:
            add_fit(found, work, by, f"{overrides} figures=false", Path(folder))


def measure_threads(found: Measurements) -> None:
    X = np.random.default_rng(0).random((ONE_OUTPUT_SAMPLES, 30))
    y = np.sin(X[:, :10].sum(axis=1)) + X[:, 10] * X[:, 20]

    def fit(count: int) -> None:
        with threads(count):
            ARRRegressor(sweeps=1).fit(X, y)

    calls = {"1 thread": partial(fit, 1), "2 threads": partial(fit, 2)}
    for by, seconds in best_times(calls, 3).items():
        found.add(ONE_OUTPUT, by, ONE_OUTPUT_SAMPLES, seconds)
