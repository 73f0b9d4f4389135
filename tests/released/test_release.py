"""Programs, commands and records of commit f8a90f0. Its model files are in estimators/format_1.

names.txt lists each of its modules' functions and classes, with their arguments. commands.json
has the settings digest that it gave each command. Never rewrite them.
"""

import importlib
import inspect
import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ttlearn.lab.config import compose, settings_digest

from helpers import predict_file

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


@pytest.mark.parametrize("model", sorted(HERE.glob("tables/*.npz")), ids=lambda path: path.stem)
def test_a_stored_model_reads_its_file_as_its_release_did(model):
    runpy.run_path(str(HERE / "stored_tables.py"))["write_tables"](Path())
    shutil.copy(model, "model.npz")
    table = next(Path().glob(f"{model.stem.partition('_')[2]}.*"))
    expected = pd.read_csv(model.with_suffix(".csv")).predicted
    assert_allclose(predict_file(".", table).predicted, expected, atol=1e-6)
