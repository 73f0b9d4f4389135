"""Keeping MLflow from casting a request before our model has read it.

MLflow casts input to a model's signature, and has no setting to turn that off. The cast would
read a German "80.000" as 80, guess the order of day and month, and refuse integers, "NA" and
plain arrays. The model's own schema reads all of these, and checks the columns itself. So the
functions that cast are wrapped, to pass over the signatures of our models and no others.
"""

import functools
import importlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import mlflow
from mlflow.types import ColSpec, Schema

_ours: list[Schema] = []


def _as_text(schema: Schema) -> Schema | None:
    """Return a schema of text columns. With none at all, pandas would parse a CSV's numbers."""
    if not schema.has_input_names():
        return None
    return Schema([ColSpec("string", name) for name in schema.input_names()])


# Each function's module, its name, its argument for the schema, and what to give in place of ours.
CASTS = (
    ("mlflow.pyfunc", "_validate_prediction_input", "input_schema", lambda _: None),
    ("mlflow.pyfunc.scoring_server", "infer_and_parse_data", "schema", lambda _: None),
    ("mlflow.pyfunc.scoring_server", "parse_csv_input", "schema", _as_text),
)


def _wrapped(cast: Callable[..., Any], argument: str, stand_in: Callable[..., Any]) -> Any:
    @functools.wraps(cast)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(cast).bind(*args, **kwargs)
        if call.arguments.get(argument) in _ours:
            call.arguments[argument] = stand_in(call.arguments[argument])
        return cast(*call.args, **call.kwargs)

    return wrapped


def pass_input_uncast(schema: Schema) -> None:
    """Hand requests for models with this input schema to the model as they came."""
    for module_name, name, argument, stand_in in () if _ours else CASTS:
        module = importlib.import_module(module_name)
        cast = getattr(module, name, None)
        if cast is not None and argument in inspect.signature(cast).parameters:
            setattr(module, name, _wrapped(cast, argument, stand_in))
        else:
            warnings.warn(
                f"MLflow {mlflow.__version__} casts requests before ttlearn reads them. Send "
                "numbers as numbers and dates as YYYY-MM-DD, or upgrade ttlearn.",
                stacklevel=2,
            )
    if schema not in _ours:
        _ours.append(schema)
