"""Programs, commands and models of the releases. Never rewrite their files.

names.txt lists the functions and classes of each module of f8a90f0, with their arguments.
commands.json has the settings digest that it gave each command, and its model files are in
estimators/format_1. stored_release.py wrote the folders of later releases.
"""

import importlib
import inspect
import json
import operator
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ttlearn import load
from ttlearn.lab.config import compose, settings_digest

from helpers import predict_file

HERE = Path(__file__).parent
COMMANDS = [
    pair for file in HERE.rglob("commands.json") for pair in json.loads(file.read_text()).items()
]


@pytest.mark.parametrize(
    "names", sorted(HERE.rglob("names.txt")), ids=lambda path: path.parent.name
)
def test_every_name_is_there_and_takes_its_arguments(names):
    for module, name, *arguments in map(str.split, names.read_text().splitlines()):
        found = operator.attrgetter(name)(importlib.import_module(module))
        if arguments:
            signature = inspect.signature(found)
            assert list(signature.parameters)[: len(arguments)] == arguments, name
            added = list(signature.parameters.values())[len(arguments) :]
            assert all(own.default is not own.empty for own in added), name


@pytest.mark.parametrize(("command", "digest"), sorted(COMMANDS))
def test_a_command_keeps_its_settings_so_its_stored_runs_are_found(command, digest):
    assert settings_digest(compose(command.split())) == digest


@pytest.mark.parametrize("file", sorted(HERE.glob("*/models/*.npz")), ids=lambda path: path.stem)
def test_a_stored_model_answers_as_its_release_did(file):
    answers = runpy.run_path(str(HERE / "stored_release.py"))["answers"]
    expected = json.loads(file.with_suffix(".json").read_text())
    found = answers(file.stem, load(file))
    assert found.keys() == expected.keys()
    for question, answer in expected.items():
        assert_allclose(found[question], answer, rtol=1e-5, atol=1e-6, err_msg=question)


@pytest.mark.parametrize("model", sorted(HERE.glob("tables/*.npz")), ids=lambda path: path.stem)
def test_a_stored_model_reads_its_file_as_its_release_did(model):
    runpy.run_path(str(HERE / "stored_tables.py"))["write_tables"](Path())
    shutil.copy(model, "model.npz")
    table = next(Path().glob(f"{model.stem.partition('_')[2]}.*"))
    expected = pd.read_csv(model.with_suffix(".csv")).predicted
    assert_allclose(predict_file(".", table).predicted, expected, atol=1e-6)
