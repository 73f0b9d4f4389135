"""The house rules of docs/architecture.md."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import ttlearn
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators.descent import Descended
from ttlearn.kernels import gram, jit
from ttlearn.lab.config import code_digest
from ttlearn.runtime.files import source_digest

from helpers import ESTIMATORS, ROOT

PACKAGE = ROOT / "src/ttlearn"
TOY_TENSOR = """
from dataclasses import dataclass

import numpy as np

from ttlearn.fitted.base import FittedTensor, require


@dataclass(frozen=True, eq=False)
class ModeSum(FittedTensor):
    weights: np.ndarray

    @property
    def size(self):
        return self.weights.size

    def outputs(self, X):
        return np.vstack([*self.basis.local_vectors(X)]).T @ self.weights

    def check(self, features, outputs):
        require(len(self.weights) == sum(self.basis.mode_sizes(np.ones((1, features)))), "weights")
"""
TOY_ESTIMATOR = """
from dataclasses import dataclass

import numpy as np

from ttlearn.estimators import fitting
from ttlearn.estimators.base import Classifier
from ttlearn.fitted.mode_sum import ModeSum
from ttlearn.runtime.checks import check_number


@dataclass(eq=False, repr=False)
class ToyClassifier(Classifier):
    basis: object = None
    rcond: float = 1e-6

    def fit(self, X, y):
        return fitting.fit(self, X, y)

    def _check_settings(self):
        check_number("rcond", self.rcond)

    def _solve(self, problem):
        entries = np.vstack([*problem.basis.local_vectors(problem.rows.X)]).T
        weights = np.linalg.lstsq(entries, problem.rows.Y, self.rcond)[0]
        self.tensor_ = ModeSum(problem.basis, weights)
"""
COMMANDS = """
import sys

import numpy as np
from sklearn.datasets import load_digits

import ttlearn
from ttlearn.lab import cli

np.save("new.npy", load_digits().data[:10].reshape(10, 8, 8))
sys.argv[1:] = "run method=toy method.rcond=1e-4 figures=false hydra.run.dir=out".split()
cli.main()
ttlearn.save(ttlearn.load("out/model.npz"), "again.npz")
sys.argv[1:] = "predict model=again.npz input=new.npy".split()
cli.main()
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package, as a wheel lays it out."""
    copy = tmp_path / "site/ttlearn"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("*.nb?"))
    shutil.copytree(ROOT / "conf", copy / "conf")
    return copy


def test_a_new_estimator_on_a_new_tensor_needs_its_modules_a_config_and_an_export(package, store):
    (package / "fitted/mode_sum.py").write_text(TOY_TENSOR)
    (package / "estimators/toy.py").write_text(TOY_ESTIMATOR)
    config = "name: toy\n_target_: ttlearn.ToyClassifier\nrcond: 1.0e-6\n"
    (package / "conf/method/toy.yaml").write_text(config)
    with (package / "__init__.pyi").open("a") as exports:
        exports.write("from .estimators.toy import ToyClassifier as ToyClassifier\n")
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    subprocess.run([sys.executable, "-c", COMMANDS], env=environment, check=True)
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert (metrics["test_accuracy"] > 0.9, metrics["parameters"]) == (True, 2 * 64 * 10)
    assert (pd.read_csv("predictions.csv").predicted == range(10)).sum() >= 9


@pytest.mark.parametrize(
    "kind", [*ESTIMATORS, ttlearn.AutoClassifier, ttlearn.AutoRegressor, EquationLearner]
)
def test_an_estimator_is_flat_and_final(kind):
    # Trees and convolutional networks also share their descent, and its task.
    most = 6 if issubclass(kind, Descended) else 4
    assert sum(parent.__module__.startswith("ttlearn.") for parent in kind.__mro__) <= most
    assert not [child for child in kind.__subclasses__() if child.__module__.startswith("ttlearn.")]


def test_an_edit_to_any_file_makes_a_new_run(package):
    assert source_digest(package) != code_digest()  # conf/ is a package too
    shutil.rmtree(package / "conf")
    digests = [source_digest(package)]
    assert digests == [code_digest()]
    for name in ("runtime/sampling.py", "runtime/stream.py", "lab/baselines.py"):
        (package / name).write_text((package / name).read_text() + "EDITED = 1\n")
        digests.append(source_digest(package))
    assert len(set(digests)) == 4


def test_a_kernels_cache_goes_by_all_the_files_that_it_can_call():
    compiled = [value for value in vars(gram).values() if hasattr(value, "py_func")]
    digest = source_digest(PACKAGE / "kernels")
    assert compiled and all(digest in kernel.py_func.__qualname__ for kernel in compiled)
    for file in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_bytes()))
        modules = {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
        if jit.__name__ in modules:
            ours = {module.split(".")[1] for module in modules if module.startswith("ttlearn.")}
            assert file.is_relative_to(PACKAGE / "kernels") and ours <= {"kernels", "runtime"}
