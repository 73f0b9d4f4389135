"""Building the parts of a run from their ``_target_``: ours and users' alike."""

import inspect
import logging
from collections.abc import Collection, Mapping
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from ttlearn.lab.schema import unknown_key
from ttlearn.lab.targets import TARGET, is_wiring


def locate(target: Any, key: str) -> Any:
    """Import the class or function that the config's ``key`` names."""
    # Hydra logs the error that it also raises.
    logging.getLogger("hydra.utils").disabled = True
    try:
        found = get_object(str(target))
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"{key}={target} cannot be imported ({type(cause).__name__}: {cause}). Write it as "
            "module.Name, of a module that is installed, in the working folder, or in --config-dir."
        ) from error
    finally:
        logging.getLogger("hydra.utils").disabled = False
    if not callable(found):
        raise ValueError(f"{key}={target} is no class or function. Write it as module.Name.")
    return found


def parameters(target: Any) -> Mapping[str, inspect.Parameter] | None:
    """Return a target's named parameters, or None if Python cannot tell them."""
    try:
        return inspect.signature(target).parameters
    except (TypeError, ValueError):
        return None


def takes(target: Any, name: str) -> bool:
    return name in (parameters(target) or ())


def check_arguments(
    target: Any, given: Collection[str], group: str, supplied: Collection[str] = ()
) -> None:
    """Refuse an argument that the target does not take, and the lack of one that it needs."""
    known = parameters(target)
    if known is None:
        return
    if not any(each.kind is each.VAR_KEYWORD for each in known.values()):
        for key in given:
            if str(key).partition("__")[0] not in known:
                raise unknown_key(f"{group}.", key, known, getattr(target, "__name__", ""))
    for name, each in known.items():
        is_named = each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        if is_named and each.default is each.empty and name not in {*given, *supplied}:
            raise ValueError(f"{target.__name__} needs an argument: add +{group}.{name}=VALUE.")


def built(value: Any, key: str) -> Any:
    """Return a config's value, with every mapping in it that has a ``_target_`` built."""
    if isinstance(value, list):
        return [built(item, f"{key}.{k}") for k, item in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    arguments = {name: item for name, item in value.items() if not is_wiring(name)}
    if TARGET not in value:
        return {name: built(item, f"{key}.{name}") for name, item in value.items()}
    target = locate(value[TARGET], f"{key}.{TARGET}")
    if value.keys() & {"_args_", "_partial_", "_recursive_"}:
        try:
            return instantiate(dict(value), _convert_="all")
        except InstantiationException as error:
            raise ValueError(f"The {key} is not valid: {error.__cause__ or error}") from error
    return construct(target, arguments, key)


def construct(target: Any, arguments: Mapping[str, Any], key: str) -> Any:
    """Call a target. Arguments such as ``basis__alpha`` are set afterwards."""
    check_arguments(target, arguments, key)
    values = {name: built(item, f"{key}.{name}") for name, item in arguments.items()}
    nested = {name: values.pop(name) for name in list(values) if "__" in name}
    try:
        made = target(**values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {key} is not valid: {error}") from error
    return made.set_params(**nested) if nested else made


def fill_in(made: Any, shared: Mapping[str, Any]) -> Any:
    """Set an estimator's parameters that are None to the run's own, and so those of its parts."""
    given = made.get_params() if hasattr(made, "get_params") else {}
    unset = (name for name, value in given.items() if value is None)
    values = {name: shared[last] for name in unset if (last := name.rpartition("__")[2]) in shared}
    return made.set_params(**values) if values else made
