"""Keeping MLflow from casting a request for a model that an earlier release packaged.

Those models have an input schema. MLflow casts input to it, and has no setting to turn that off.
The cast would read a German "80.000" as 80, and refuse integers, "NA" and plain arrays. So loading
such a model wraps the functions that cast, to pass over the models of our flavour and no others.
"""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

import mlflow
from mlflow.types import ColSpec, Schema

from ttlearn.runtime.checks import warn


def _loader_of(description: Any) -> str | None:
    flavours = getattr(description, "flavors", {})
    return flavours.get("python_function", {}).get("loader_module")


def _as_text(schema: Schema | None) -> Schema | None:
    """Return a schema of text columns. With none at all, pandas would parse a CSV's numbers."""
    if schema is None or not schema.has_input_names():
        return None
    return Schema([ColSpec("string", name) for name in schema.input_names()])


# Each function's module and name, its argument that tells the model, how to get the flavour's
# loader from that, and what to give in place of the input schema.
CASTS: tuple[tuple[str, str, str, Callable[[Any], Any], Callable[[Any], Any]], ...] = (
    ("mlflow.pyfunc", "_validate_prediction_input", "flavor", str, lambda _: None),
    ("mlflow.pyfunc.scoring_server", "_parse_json_data", "metadata", _loader_of, lambda _: None),
    (
        *("mlflow.pyfunc.scoring_server", "invocations", "model"),
        lambda model: _loader_of(getattr(model, "metadata", None)),
        _as_text,
    ),
)


def _wrapped(cast: Any, argument: str, is_ours: Callable[[Any], bool], stand_in: Any) -> Any:
    @functools.wraps(cast)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(cast).bind(*args, **kwargs)
        if is_ours(call.arguments.get(argument)):
            call.arguments["input_schema"] = stand_in(call.arguments["input_schema"])
        return cast(*call.args, **call.kwargs)

    return wrapped


@functools.cache
def pass_input_uncast(loader_module: str) -> None:
    """Hand requests to the models of this loader as they came."""
    for module_name, name, argument, loader_of, stand_in in CASTS:
        module = importlib.import_module(module_name)
        cast = getattr(module, name, None)
        if cast is None or not {argument, "input_schema"} <= set(
            inspect.signature(cast).parameters
        ):
            warn(
                f"MLflow {mlflow.__version__} casts requests before ttlearn reads them. Send "
                "numbers as numbers and dates as YYYY-MM-DD, or fit the model again."
            )
            continue

        def is_ours(value: Any, loader_of: Callable[[Any], Any] = loader_of) -> bool:
            return bool(loader_of(value) == loader_module)

        setattr(module, name, _wrapped(cast, argument, is_ours, stand_in))
