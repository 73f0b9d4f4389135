"""Users' classes and functions in a model file: by import path, and only from trusted modules."""

import hashlib
import importlib
import sys
import types
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any


class NotDefined(ValueError):
    """A file names something that is no class or function of a trusted module's own."""


class _Plain:
    pass


def is_within(module: str, packages: Collection[str]) -> bool:
    """Tell whether a module is one of these, or inside one. A package's script never is."""
    parts = module.split(".")
    if not all(map(str.isidentifier, parts)) or any(part.startswith("__") for part in parts[1:]):
        return False
    return any(".".join(parts[:length]) in packages for length in range(1, len(parts) + 1))


def _defined_in(module: Any, name: str) -> Any:
    """Return the class or plain function that this very module defines under a name, or None.

    What the module merely imports does not count. Dictionaries are read directly, so that no
    ``__getattr__`` runs.
    """
    found = module
    for part in name.split("."):
        if not (found is module or isinstance(found, type)):
            return None
        found = vars(found).get(part)
    if not isinstance(found, type | types.FunctionType):
        return None
    return found if (found.__module__, found.__qualname__) == (module.__name__, name) else None


def import_path(value: Any) -> dict[str, str] | None:
    """Return the module and the name of a class or function, or None if nobody could import it."""
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    name = getattr(value, "__qualname__", "")
    if module is None or _defined_in(module, name) is not value:
        return None
    return {"module": module.__name__, "name": name}


def find(module: str, name: str, trusted: Collection[str]) -> Any:
    """Import a trusted module, and return what it defines under that name."""
    if not is_within(module, trusted):
        raise ValueError(f"it names the module {module!r}, which is not trusted")
    found = _defined_in(importlib.import_module(module), name)
    if found is None:
        raise NotDefined(f"{module} does not itself define a class or function {name!r}")
    return found


def has_plain_state(kind: Any) -> bool:
    """Tell whether an object of this class is its attributes alone, and does nothing at its end."""
    if not isinstance(kind, type) or hasattr(kind, "__del__"):
        return False
    # Slots, and the fields of a compiled class, make an object larger than a plain one.
    is_plain = kind.__basicsize__ <= _Plain.__basicsize__ and kind.__dictoffset__ != 0
    return is_plain and kind.__new__ is object.__new__


def named_modules(node: Any) -> Iterator[str]:
    """Yield every module that a file's JSON tree names."""
    if isinstance(node, dict) and isinstance(node.get("module"), str) and "name" in node:
        yield node["module"]
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    for child in children:
        yield from named_modules(child)


def source_digest(module: str) -> str | None:
    """Return a digest of an imported module's file, whatever its line ends."""
    try:
        source = Path(sys.modules[module].__file__ or "").read_bytes()
    except (AttributeError, KeyError, OSError):
        return None
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()[:16]
