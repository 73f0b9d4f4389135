"""Users' classes in model files, and files that try to reach anything else."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ttlearn import ARRClassifier, MANDyClassifier, load, save
from ttlearn.basis import Constant, CoordinateMajor
from ttlearn.storage.files import ModelFileError

X = np.random.default_rng(0).random((40, 2))
Y = X[:, 0] > 0.5
SOURCE = """
import os
import numpy as np
from os import system
from subprocess import Popen
from ttlearn.basis import Basis
from ttlearn.losses import SquaredHinge

class Powers(Basis):
    tool = Popen
    def __init__(self, top=2):
        self.top = top
        self._powers = np.arange(top + 1)[:, None]
    def local_vectors(self, X):
        return [x ** self._powers for x in X.T]

class Margin(SquaredHinge):
    pass

class Process(Popen):
    pass

def cube(x):
    return x**3

def __getattr__(name):
    if name[0] != "_":
        open("ran", "w")
    raise AttributeError(name)
"""


@pytest.fixture
def own(monkeypatch):
    Path("ownlab.py").write_text(SOURCE)
    Path("ownlab_too.py").write_text("open('ran', 'w')\nclass Thing: pass")
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("ownlab")
    sys.modules.pop("ownlab", None)


def test_own_classes_and_functions_come_back_if_trusted(own):
    for model in (
        ARRClassifier(own.Powers(3), 2, loss=own.Margin()),
        MANDyClassifier(CoordinateMajor([Constant(), own.cube])),
    ):
        save(model.fit(X, Y), "model.npz")
        assert_array_equal(load("model.npz", ["ownlab"]).class_scores(X), model.class_scores(X))
    del sys.modules["ownlab"]
    with pytest.raises(ModelFileError, match="'ownlab', which is not trusted"):
        load("model.npz", trusted="own")
    assert "ownlab" not in sys.modules
    Path("ownlab.py").write_text(SOURCE.replace("x**3", "x**30"))
    with pytest.warns(UserWarning, match="ownlab has changed"):
        load("model.npz", trusted="ownlab")


def test_scikit_learns_steps_are_saved_on_request():
    model = make_pipeline(StandardScaler(), MANDyClassifier()).fit(X, Y)
    save(model, "model.npz", trusted=["sklearn"])
    assert_array_equal(load("model.npz", ["sklearn"]).predict(X), model.predict(X))


@pytest.mark.parametrize(
    "state", [lambda x: x, np.tanh, np.ma.zeros(2), sys.stdout, Path, object()], ids=type
)
def test_a_state_that_would_not_come_back_is_refused(own, state):
    basis = own.Powers()
    model = MANDyClassifier(basis).fit(X, Y)
    basis.extra = [state, basis]
    with pytest.raises(ValueError, match="cannot be saved"):
        save(model, "model.npz")
    assert not Path("model.npz").exists()


@pytest.mark.parametrize("as_object", [False, True])
@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("os", "system"),
        ("ownlab", "system"),
        ("ownlab", "os.system"),
        ("ownlab.os", "system"),
        ("ownlab", "Popen"),
        ("ownlab", "Powers.tool"),
        ("ownlab", "cube.__globals__"),
        ("ownlab", "__builtins__.eval"),
        ("ownlab", "anything"),
        ("ownlab.__main__", "main"),
        ("ownlab_too", "Thing"),
        (".ownlab", "cube"),
    ],
)
def test_a_crafted_file_reaches_nothing_else(own, module, name, as_object):
    craft({"module": module, "name": name} | ({"attributes": {"pairs": []}} if as_object else {}))
    with pytest.raises(ModelFileError, match=r"not trusted|is refused|cannot be imported"):
        load("crafted.npz", trusted=["ownlab"])
    assert not Path("ran").exists()


def test_a_class_that_inherits_a_finaliser_is_not_built(own):
    craft({"module": "ownlab", "name": "Process", "attributes": {"pairs": []}})
    with pytest.raises(ModelFileError, match="is refused"):
        load("crafted.npz", trusted=["ownlab"])


def craft(node):
    header = json.dumps({"format": "ttlearn model", "model": node}).encode()
    np.savez("crafted.npz", format_version=1, header=np.frombuffer(header, np.uint8))
