"""A model file cannot hurt, and replacing one loses nothing."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ttlearn
from ttlearn.storage.files import ModelFileError

from helpers import POSIX, digits

X, Y = digits(250)


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_no_edited_number_ends_the_process():
    models = {
        "mandy": ttlearn.MANDyClassifier(),
        "arr": ttlearn.ARRClassifier(rank=2, sweeps=1),
        "dmrg": ttlearn.DMRGClassifier(rank=3, sweeps=1),
        "pictures": ttlearn.TTNClassifier(epochs=1),
        "table": ttlearn.TTNRegressor(epochs=1, shape=(64,)),
        "network": ttlearn.ConvTNClassifier("16p 16d", 1),
        "auto": ttlearn.AutoClassifier(),
        "patches": ttlearn.AutoClassifier(shape=(8, 8)),
    }
    for name, model in models.items():
        ttlearn.save(model.fit(X, Y % 3), f"{name}.npz")
    np.save("X.npy", X[:50])
    script = Path(__file__).with_name("edited_models.py")
    command = [sys.executable, script, *(f"{name}.npz" for name in models)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr[-500:]
    assert 0.1 < float(done.stdout) < 0.95


def rewrite(model, change):
    ttlearn.save(model, "model.npz")
    arrays = dict(np.load("model.npz"))
    header = json.loads(arrays.pop("header").tobytes())
    change(header, header["model"]["state"]["tensor_"]["settings"], arrays)
    np.savez("model.npz", header=np.frombuffer(json.dumps(header).encode(), "u1"), **arrays)


def test_a_basis_that_does_not_fit_its_tree_is_refused():
    model = ttlearn.TTNClassifier(epochs=1).fit(X[:, 18:25], Y)
    rewrite(model, lambda _, tensor, __: tensor["basis"]["settings"].update(degree=400))
    with pytest.raises(ModelFileError, match="the tree and its basis"):
        ttlearn.load("model.npz")


@pytest.mark.parametrize(
    "change",
    [
        lambda _, tensor, arrays: arrays.update({tensor["support"]["array"]: X[:100]}),
        lambda _, tensor, __: tensor.update(weights=tensor["support"]),
        lambda header, *_: header.update(model=5),
    ],
)
def test_a_kernel_model_whose_parts_do_not_fit_is_refused(change):
    rewrite(ttlearn.MANDyClassifier().fit(X, Y), change)
    with pytest.raises(ModelFileError):
        ttlearn.load("model.npz")


@pytest.mark.skipif(not POSIX, reason="needs file modes")
def test_a_replaced_file_keeps_its_permissions():
    Path("model.npz").touch(0o600)
    ttlearn.save(ttlearn.MANDyClassifier().fit(X, Y), "model.npz")
    assert Path("model.npz").stat().st_mode & 0o777 == 0o600
