"""Where the configs are, and what identifies a run."""

import ast
import functools
import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, MissingMandatoryValue, OmegaConf

from ttlearn.lab.overrides import implied_overrides, rewritten
from ttlearn.lab.schema import Config, checked
from ttlearn.lab.targets import (
    CONF,
    NAMED_GROUPS,
    PACKAGE,
    TARGET,
    is_shipped,
    is_users_own,
    is_wiring,
    shipped_wiring,
)
from ttlearn.losses import released_as_auto

# Keys that change how a run is carried out or shown, and not what it finds.
INCIDENTAL = (
    *("force", "name", "mlflow_experiment", "checkpoint_dir", "dask_address", "memory_limit"),
    "objective",
    *("method.n_jobs", "dataset.alpha", "dataset.arr_init.full", "features.alpha"),
    *("features.download", "features.batch_size", "features.cache"),
)
# Keys that cannot be null, or for which null means the same as 0 or false.
SWITCHES = re.compile(
    r"seed|shuffle|deskew|test|figures|augment\.\w+|dataset\.(ignore|ordered)|features\.(\w+\.)?whitening"
    r"|method\.(ridge|fit_intercept|validation_fraction|discrete)"
)
# Keys that a run's name shows already, or that do not tell runs apart.
UNNAMED = re.compile(
    r"dataset|method|resolution|features|train_size|folds|test|figures|hydra[./].*"
    r"|(dataset|method|features)\._target_"
)
NAMED_BY_VALUE = "dataset", "method", "resolution", "features", "experiment", "train_size"
RESULT_CODE = (
    *(
        "auto",
        "basis",
        "datasets",
        "devices",
        "dynamics",
        "estimators",
        "images",
        "kernels",
        "losses.py",
        "solvers",
        "tables",
        "tensor",
    ),
    *("lab/data.py", "lab/dynamics.py", "lab/evaluation.py", "lab/model.py"),
    *("lab/components.py", "lab/folds.py", "lab/preprocessing.py", "lab/scores.py"),
)


def resolve(config: DictConfig) -> Config:
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        key = error.full_key
        raise MissingMandatoryValue(
            f"{key} has no default. Add {key}=... to the command."
        ) from None
    return checked(plain)


def compose(overrides: Sequence[str]) -> Config:
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return resolve(
            hydra.compose("config", [*rewritten(overrides), *implied_overrides(overrides)])
        )


def expand_sweep(overrides: Sequence[str]) -> list[list[str]]:
    """Return the overrides of each job of a sweep. It takes Hydra's loader to expand a glob."""
    loader = ConfigLoaderImpl(create_config_search_path(str(CONF)))
    values = {}
    for override in OverridesParser.create(loader).parse_overrides(list(overrides)):
        key = override.get_key_element()
        if override.is_discrete_sweep():
            values[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            values[key] = [str(override.input_line)]
    return [list(job) for job in itertools.product(*values.values())]


def swept_keys(overrides: Sequence[str]) -> list[str]:
    """Return the keys that a sweep varies."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def _is_off(key: str, value: Any, method: str) -> bool:
    """Tell whether a setting is as if it were absent, as it was before a release added it."""
    is_switch = bool(SWITCHES.fullmatch(key)) or (method == "sindy" and key.endswith("cutoff"))
    return value is None or (is_switch and not value)


def _users_settings(node: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the keys of users' own parts. Nothing is known of them, so every one counts."""
    settings: dict[str, Any] = {}
    for key, value in node.items():
        if is_users_own(key, value):
            settings |= flatten(value, f"{prefix}{key}.")
        elif isinstance(value, Mapping):
            settings |= _users_settings(value, f"{prefix}{key}.")
    return settings


def _flat_settings(config: Config) -> dict[str, Any]:
    """Return the keys, but for the wiring that a shipped config's name implies."""

    def without_wiring(group: str, node: Any) -> Any:
        if not isinstance(node, Mapping) or not is_shipped(group, node):
            return node
        wiring = (shipped_wiring(group, node["name"]) or {}).items()
        return {k: without_wiring(group, v) for k, v in node.items() if (k, v) not in wiring}

    plain: dict[str, Any] = dict(config)
    return flatten(plain | {group: without_wiring(group, plain[group]) for group in NAMED_GROUPS})


def _digest(config: Config, settings: Mapping[str, Any]) -> str:
    counted = {key: value for key, value in settings.items() if key not in INCIDENTAL}
    counted |= _users_settings(config)
    return hashlib.sha256(json.dumps(counted, sort_keys=True).encode()).hexdigest()[:16]


def settings_digest(config: Config) -> str:
    """Return a digest of the settings that affect results.

    Those that are off do not count, so a release can add one and still recognise earlier runs.
    """
    method = config["method"]["name"]
    settings = {k: v for k, v in _flat_settings(config).items() if not _is_off(k, v, method)}
    for name, released in released_as_auto(config["method"].get("loss")).items():
        if settings.get(f"method.{name}") == "auto":
            settings[f"method.{name}"] = released
    return _digest(config, settings)


def released_digest(config: Config) -> str:
    """Return the digest that version 0.1 recorded, which took every 0 and false for null."""
    return _digest(config, {key: value for key, value in _flat_settings(config).items() if value})


def zero_settings(texts: Mapping[str, str]) -> set[str]:
    """Return the keys that ``released_digest`` overlooks, given the settings as text."""
    zeros = (key for key, text in texts.items() if text in ("0", "0.0", "False", "[]", "{}", ""))
    method = texts.get("method.name", "")
    return {key for key in zeros if key not in INCIDENTAL and not _is_off(key, 0, method)}


@functools.cache
def code_digest() -> str:
    """Return a digest of the code that affects results, without its comments and layout."""
    digest = hashlib.sha256()
    for part in (PACKAGE / name for name in RESULT_CODE):
        for file in sorted(part.rglob("*.py")) if part.is_dir() else [part]:
            digest.update(ast.dump(ast.parse(file.read_bytes())).encode())
    return digest.hexdigest()[:16]


def choices(config: Config) -> dict[str, str]:
    """Return the name that each config group has."""
    return {
        key[:-5]: name for key, name in flatten(config).items() if re.fullmatch(r"\w+\.name", key)
    }


def run_name(config: Config, overrides: Sequence[str] = (), swept: Sequence[str] = ()) -> str:
    """Return a name such as "fashion-reduced-arr-5000 method.rank=20", unless one was given.

    The ``swept`` keys come first and without their group, as MLflow shows only a name's start.
    """
    features = config["features"]["name"]
    size = config["train_size"]
    parts = [
        config["dataset"]["name"],
        config["resolution"]["name"] if features == "pixels" else features,
        config["method"]["name"],
        *([str(size)] if size else []),
        *([f"{config['folds']}-folds"] if config.get("folds") else []),
        *(["curve"] if config["curve"] else []),
        *([] if config["test"] else ["validation"]),
    ]
    varied = []
    changes = []
    for word in overrides:
        key, _, value = word.lstrip("+").partition("=")
        if key in swept:
            varied.append(value if key in NAMED_BY_VALUE else f"{key.rpartition('.')[2]}={value}")
        elif key not in INCIDENTAL and not UNNAMED.fullmatch(key):
            changes.append(word.lstrip("+"))
    return str(config["name"] or " ".join([*varied, "-".join(parts), *changes]))


def options(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config group's keys as keyword arguments."""
    labels = ("name", "alpha") if _is_builtin(group) else ("name",)
    return {key: value for key, value in group.items() if key not in labels and not is_wiring(key)}


def _is_builtin(group: Mapping[str, Any]) -> bool:
    return TARGET not in group or any(is_shipped(name, group) for name in NAMED_GROUPS)
