"""A model file as an MLflow pyfunc model, without pickle."""

from importlib import metadata
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec
from mlflow.types.schema import AnyType
from sklearn.pipeline import Pipeline

from ttlearn import load
from ttlearn.lab.inputs import expected_input
from ttlearn.lab.predictions import predict
from ttlearn.lab.uncast_input import pass_input_uncast
from ttlearn.tables import Column, dates

# ttlearn itself is not on a package index, so it must not be asked for by name.
REQUIREMENTS = ("mlflow", "numba", "numpy", "pandas", "scikit-learn", "scipy")


def _column_type(column: Column) -> Any:
    if column.kind == "date":
        return "datetime" if column.spelling == dates.ISO else "string"
    return {"number": "double", "category": "string"}.get(column.kind, AnyType())


def signature(model: Any) -> ModelSignature:
    """Describe the samples that a model takes, and the option ``details``."""
    request = expected_input(model[0] if isinstance(model, Pipeline) else model)
    count = request.width or 0
    kinds = [*map(_column_type, request.source.columns)] or ["double"] * count
    if request.shape and not request.columns:
        inputs = Schema([TensorSpec(np.dtype(float), (-1, *request.shape))])
    else:
        names: list[Any] = request.columns or [None] * count
        inputs = Schema([ColSpec(kind, name) for kind, name in zip(kinds, names, strict=True)])
    return ModelSignature(inputs, params=ParamSchema([ParamSpec("details", "boolean", False)]))


def package_model(model_file: Path, folder: Path) -> None:
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(model_file),
        signature=signature(load(model_file)),
        pip_requirements=[f"{name}=={metadata.version(name)}" for name in REQUIREMENTS],
    )


class _Served:
    def __init__(self, model: Any) -> None:
        self.model = model

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Return the predictions; with ``details``, the columns of predictions.csv."""
        X = model_input
        if isinstance(X, dict) and all(np.ndim(value) == 0 for value in X.values()):
            X = [{name: np.asarray(value).item() for name, value in X.items()}]  # a single row
        X = X if hasattr(X, "shape") else pd.DataFrame(X)
        found = predict(self.model, X)
        if params and params.get("details"):
            return found.table(lines=np.arange(len(found.predicted)) + 1)
        return found.predicted


def _load_pyfunc(path: str) -> _Served:
    """MLflow calls this by name, and stored models name this module: neither may move."""
    model = load(path)
    pass_input_uncast(signature(model).inputs)
    return _Served(model)
