"""Models as ONNX files."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ttlearn
from ttlearn import basis, export
from ttlearn.fitted.tree import Tree
from ttlearn.lab import cli

from convertible import (
    LABELS,
    PICTURE_MODELS,
    PICTURES,
    REGRESSORS,
    TABLE,
    TARGETS,
    class_scores,
    mixed_model,
    picture_model,
)

pytestmark = pytest.mark.usefixtures("seeded")

pytest.importorskip("ndonnx", reason="needs the extra 'onnx'")
onnxruntime = pytest.importorskip("onnxruntime")


def answers(samples):
    session = onnxruntime.InferenceSession("model.onnx")
    batch = np.reshape(samples, (-1, *session.get_inputs()[0].shape[1:])).astype(np.float32)
    names = [output.name for output in session.get_outputs()]
    notes = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    return dict(zip(names, session.run(None, {"samples": batch}), strict=True)), notes


def assert_close(found, expected):
    assert found.shape == expected.shape
    assert_allclose(found, expected, rtol=0, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("name", PICTURE_MODELS)
def test_a_classifier_gives_its_scores_probabilities_and_labels(name):
    model = picture_model(name, np.array([*"abcdefghi", "ž"])[LABELS])
    export(model, "model.onnx")
    found, notes = answers(PICTURES)
    assert next(iter(found)) == "class_scores"
    assert_close(found["class_scores"], class_scores(model, PICTURES))
    assert ("probabilities" in found) == hasattr(model, "predict_proba")
    if "probabilities" in found:
        assert_close(found["probabilities"], model.predict_proba(PICTURES))
    assert found["labels"].tolist() == model.predict(PICTURES).tolist()
    assert (notes["classes"][-1], notes["shape"][:2], notes["range"]) == ("ž", [7, 8], [0, 255])
    assert answers(PICTURES[:1])[0]["labels"] == found["labels"][:1]


@pytest.mark.parametrize("name", REGRESSORS)
def test_a_regressor_gives_its_predictions(name):
    model = REGRESSORS[name]().fit(TABLE[:200], TARGETS[:200])
    export(model, "model.onnx")
    assert_close(answers(TABLE)[0]["predictions"], model.predict(TABLE))


def test_an_automatic_mixture(monkeypatch):
    model = mixed_model(monkeypatch)
    export(model, "model.onnx")
    assert_close(answers(PICTURES)[0]["predictions"], model.predict(PICTURES))


def test_several_labels():
    model = picture_model("tree", np.column_stack([LABELS < 5, LABELS % 2]))
    export(model, "model.onnx")
    found, notes = answers(PICTURES)
    assert_close(found["probabilities"], model.predict_proba(PICTURES))
    assert (found["labels"] == model.predict(PICTURES)).all() and notes["classes"] == [0, 1]


def test_a_train_beyond_the_range_of_any_float_stays_finite(rng):
    samples = rng.random((20, 100))
    model = ttlearn.ARRRegressor(basis.Trigonometric(0.2), rank=2, sweeps=1, init="identity")
    expected = model.fit(samples, samples.sum(axis=1)).predict(samples)
    cores = [core * (1e9 if k < 50 else 1e-9) for k, core in enumerate(model.trains_[0].cores)]
    model.tensor_ = replace(model.tensor_, trains=[ttlearn.TensorTrain(cores)])
    export(model, "model.onnx")
    assert_close(answers(samples)[0]["predictions"], expected)


def test_a_graph_that_disagrees_is_not_written(monkeypatch):
    Path("model.onnx").write_text("earlier")
    formula = Tree.formula
    monkeypatch.setattr(Tree, "formula", lambda *given, **more: 1.001 * formula(*given, **more))
    with pytest.raises(ValueError, match="nothing was written"):
        export(picture_model("tree"), "model.onnx")
    assert Path("model.onnx").read_text() == "earlier"


def test_what_cannot_be_converted_is_named():
    model = ttlearn.MANDyRegressor(basis.CoordinateMajor([np.ones_like, np.cbrt]), 1e-3)
    with pytest.raises(ValueError, match=r"(?s)export cannot convert the basis .*cbrt"):
        export(model.fit(TABLE, TARGETS), "model.onnx")


def test_the_command(monkeypatch):
    model = picture_model("network")
    ttlearn.save(model, "model.npz")
    np.save("some.npy", PICTURES[:30])
    words = ["ttlearn", "export", "model=.", "input=some.npy"]
    monkeypatch.setattr(sys, "argv", [*words, "output=model.npz"])
    with pytest.raises(SystemExit, match=r"ends in \.onnx"):
        cli.main()
    monkeypatch.setattr(sys, "argv", [*words, "output=model.onnx"])
    cli.main()
    assert (answers(PICTURES)[0]["labels"] == model.predict(PICTURES)).all()
