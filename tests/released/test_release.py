"""Programs, commands and records of commit f8a90f0. Its model files are in estimators/format_1.

names.txt lists each of its modules' functions and classes, with their arguments. commands.json
has the settings digest that it gave each command. Never rewrite them.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from ttlearn.lab.config import compose, settings_digest

HERE = Path(__file__).parent
COMMANDS = json.loads((HERE / "commands.json").read_text())


def test_every_name_is_there_and_takes_its_arguments():
    for module, name, *arguments in map(str.split, (HERE / "names.txt").read_text().splitlines()):
        found = getattr(importlib.import_module(module), name)
        if arguments:
            signature = inspect.signature(found)
            assert list(signature.parameters)[: len(arguments)] == arguments, name
            added = list(signature.parameters.values())[len(arguments) :]
            assert all(own.default is not own.empty for own in added), name


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_settings_so_its_stored_runs_are_found(command):
    assert settings_digest(compose(command.split())) == COMMANDS[command]
