"""A model file as an MLflow pyfunc model, without pickle."""

from importlib import metadata
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
import pandas as pd

from ttlearn import load
from ttlearn.lab.predictions import predict

# ttlearn itself is not on a package index, so it must not be asked for by name.
REQUIREMENTS = ("mlflow", "numba", "numpy", "pandas", "scikit-learn", "scipy")


def package_model(model_file: Path, folder: Path) -> None:
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(model_file),
        pip_requirements=[f"{name}=={metadata.version(name)}" for name in REQUIREMENTS],
    )


class _Served:
    def __init__(self, model: Any) -> None:
        self.model = model

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> np.ndarray:
        X = model_input if hasattr(model_input, "shape") else pd.DataFrame(model_input)
        return predict(self.model, X).predicted


def _load_pyfunc(path: str) -> _Served:
    """MLflow calls this by name, and stored models name this module: neither may move."""
    return _Served(load(path))
