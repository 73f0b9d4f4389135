"""Names and figures as the report prints them."""

import math

import pandas as pd

DATASETS = {"mnist": "MNIST", "fashion": "Fashion-MNIST"}
RESOLUTIONS = {"reduced": "14x14", "full": "28x28"}
METHODS = {
    "mandy": "MANDy",
    "arr": "ARR",
    "mlp": "MLP",
    "svc": "SVC",
    "dmrg": "DMRG",
    "gaussian": "Gaussian kernel",
}
TEST_IMAGES = 10_000


def setting(dataset: str, resolution: str) -> str:
    return f"{DATASETS.get(dataset, dataset)} {RESOLUTIONS.get(resolution, resolution)}"


def percent(fraction: float) -> str:
    return "" if math.isnan(fraction) else f"{100 * fraction:.2f}"


def standard_error(accuracy: float) -> float:
    return math.sqrt(accuracy * (1 - accuracy) / TEST_IMAGES)


def options_of(runs: pd.DataFrame) -> pd.Series:
    """Return each run's command without the program's name."""
    return runs.command.str.partition(".py ")[2]


def peak_gigabytes(runs: pd.DataFrame) -> pd.Series:
    return (runs.peak_memory_mb / 1000).map("{:.1f}".format)
