"""The config's keys and types, and the one place where they are checked.

Typed dicts and not dataclasses, because released programs index a config and pass in their own.
"""

import difflib
import os
import types
import typing
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypedDict

from ttlearn.lab.targets import NAMED_GROUPS, TARGET, completed, is_shipped, is_users_own

Text = str | int | float  # a name that Hydra may have read as a number
Columns = Text | list
Size = str | int | float


class Named(TypedDict):
    name: str


class Built(Named, total=False):
    _target_: str | None


class Dataset(Built, total=False):
    alpha: float | str | list
    arr_init: dict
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
    groups: Text | None
    ordered: bool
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


class Resolution(Named):
    pool: int


class Features(Built, total=False):
    alpha: float | str | list
    size: int
    filters: int
    threshold: float
    directions: int
    cells: int
    components: int
    whitening: float
    random_state: int | None
    shape: list | None
    model: Text
    revision: Text | None
    download: bool
    batch_size: int
    cache: bool
    gradients: "Features"
    patches: "Features"


class Method(Built, total=False):
    """Any other argument of the method's estimator may be added; the estimator checks it."""

    ridge: float | str
    solver: str
    tol: float | None
    max_iter: int
    max_support: int | None
    device: str | int | None
    fit_intercept: bool | str
    class_weight: str | dict | None
    memory_limit: Size | None
    rank: int | str | list
    sweeps: int | str
    loss: str | dict | None
    rcond: float
    init: str | list
    micro_solver: str
    precision: str
    validation_fraction: float
    patience: int | None
    n_jobs: int | None
    steps: int
    optimizer: str
    cutoff: float
    relative_cutoff: float
    threshold: float
    damping: float
    degree: int
    order: int
    discrete: bool
    route: str
    hidden: int
    epochs: int | str
    batch_size: int | str
    learning_rate: float | str
    weight_decay: float | str
    dropout: float | str
    label_smoothing: float | None
    seeds: int
    C: float
    gamma: float | str | None


class Basis(TypedDict, total=False):
    """Any other argument of the target may be added; the target checks it."""

    _target_: str
    alpha: float | str | list | None
    degree: int | None
    functions: list
    constant: bool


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


class Config(TypedDict):
    dataset: Dataset
    resolution: Resolution
    features: Features
    method: Method
    basis: Basis
    train_size: int | None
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


OPEN_GROUPS = Method, Basis
# What a config from an earlier release lacks.
LATER_KEYS: dict[type, dict[str, Any]] = {
    Config: {"shuffle": False, "folds": None, "objective": None},
    Augment: {"copies": 0, "rotation": 0, "scaling": 0, "shear": 0},
}
WIDER: dict[type, Any] = {float: Real, int: Integral, list: list | tuple, str: str | os.PathLike}
WORDS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    dict: "a mapping",
    types.NoneType: "null",
}


def _is_of(value: Any, kind: type) -> bool:
    if kind is bool:  # 0, 1 and null have always served as flags
        return value is None or (isinstance(value, int) and value in (0, 1))
    if kind is types.NoneType:
        return value is None or value is False
    return isinstance(value, WIDER.get(kind, kind)) and not isinstance(value, bool)


def _check_value(value: Any, hint: Any, key: str) -> Any:
    if typing.is_typeddict(hint):
        return _check_group(value, hint, f"{key}.")
    kinds = typing.get_args(hint) or (hint,)
    if not any(_is_of(value, kind) for kind in kinds):
        allowed = " or ".join(WORDS[kind] for kind in kinds)
        raise ValueError(f"{key} must be {allowed}; got {value!r}.")
    return value


def _check_group(given: Any, group: Any, prefix: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{prefix[:-1]} is a group. Set one of its keys, as in {prefix}KEY=VALUE.")
    name = prefix.partition(".")[0]
    if name in NAMED_GROUPS and ("name" in given or TARGET in given):
        given = completed(name, given)
    is_foreign = is_users_own(name, given) or (name in NAMED_GROUPS and not is_shipped(name, given))
    if is_foreign and TARGET in given:  # the target itself says which arguments it takes
        return dict(given)
    hints = typing.get_type_hints(group)
    values = {**given}
    values |= {key: own for key, own in LATER_KEYS.get(group, {}).items() if key not in given}
    if missing := sorted(group.__required_keys__ - values.keys()):
        raise ValueError(f"The config has no {prefix}{missing[0]}. Do not remove it.")
    for key, value in values.items():
        if key in hints:
            values[key] = _check_value(value, hints[key], f"{prefix}{key}")
        elif group not in OPEN_GROUPS:
            raise unknown_key(prefix, key, hints)
    return values


def unknown_key(prefix: str, key: str, known: Iterable[str], owner: str = "") -> ValueError:
    remedy = "run --help lists the options."
    if owner:
        remedy = f"{owner} takes {', '.join(known) or 'no arguments'}."
    if close := difflib.get_close_matches(str(key), list(known), 1):
        remedy = f"Did you mean {prefix}{close[0]}?"
    return ValueError(f"There is no option {prefix}{key}. {remedy}")


def similar_key(key: str) -> str | None:
    """Return the key that a mistyped one probably means, as method.sweeps for sweeps."""
    hints = typing.get_type_hints(Config)
    known = [name for name, hint in hints.items() if not typing.is_typeddict(hint)]
    for name, hint in hints.items():
        if typing.is_typeddict(hint):
            known += [f"{name}.{own}" for own in typing.get_type_hints(hint)]
    if key in known:  # of another method or data set
        return None
    # Where two groups have a key, the method's is the likelier.
    known.sort(key=lambda own: not own.startswith("method."))
    same_ending = [own for own in known if own.rpartition(".")[2] == key.rpartition(".")[2]]
    return next(iter(same_ending or difflib.get_close_matches(key, known, 1, 0.75)), None)


def checked(given: Mapping[str, Any]) -> Config:
    return typing.cast(Config, _check_group(given, Config, ""))
