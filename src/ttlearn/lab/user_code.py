"""The source of the user's modules, which counts in "the same code" and is stored with a run."""

import ast
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ttlearn.lab.targets import users_targets

# By module: its spec, and its source when first seen. Python does not notice a later edit either.
_first_seen: dict[str, tuple[Any, bytes]] = {}


def add_import_folders(*folders: str | Path) -> None:
    """Let modules in these folders be imported, after every installed one."""
    for folder in (str(Path(folder).resolve()) for folder in folders):
        if folder not in sys.path:
            sys.path.append(folder)


@dataclass
class UserCode:
    """The user's files by their path from the import root, and the libraries that targets name."""

    files: dict[str, bytes] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)

    def digest(self, own_digest: str) -> str:
        """Return a digest of this and ttlearn's own code. With no user's code, it is the latter."""
        if not self.files and not self.libraries:
            return own_digest
        content = own_digest, sorted(self.files.items()), sorted(self.libraries.items())
        return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _is_installed(file: Path) -> bool:
    roots = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
    return any(file.resolve().is_relative_to(Path(root).resolve()) for root in roots)


def _top_level_places(name: str) -> list[Path]:
    """Return the file or the folders of a top-level module, without importing it."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None or name == "ttlearn":
        return []
    if spec.submodule_search_locations:
        return [Path(folder) for folder in spec.submodule_search_locations]
    return [Path(spec.origin)] if spec.has_location and spec.origin else []


def _files_on_the_way(name: str, place: Path) -> Iterator[tuple[str, Path]]:
    """Yield each module from the top level down to a dotted name, with its file."""
    parts = name.split(".")
    if place.is_file():
        yield parts[0], place
        return
    for length in range(1, len(parts) + 1):
        path = place.joinpath(*parts[1:length])
        for file in (path / "__init__.py", path.with_suffix(".py")):
            if file.is_file():
                yield ".".join(parts[:length]), file
                break


def _source(module: str, file: Path) -> bytes:
    spec = getattr(sys.modules.get(module), "__spec__", None)
    if spec is None or module not in _first_seen or _first_seen[module][0] is not spec:
        _first_seen[module] = spec, file.read_bytes()
    return _first_seen[module][1]


def _imported_names(source: bytes, package: str) -> Iterator[str]:
    """Yield the dotted names in a file's import statements, also those inside functions."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # a compiled module, or one that is never reached
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[:1] if node.level else []
            for alias in node.names:
                yield ".".join(filter(None, [*base, node.module, alias.name]))


def find_user_code(config: Mapping[str, Any]) -> UserCode:
    """Follow the imports from the config's targets, through all that is not an installed library.

    An installed package is followed too, if a target names it and it has no ``__version__``.
    """
    code = UserCode()
    waiting = users_targets(config)
    followed = set()
    for top in {target.partition(".")[0] for target in waiting}:
        version = getattr(sys.modules.get(top), "__version__", None)
        if version and any(map(_is_installed, _top_level_places(top))):
            code.libraries[top] = str(version)
        elif top not in sys.stdlib_module_names:
            followed.add(top)
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        for place in _top_level_places(top) if top else ():
            if top not in followed and _is_installed(place):
                continue
            for module, file in _files_on_the_way(name, place):
                path = file.relative_to(place.parent).as_posix()
                if path not in code.files:
                    code.files[path] = _source(module, file)
                    package = module if file.stem == "__init__" else module.rpartition(".")[0]
                    waiting += _imported_names(code.files[path], package)
    return code
