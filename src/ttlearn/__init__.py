"""Supervised learning with tensor-product features. Submodules load on first use."""

import importlib.util
from typing import TYPE_CHECKING, Any

from ttlearn.runtime.moved import forward_old_names

if TYPE_CHECKING:
    from ttlearn.auto import AutoClassifier, AutoRegressor
    from ttlearn.devices import gram, to_torch
    from ttlearn.estimators import (
        ARRClassifier,
        ARRRegressor,
        ClassicMANDyRegressor,
        DMRGClassifier,
        MANDyClassifier,
        MANDyRegressor,
        SINDyRegressor,
        TTNClassifier,
        TTNRegressor,
    )
    from ttlearn.estimators.compression import compress
    from ttlearn.estimators.tuning import tune
    from ttlearn.explanations import Explanation
    from ttlearn.explanations.explain import explain
    from ttlearn.runtime.checks import DataWarning, PoorFitWarning
    from ttlearn.runtime.progress import show_progress
    from ttlearn.storage.files import load, save
    from ttlearn.tensor import TensorTrain, TensorTree, TransformedDataTensor

__version__ = "0.2.0"

__all__ = [
    "ARRClassifier",
    "ARRRegressor",
    "AutoClassifier",
    "AutoRegressor",
    "ClassicMANDyRegressor",
    "DMRGClassifier",
    "DataWarning",
    "Explanation",
    "MANDyClassifier",
    "MANDyRegressor",
    "PoorFitWarning",
    "SINDyRegressor",
    "TTNClassifier",
    "TTNRegressor",
    "TensorTrain",
    "TensorTree",
    "TransformedDataTensor",
    "compress",
    "explain",
    "gram",
    "load",
    "save",
    "show_progress",
    "to_torch",
    "tune",
]

_HOMES = {
    "auto": "AutoClassifier AutoRegressor",
    "devices": "gram to_torch",
    "estimators": "ARRClassifier ARRRegressor ClassicMANDyRegressor DMRGClassifier "
    "MANDyClassifier MANDyRegressor SINDyRegressor TTNClassifier TTNRegressor",
    "estimators.compression": "compress",
    "estimators.tuning": "tune",
    "explanations": "Explanation explain",
    "runtime.checks": "DataWarning PoorFitWarning",
    "runtime.progress": "show_progress",
    "storage.files": "load save",
    "tensor": "TensorTrain TensorTree TransformedDataTensor",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"ttlearn.{home}"), name)
            return globals()[name]
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"ttlearn.{name}"):
        return importlib.import_module(f"ttlearn.{name}")
    raise AttributeError(f"module 'ttlearn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


forward_old_names()
