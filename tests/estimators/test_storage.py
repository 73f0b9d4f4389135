import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import ttlearn
from ttlearn import MANDyClassifier, load, save
from ttlearn.basis import CoordinateMajor, Trigonometric
from ttlearn.storage.files import ModelFileError

from helpers import ESTIMATORS, digits


@pytest.fixture
def saved(tmp_path):
    save(MANDyClassifier().fit(*digits(30)), tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_estimator_survives(kind, rng):
    X, y = pd.DataFrame(rng.random((30, 3)), columns=["a", "b", "ü"]), np.arange(30) % 3
    model = kind(seeds=1) if "seeds" in kind().get_params() else kind()
    save(model.fit(X, y), "no suffix")
    loaded = load("no suffix")
    assert vars(loaded).keys() == vars(model).keys()
    assert loaded.get_params() == model.get_params()
    assert_array_equal(loaded.predict(X), model.predict(X))


def test_unusual_settings_and_labels_survive():
    X, y = digits(30)
    labels = pd.Series(y).map("class {}".format).astype(object)
    start = [np.ones((1, 2, 1))] * 64
    model = ttlearn.ARRClassifier(Trigonometric(np.float32(0.5)), init=start, sweeps=np.int64(1))
    save(model.set_params(random_state=np.random.RandomState(3)).fit(X, labels), "model.npz")
    loaded = load("model.npz")
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert loaded.random_state.rand() == model.random_state.rand()


def test_the_file_holds_no_pickle(saved):
    with np.load(saved, allow_pickle=False) as arrays:
        assert arrays["format_version"] == 2
        assert not any(array.dtype.hasobject for array in arrays.values())


def test_a_newer_format_asks_for_an_upgrade(saved):
    np.savez(saved, **{**np.load(saved), "format_version": 3})
    with pytest.raises(ModelFileError, match=r"format 3.*Upgrade"):
        load(saved)


def test_a_file_cannot_name_foreign_classes(saved):
    header = {"format": "ttlearn model", "model": {"class": "Popen", "settings": {}, "state": {}}}
    np.savez(saved, format_version=1, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    with pytest.raises(ModelFileError, match="Popen"):
        load(saved)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[:2000] + bytes(50) + b[2050:],
        lambda b: b"text",
    ],
)
def test_a_damaged_file_gets_a_clear_error(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ModelFileError, match=r"model\.npz is damaged"):
        load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def disk_full(*_, **__):
        raise OSError("No space left on device")

    before, model = saved.read_bytes(), load(saved)
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        save(model, saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_what_cannot_be_saved_says_why(rng):
    X, y = rng.random((9, 2)), np.arange(9) % 2
    with pytest.raises(ValueError, match="your own function cannot be saved"):
        save(MANDyClassifier(CoordinateMajor([np.tanh, np.exp])).fit(X, y), "model.npz")
    with pytest.raises(ValueError, match="StandardScaler cannot be saved"):
        save(make_pipeline(StandardScaler(), MANDyClassifier()).fit(X, y), "model.npz")
    with pytest.raises(NotFittedError):
        save(MANDyClassifier(), "model.npz")
    assert not list(Path().iterdir())
