"""The keys that belong to a run itself, and their types.

The keys of a method, a basis and features are their targets' arguments, which those check.
"""

import difflib
import functools
from collections.abc import Iterable, Mapping
from typing import Any, cast

from omegaconf import OmegaConf
from pydantic import ConfigDict, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from ttlearn.lab.targets import CONF, NAMED_GROUPS, completed, is_shipped

Text = str | int | float  # a name that Hydra may have read as a number
Columns = Text | list
Size = str | int | float
WORDS = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text",
    "list_type": "a list",
    "dict_type": "a group, whose keys are set as in GROUP.KEY=VALUE",
}
TYPE_NAMES = "str", "int", "float", "bool", "list[any]"  # as pydantic names a union's members


class Dataset(TypedDict, total=False):
    name: str
    _target_: str
    alpha: float | str | list
    arr_init: dict
    paper: dict
    train: Text
    test: Text | None
    train_labels: Text | None
    test_labels: Text | None
    label: Columns | None
    ignore: Columns | None
    task: str | None
    shape: list | str | None
    encoding: Text | None
    sheet: Text | None
    header: int | bool | list | str | None
    delimiter: str | None
    decimal: str | None
    groups: Text | bool | None
    ordered: bool | None
    test_size: float
    scaling: str
    time: Text | None
    trajectory: Columns | None
    states: Columns | None
    controls: Columns | None
    step: float | None
    oscillators: int
    samples: int
    beta: float
    coupling: float
    forcing: float
    points: int
    noise: float


class Resolution(TypedDict):
    name: str
    pool: int


class Augment(TypedDict):
    shift: float
    flip: bool
    copies: int
    rotation: float
    scaling: float
    shear: float


class Tune(TypedDict):
    method: str | None
    alpha_factors: list | float | None
    ridges: list | float | None
    samples: int | None


@with_config(ConfigDict(strict=True, extra="forbid"))
class Config(TypedDict):
    dataset: Dataset
    resolution: Resolution
    features: dict[str, Any]
    method: dict[str, Any]
    basis: dict[str, Any]
    train_size: int | None
    subset: str
    shuffle: bool
    validation_size: float | None
    folds: int | None
    test: bool
    curve: int | None
    seed: int
    deskew: bool
    ordering: str | None
    augment: Augment
    tune: Tune
    memory_limit: Size | None
    train_score_size: int
    figures: bool
    objective: str | None
    force: bool
    name: Text | None
    mlflow_experiment: Text
    checkpoint_dir: Text | None
    dask_address: str | None


def unknown_key(prefix: str, key: str, known: Iterable[str], owner: str = "") -> ValueError:
    remedy = "run --help lists the options."
    if owner:
        remedy = f"{owner} takes {', '.join(known) or 'no arguments'}."
    if close := difflib.get_close_matches(str(key), list(known), 1):
        remedy = f"Did you mean {prefix}{close[0]}?"
    return ValueError(f"There is no option {prefix}{key}. {remedy}")


def _shipped_keys(group: str) -> list[str]:
    """Return the keys that any shipped config of a group has."""
    files = (cast(Any, OmegaConf.load(file)) for file in sorted(CONF.glob(f"{group}/*.yaml")))
    return [f"{group}.{key}" for content in files for key in content.get(group, content)]


def _known_keys() -> list[str]:
    # Where two groups have a key, the method's is the likelier.
    groups = "method", "basis", "dataset", "features", "resolution"
    known = [name for group in groups for name in _shipped_keys(group)]
    known += [f"augment.{name}" for name in Augment.__annotations__]
    known += [f"tune.{name}" for name in Tune.__annotations__]
    return known + [
        key for key in Config.__annotations__ if key not in (*groups, "augment", "tune")
    ]


def similar_key(key: str) -> str | None:
    """Return the key that a mistyped one probably means, as method.sweeps for sweeps."""
    known = _known_keys()
    if key in known:  # of another method or data set
        return None
    same_ending = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    return next(iter(same_ending or difflib.get_close_matches(key, known, 1, 0.75)), None)


def _refusal(error: ValidationError) -> ValueError:
    """Put the first fault in words. A value that fits no type of a union is one fault for each."""
    first, *others = error.errors()
    place = [part for part in first["loc"] if part not in TYPE_NAMES]
    key = ".".join(map(str, place))
    if first["type"] == "missing":
        return ValueError(f"The config has no {key}. Do not remove it.")
    if first["type"] == "extra_forbidden":
        return unknown_key("", key, _known_keys())
    faults = [first, *(fault for fault in others if [*fault["loc"][:-1]] == place)]
    allowed = " or ".join(WORDS.get(fault["type"], fault["msg"]) for fault in faults)
    return ValueError(f"{key} must be {allowed}; got {first['input']!r}.")


def completed_config(given: Mapping[str, Any]) -> Any:
    """Complete a config that a release stored: it may lack keys, and its groups their targets."""
    config = {"subset": "first", "shuffle": False, "folds": None, "objective": None, **given}
    if isinstance(moves := config.get("augment"), Mapping):
        config["augment"] = {"copies": 0, "rotation": 0, "scaling": 0, "shear": 0, **moves}
    groups = (group for group in NAMED_GROUPS if isinstance(config.get(group), Mapping))
    return config | {group: completed(group, config[group]) for group in groups}


def checked(given: Mapping[str, Any]) -> Config:
    config = completed_config(given)
    # A user's data set has the keys that its function takes.
    is_foreign = isinstance(config.get("dataset"), Mapping) and not is_shipped(
        "dataset", config["dataset"]
    )
    try:
        _adapter().validate_python(config | ({"dataset": {}} if is_foreign else {}))
    except ValidationError as error:
        raise _refusal(error) from None
    return cast(Config, config)


@functools.cache
def _adapter() -> TypeAdapter[Config]:
    return TypeAdapter(Config)
