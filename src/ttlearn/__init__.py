"""Supervised learning with tensor-product features."""

from ttlearn.auto import AutoClassifier, AutoRegressor
from ttlearn.basis.gram import gram
from ttlearn.estimators import (
    ARRClassifier,
    ARRRegressor,
    ClassicMANDyRegressor,
    DMRGClassifier,
    MANDyClassifier,
    MANDyRegressor,
    SINDyRegressor,
)
from ttlearn.estimators.tuning import tune
from ttlearn.runtime.checks import DataWarning, PoorFitWarning
from ttlearn.runtime.moved import forward_old_names
from ttlearn.runtime.progress import show_progress
from ttlearn.storage.files import load, save
from ttlearn.tensor import TensorTrain, TransformedDataTensor

__version__ = "0.1.0"

__all__ = [
    "ARRClassifier",
    "ARRRegressor",
    "AutoClassifier",
    "AutoRegressor",
    "ClassicMANDyRegressor",
    "DMRGClassifier",
    "DataWarning",
    "MANDyClassifier",
    "MANDyRegressor",
    "PoorFitWarning",
    "SINDyRegressor",
    "TensorTrain",
    "TransformedDataTensor",
    "gram",
    "load",
    "save",
    "show_progress",
    "tune",
]

forward_old_names()
