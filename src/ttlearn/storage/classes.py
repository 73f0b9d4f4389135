"""The classes of ours that a model file may name. Each is imported when a file names it."""

import importlib
from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator

from ttlearn.fitted.base import FittedTensor

# Every estimator that ttlearn exports may be named, every fitted tensor, every class that these
# packages export,
PACKAGES = "basis", "losses", "images", "tables", "estimators", "dynamics"
# and these parts.
PARTS = {
    "Circuit": "ttlearn.solvers.circuit.model",
    "Quantiser": "ttlearn.solvers.circuit.quantiser",
    "Typicality": "ttlearn.estimators.typicality",
    "CoreNetwork": "ttlearn.tensor.convolutional",
    "Familiarity": "ttlearn.images.familiarity",
    "Lookup": "ttlearn.solvers.steps.features",
    "PicturePreprocessor": "ttlearn.auto.picture_preprocessor",
    "Pipeline": "sklearn.pipeline",
    "SolverReport": "ttlearn.solvers.report",
    "Source": "ttlearn.datasets.dataset",
    "StepProducts": "ttlearn.solvers.steps.model",
    "TablePreprocessor": "ttlearn.auto.table_preprocessor",
    "View": "ttlearn.auto.table_preprocessor",
}


def _candidates(name: str) -> Iterator[Any]:
    if name in PARTS:
        yield getattr(importlib.import_module(PARTS[name]), name)
    # A tensor's class is defined by now, as its estimator comes first in the file.
    yield from (
        kind
        for kind in FittedTensor.__subclasses__()
        if kind.__name__ == name and kind.__module__.startswith("ttlearn.")
    )
    package = importlib.import_module("ttlearn")
    exported = getattr(package, name) if name in package.__all__ else None
    if isinstance(exported, type) and issubclass(exported, BaseEstimator):
        yield exported
    for package in (importlib.import_module(f"ttlearn.{each}") for each in PACKAGES):
        if name in package.__all__:
            yield getattr(package, name)


def stored_class(name: str) -> Any:
    """Return the class that a file means by this name, or None."""
    return next((kind for kind in _candidates(name) if isinstance(kind, type)), None)
