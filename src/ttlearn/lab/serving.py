"""A model file as an MLflow pyfunc model, without pickle.

The signature has no input schema, as MLflow would cast every request to it. The cast would guess
the order of day and month, and refuse integers, "NA" and plain arrays. The model's own schema
reads all of these, and checks the columns itself.
"""

import base64
import itertools
import os
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.protos.databricks_pb2 import BAD_REQUEST
from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema, TensorSpec

from ttlearn import load
from ttlearn.datasets.flat_pictures import interleaved
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators.labels import has_several_labels
from ttlearn.lab.inputs import expected_input
from ttlearn.lab.predictions import predict, with_scores
from ttlearn.lab.uncast_input import pass_input_uncast
from ttlearn.lab.user_code import add_import_folders
from ttlearn.runtime.picture_input import as_pixels, listed_files, opening_no_paths
from ttlearn.runtime.pipelines import steps_of
from ttlearn.storage.files import ModelFileError, needed_modules
from ttlearn.tables import Column

# ttlearn itself is not on a package index, so it must not be asked for by name.
REQUIREMENTS = ("mlflow", "numba", "numpy", "pandas", "scikit-learn", "scipy")
LABEL_TYPES = {"b": "boolean", "i": "long", "u": "long", "f": "double"}
URL_SAFE = str.maketrans("-_", "+/")  # base64's other alphabet
TRUSTED_VARIABLE = "TTLEARN_TRUSTED"


def _ends(model: Any) -> tuple[Any, Any]:
    steps = list(steps_of(model))
    return steps[0], steps[-1]


def _output_schema(last: Any) -> Schema:
    if has_several_labels(last):
        return Schema([TensorSpec(last.classes_.dtype, (-1, len(last.classes_)))])
    if hasattr(last, "classes_"):
        return Schema([ColSpec(LABEL_TYPES.get(np.asarray(last.classes_).dtype.kind, "string"))])
    if isinstance(last, EquationLearner) or not getattr(last, "flat_output_", True):
        return Schema([TensorSpec(np.dtype(float), (-1, -1))])
    return Schema([ColSpec("double")])


def signature(model: Any) -> ModelSignature:
    """Describe the model's answers, and the option ``details``."""
    details = ParamSchema([ParamSpec("details", "boolean", False)])
    return ModelSignature(outputs=_output_schema(_ends(model)[1]), params=details)


def _described_input(model: Any) -> dict[str, Any]:
    """Describe the samples that a model takes, for people to read."""
    request = expected_input(_ends(model)[0])
    if request.columns:
        kinds = [column.kind for column in request.source.columns]
        return {
            "columns": dict(
                itertools.zip_longest(map(str, request.columns), kinds, fillvalue="number")
            )
        }
    return {"shape": [int(size) for size in request.shape or (request.width or 0,)]}


def package_model(model_file: Path, folder: Path, trusted: Sequence[str] = ()) -> None:
    model = load(model_file, trusted)
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(model_file),
        signature=signature(model),
        metadata={"input": _described_input(model)},
        pip_requirements=[f"{name}=={metadata.version(name)}" for name in REQUIREMENTS],
    )


def _as_samples(given: Any) -> Any:
    """Bring each of MLflow's forms of a request to a DataFrame, or an array of samples."""
    if isinstance(given, str | bytes) or getattr(given, "shape", None) == ():
        given = [np.asarray(given, object).item()]
    if isinstance(given, dict):
        if all(np.ndim(value) == 0 for value in given.values()):  # a single row
            given = [{name: np.asarray(value).item() for name, value in given.items()}]
        elif len(given) == 1 and np.ndim(tensor := next(iter(given.values()))) > 1:
            return np.asarray(tensor)
    if isinstance(given, list) and given and np.ndim(given[0]) > 1:
        return np.asarray(given)
    X = (
        pd.DataFrame(given)
        if isinstance(given, pd.Series) or not hasattr(given, "shape")
        else given
    )
    if isinstance(X, pd.DataFrame) and X.shape[1] == 1 and len(X) and np.ndim(X.iloc[0, 0]) > 0:
        return np.stack(X.iloc[:, 0].tolist())  # one column of arrays, as Spark sends pictures
    return X


def _doubt(column: Column, values: np.ndarray) -> str | None:
    """Say how these numbers may differ from the cells that were sent, if they may."""
    if column.kind == "number" and column.spelling == ",":
        sizes = np.abs(values[np.isfinite(values)])
        # A dot between thousands would have made a number under 1,000, with three decimals at most.
        is_short = (sizes < 1000).all() and np.allclose(np.round(sizes, 3), sizes, 1e-12, 0)
        if values.dtype.kind == "f" and is_short and (sizes >= 1).any():
            example = sizes[sizes >= 1][0]
            return f"had a decimal comma in training, so {example:.3f} may mean {1000 * example:g}"
    if column.kind == "category":
        numbers = pd.to_numeric(pd.Series(column.levels), errors="coerce").dropna()
        for number in numbers[numbers.duplicated() & numbers.isin(values)]:
            levels = " or ".join(repr(column.levels[k]) for k in numbers.index[numbers == number])
            return f"holds codes, and the number {number:g} may have been {levels}"
    return None


def _refuse_parsed_cells(columns: Sequence[Column], X: pd.DataFrame) -> None:
    """MLflow parses a CSV request with pandas, and the model cannot tell that from JSON."""
    for column in (column for column in columns if column.name in X):
        values = X[column.name].to_numpy()
        if values.ndim == 1 and values.dtype.kind in "iuf" and (doubt := _doubt(column, values)):
            raise ValueError(
                f"{column.title} {doubt}. MLflow makes numbers of a CSV's cells before the model "
                "sees them. Send this column as text, in JSON."
            )


def _file_content(number: int, cell: Any) -> Any:
    """Return a request's picture. Text is base64, and never a path or a URL to open."""
    if not isinstance(cell, str | os.PathLike):
        return cell
    try:
        text = re.sub(r"^data:[\w/+.-]*;base64,|\s", "", str(cell))
        return base64.b64decode(text.translate(URL_SAFE), validate=True)
    except ValueError as error:
        raise ValueError(
            f"Picture {number} is not base64 ({error}). Send the content of a PNG or JPEG file: "
            "the server opens no path and no URL."
        ) from error


class RefusedRequest(MlflowException, ValueError):
    """Bad input. MLflow's server passes on the message of its own errors only."""


class _Served:
    def __init__(self, model: Any, gets_text: bool) -> None:
        """``gets_text`` says whether a CSV request's cells reach the model as they were written."""
        self.model = model
        self.gets_text = gets_text
        first = _ends(model)[0]
        self.request = expected_input(first)
        self.takes_pictures = hasattr(first, "_picture_format") and bool(first._picture_format())

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Return the predictions; with ``details``, the columns of predictions.csv."""
        try:
            with opening_no_paths():
                return self._answer(model_input, params)
        except ValueError as error:
            raise RefusedRequest(str(error), BAD_REQUEST) from error

    def _answer(self, model_input: Any, params: dict[str, Any] | None) -> Any:
        first, request = _ends(self.model)[0], self.request
        X = _as_samples(model_input)
        if (cells := listed_files(X)) and self.takes_pictures:
            files = [_file_content(*pair) for pair in enumerate(cells, 1)]
            return self._predictions(as_pixels(files, first), params)
        if isinstance(X, pd.DataFrame) and not self.gets_text:
            _refuse_parsed_cells(request.source.columns, X)
        if request.source.has_planes and np.ndim(X) == 2:  # flat rows, as in the training file
            is_named = request.columns and set(request.columns) <= set(getattr(X, "columns", ()))
            X = interleaved(X[request.columns] if is_named else X)
        return self._predictions(X, params)

    def _predictions(self, X: Any, params: dict[str, Any] | None) -> Any:
        found = predict(self.model, X)
        if params and params.get("details"):
            return with_scores(self.model, X, found).table(
                lines=np.arange(len(found.predicted)) + 1
            )
        return found.predicted


def _has_input_schema(model_file: Path) -> bool:
    """Tell whether an earlier release packaged the model. The file is at data/ in its folder."""
    description = model_file.parent.parent / "MLmodel"
    return description.is_file() and Model.load(description).get_input_schema() is not None


def _load_pyfunc(path: str) -> _Served:
    """MLflow calls this by name, and stored models name this module: neither may move."""
    trusted = re.findall(r"[\w.]+", os.environ.get(TRUSTED_VARIABLE, ""))
    if trusted:
        add_import_folders(".")
    try:
        model = load(path, trusted)
    except ModelFileError as error:
        if "not trusted" not in str(error):
            raise
        modules = ",".join(needed_modules(path))
        raise ModelFileError(f"{error} For MLflow, set {TRUSTED_VARIABLE}={modules}.") from None
    is_cast = _has_input_schema(Path(path))
    if is_cast:
        pass_input_uncast(__name__)
    return _Served(model, gets_text=is_cast)
