"""What a config's ``_target_`` keys name, and how a shipped config differs from a user's own.

This module imports no target, so it is quick enough for ``--help``.
"""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package; a checkout has it at the top.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parents[1] / "conf"
NAMED_GROUPS = "dataset", "features", "method"
TARGET = "_target_"
# Hydra's own ways to name a function or a class without calling it.
BY_PATH = "hydra.utils.get_method", "hydra.utils.get_class", "hydra.utils.get_object"


def is_wiring(key: Any) -> bool:
    """Tell whether a key, like ``_target_``, says what to build and is no argument of it."""
    return isinstance(key, str) and key.startswith("_") and key.endswith("_")


@functools.cache
def _shipped(group: str, name: str) -> dict[str, Any] | None:
    if not name.isidentifier() or not (file := CONF / group / f"{name}.yaml").is_file():
        return None
    content: Any = OmegaConf.to_container(OmegaConf.load(file))
    return {key: value for key, value in content.get(group, content).items() if is_wiring(key)}


def shipped_wiring(group: str, name: Any) -> dict[str, Any] | None:
    """Return the wiring keys of the config of this name that ttlearn ships, if there is one."""
    return _shipped(group, str(name))


def is_shipped(group: str, node: Mapping[str, Any]) -> bool:
    """Tell whether a named group builds what ttlearn's config of that name builds."""
    wiring = shipped_wiring(group, node.get("name"))
    return wiring is not None and node.get(TARGET, wiring[TARGET]) == wiring[TARGET]


def completed(group: str, node: Mapping[str, Any]) -> dict[str, Any]:
    """Return a named group with both its name and its target.

    A config that a release stored may have only the name, and a user's may have only the target. A
    shipped name does not stay with another target, as results would be filed under it.
    """
    name = node.get("name")
    wiring = shipped_wiring(group, name)
    if is_shipped(group, node):
        arguments = {key: value for key, value in node.items() if not is_wiring(key)}
        return {"name": name, **(wiring or {}), **arguments}
    if not isinstance(node.get(TARGET), str):
        names = ", ".join(sorted(file.stem for file in (CONF / group).glob("*.yaml")))
        raise ValueError(f"{group}.name must be one of {names}; got {name!r}. Or give a _target_.")
    if name is None or wiring is not None:
        name = node[TARGET].rpartition(".")[2]
        name = node[TARGET] if shipped_wiring(group, name) is not None else name
    return {**node, "name": name}


def is_ours(target: str) -> bool:
    return target.partition(".")[0] == "ttlearn"


def is_users_own(group: str, node: Any) -> bool:
    """Tell whether a group's keys are the arguments of something that ttlearn does not know."""
    if not isinstance(node, Mapping) or not isinstance(node.get(TARGET), str):
        return False
    return not is_ours(node[TARGET]) and not is_shipped(group, node)


def users_targets(config: Mapping[str, Any]) -> list[str]:
    """Return every target that is neither ttlearn's nor that of a shipped config."""
    shipped = {
        config[group].get(TARGET) for group in NAMED_GROUPS if is_shipped(group, config[group])
    }
    return sorted({t for t in _targets(config) if not is_ours(t) and t not in shipped})


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, Mapping):
        yield from (node[key] for key in (TARGET, "_kernel_") if isinstance(node.get(key), str))
        if node.get(TARGET) in BY_PATH and isinstance(node.get("path"), str):
            yield node["path"]
        node = list(node.values())
    for child in node if isinstance(node, list | tuple) else ():
        yield from _targets(child)
