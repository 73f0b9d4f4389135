"""Where the configs are, and what identifies a run."""

import functools
import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, MissingMandatoryValue, OmegaConf

from ttlearn.lab.overrides import implied_overrides, rewritten
from ttlearn.lab.schema import Config, checked, completed_config
from ttlearn.lab.targets import (
    CONF,
    NAMED_GROUPS,
    PACKAGE,
    TARGET,
    is_shipped,
    is_users_own,
    is_wiring,
)
from ttlearn.runtime.files import source_digest

# Keys that change how a run is carried out or shown, and not what it finds.
INCIDENTAL = (
    *("force", "name", "mlflow_experiment", "checkpoint_dir", "dask_address", "memory_limit"),
    "objective",
    *("method.n_jobs", "dataset.alpha", "dataset.arr_init.full", "features.alpha"),
    *(f"dataset.paper.{key}" for key in ("ridge", "fit_intercept", "sweeps", "init")),
    *("features.download", "features.batch_size", "features.cache"),
)
# Keys that a run's name shows already, or that do not tell runs apart.
UNNAMED = re.compile(
    r"dataset|method|resolution|features|train_size|folds|test|figures|hydra[./].*"
    r"|(dataset|method|features)\._target_"
)
NAMED_BY_VALUE = "dataset", "method", "resolution", "features", "experiment", "train_size"


def resolve(config: DictConfig) -> Config:
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        key = error.full_key
        raise MissingMandatoryValue(
            f"{key} has no default. Add {key}=... to the command."
        ) from None
    return checked(plain)


def _escaped(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _escaped(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_escaped(value) for value in node]
    return node.replace("${", "\\${") if isinstance(node, str) and "oc.env" in node else node


def for_the_record(config: DictConfig) -> Config:
    """Resolve a config but for its values from the environment, which may be secrets."""
    masked = OmegaConf.create(_escaped(OmegaConf.to_container(config)))
    return completed_config(cast(Any, OmegaConf.to_container(masked, resolve=True)))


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


def _users_settings(node: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the keys of users' own parts. Nothing is known of them, so every one counts."""
    settings: dict[str, Any] = {}
    for key, value in node.items():
        if is_users_own(key, value):
            settings |= flatten(value, f"{prefix}{key}.")
        elif isinstance(value, Mapping):
            settings |= _users_settings(value, f"{prefix}{key}.")
    return settings


def settings_digest(config: Config) -> str:
    """Return a digest of the settings that affect results."""
    counted = {key: value for key, value in flatten(config).items() if key not in INCIDENTAL}
    counted |= _users_settings(config)
    return hashlib.sha256(json.dumps(counted, sort_keys=True).encode()).hexdigest()[:16]


@functools.cache
def code_digest() -> str:
    """Return a digest of the whole package, as a list of what affects results would go stale."""
    return source_digest(PACKAGE)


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
