"""The options of the commands that take a saved model."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import ttlearn
from ttlearn.lab.errors import warnings_as_lines
from ttlearn.runtime.memory import without_garbage_collection


def parse(arguments: list[str], known: Collection[str], usage: str) -> dict[str, str]:
    """Parse the options. Hydra is not used, as its grammar refuses many ordinary file names."""
    options = {}
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key not in known or not value:
            raise ValueError(f"{argument!r} is not an option.\n{usage}")
        quoted = len(value) > 2 and value[0] == value[-1] and value[0] in "'\""
        options[key] = value[1:-1] if quoted else value
    if "model" in options and Path(options["model"]).expanduser().is_dir():  # a run's folder
        options["model"] = str(Path(options["model"], "model.npz"))
    return options


def load_model(options: dict[str, str]) -> Any:
    trusted = re.findall(r"[\w.]+", options.get("trusted", ""))
    if trusted:
        from ttlearn.lab.user_code import add_import_folders  # which few models need

        add_import_folders(".")
    with warnings_as_lines(), without_garbage_collection():
        return ttlearn.load(Path(options["model"]).expanduser(), trusted)
