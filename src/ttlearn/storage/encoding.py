"""Fitted models as JSON trees whose leaves may point to arrays."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ttlearn import auto, basis, images, losses, tables
from ttlearn.auto.picture_preprocessor import PicturePreprocessor
from ttlearn.auto.table_preprocessor import TablePreprocessor, View
from ttlearn.datasets.dataset import Source
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators import ESTIMATORS
from ttlearn.solvers.report import SolverReport
from ttlearn.solvers.steps.features import Lookup
from ttlearn.solvers.steps.model import StepProducts
from ttlearn.tensor import TensorTrain

# The classes that have been renamed since the format fixed their names.
STORED_NAMES: dict[type, str] = {
    PicturePreprocessor: "PictureFront",
    TablePreprocessor: "TableFront",
}
# A file can name these classes and no others.
CLASSES: dict[str, Any] = {
    STORED_NAMES.get(kind, kind.__name__): kind
    for kind in (
        *ESTIMATORS,
        *(getattr(basis, name) for name in basis.__all__ if name != "UserFunction"),
        *(getattr(images, name) for name in images.__all__),
        *(getattr(package, name) for package in (auto, tables) for name in package.__all__),
        *(getattr(losses, name) for name in losses.__all__),
        EquationLearner,
        PicturePreprocessor,
        TablePreprocessor,
        View,
        StepProducts,
        Lookup,
        Source,
        SolverReport,
        Pipeline,
    )
    if isinstance(kind, type)
}


class Encoder:
    """Turns a model into a JSON tree, and collects the arrays that the tree points to."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple | range):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"pairs": self.encode([list(pair) for pair in value.items()])}
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return {"objects": self.encode(value.tolist())}
            return {"array": self._store(value)}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if isinstance(value, TensorTrain):
            entries = np.concatenate([core.ravel() for core in value.cores])
            shapes = np.array([core.shape for core in value.cores])
            return {"train": self._store(entries), "shapes": self._store(shapes)}
        if isinstance(value, np.random.RandomState):
            return {"random_state": self.encode(value.get_state())}
        return self._encode_object(value)

    def _store(self, array: np.ndarray) -> str:
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array
        return name

    def _encode_object(self, value: Any) -> dict[str, Any]:
        name = STORED_NAMES.get(type(value), type(value).__name__)
        if CLASSES.get(name) is not type(value):
            if callable(value):
                raise ValueError(
                    "A basis with your own function cannot be saved: a model file holds no code. "
                    "Use the functions of ttlearn.basis, or apply yours to the data first."
                )
            raise ValueError(
                f"A {name} cannot be saved: a model file holds ttlearn's own estimators and "
                "transformers only. Save those alone (of a search, its best_estimator_)."
            )
        state = {}
        if dataclasses.is_dataclass(value):
            settings = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        elif isinstance(value, Pipeline):
            settings = {"steps": value.steps}
        else:
            settings = value.get_params(deep=False)
            state = {key: item for key, item in vars(value).items() if key.endswith("_")}
        return {
            "class": name,
            "settings": {key: self.encode(item) for key, item in settings.items()},
            "state": {key: self.encode(item) for key, item in state.items()},
        }


class Decoder:
    """Rebuilds a model from its JSON tree and its arrays."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = arrays

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"pairs": items}:
                return dict(self.decode(items))
            case {"objects": items}:
                return np.array(self.decode(items), dtype=object)
            case {"interval": items}:
                return pd.Interval(*self.decode(items))
            case {"array": name}:
                return self.arrays[name]
            case {"train": entries, "shapes": name}:
                shapes = self.arrays[name]
                parts = np.split(self.arrays[entries], np.cumsum([*map(math.prod, shapes)])[:-1])
                return TensorTrain(map(np.reshape, parts, shapes))
            case {"random_state": state}:
                generator = np.random.RandomState()
                generator.set_state(self.decode(state))
                return generator
            case {"class": name, "settings": settings, "state": state}:
                return self._decode_object(name, settings, state)
            case dict():
                raise ValueError(f"unknown entry {sorted(node)}")
        return node

    def _decode_object(self, name: str, settings: dict[str, Any], state: dict[str, Any]) -> Any:
        if name not in CLASSES:
            raise ValueError(f"it holds a {name}; if a newer ttlearn wrote it, upgrade")
        made = CLASSES[name](**{key: self.decode(item) for key, item in settings.items()})
        vars(made).update({key: self.decode(item) for key, item in state.items()})
        return made
