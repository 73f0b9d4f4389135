"""Fitted models as PyTorch modules."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

import ttlearn
from ttlearn import basis, to_torch

from convertible import (
    LABELS,
    PICTURE_MODELS,
    PICTURES,
    REGRESSORS,
    TABLE,
    TARGETS,
    X,
    class_scores,
    mixed_model,
    picture_model,
)
from helpers import ROOT

torch = pytest.importorskip("torch", reason="needs the extra 'torch'")
pytestmark = [pytest.mark.torch, pytest.mark.usefixtures("seeded")]


def outputs(module, samples):
    return module(torch.from_numpy(samples)).detach().numpy()


@pytest.mark.parametrize("name", PICTURE_MODELS)
def test_a_pipeline_gives_its_class_scores_and_can_be_exported(name):
    pictures = PICTURES
    model = picture_model(name)
    expected = class_scores(model, pictures)
    module = to_torch(model)
    assert_allclose(outputs(module, pictures), expected, rtol=0, atol=1e-5)
    example = torch.from_numpy(pictures[:5])
    exported = torch.export.export(module, (example,), dynamic_shapes=[{0: torch.export.Dim.AUTO}])
    assert_allclose(outputs(exported.module(), pictures), expected, rtol=0, atol=1e-5)
    assert module.float().to("meta")(example.to("meta")).shape == (5, 10)


@pytest.mark.parametrize("name", REGRESSORS)
@pytest.mark.parametrize("targets", [TARGETS, TARGETS[:, 0]], ids=["two", "flat"])
def test_a_regressor_gives_its_predictions(name, targets):
    model = REGRESSORS[name]().fit(TABLE[:200], targets[:200])
    found = outputs(to_torch(model), TABLE)
    assert found.shape == targets.shape
    assert_allclose(found, model.predict(TABLE), rtol=0, atol=1e-5)


@pytest.mark.parametrize("shape", [(6, 5, 3), (3, 6, 5)])
def test_a_tree_of_colour_pictures(rng, shape):
    pictures = rng.random((60, *shape))
    model = ttlearn.TTNClassifier(epochs=2).fit(pictures, np.arange(60) % 3)
    module = to_torch(model)
    assert_allclose(outputs(module, pictures), model.class_scores(pictures), rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="Transpose"):
        outputs(module, pictures.transpose(0, 2, 1, 3))
    with pytest.raises(ValueError, match="90 features each"):
        outputs(module, pictures[0])


def test_an_automatic_mixture_has_the_parameters_of_both_members(monkeypatch):
    model = mixed_model(monkeypatch)
    module = to_torch(model)
    assert_allclose(outputs(module, PICTURES), model.predict(PICTURES), rtol=0, atol=1e-4)
    module(torch.from_numpy(PICTURES[:4])).sum().backward()
    assert {"tensor.weights", "others.0.factors.0"} <= module.state_dict().keys()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in module.parameters())


@pytest.mark.parametrize(
    "name", ["gaussian", "degree", "centred", "ranks", "tree", "network of a signal"]
)
def test_the_gradients_are_those_of_finite_differences(name):
    module = to_torch(REGRESSORS[name]().fit(TABLE[:60], TARGETS[:60]))
    names, parameters = zip(*module.named_parameters(), strict=True)
    codes = torch.from_numpy(TABLE[100:104, 2:])

    def call(numbers, *values):
        state = dict(zip(names, values, strict=True))
        return torch.func.functional_call(module, state, torch.cat([numbers, codes], dim=1))

    numbers = torch.tensor(TABLE[100:104, :2], requires_grad=True)
    assert torch.autograd.gradcheck(call, (numbers, *parameters), fast_mode=True)


def test_784_cores_of_any_size_keep_their_values_and_gradients_in_float32(rng):
    samples = rng.random((20, 784)) * (rng.random((20, 784)) < 0.2)
    model = ttlearn.ARRRegressor(basis.Trigonometric(0.59), rank=2, sweeps=1, init="identity")
    expected = model.fit(samples, samples[:, :50].sum(axis=1)).predict(samples)
    cores = model.trains_[0].cores
    cores = [core * (1e3 if k < 392 else 1e-3) for k, core in enumerate(cores)]
    model.tensor_ = replace(model.tensor_, trains=[ttlearn.TensorTrain(cores)])
    module = to_torch(model)
    assert_allclose(outputs(module, samples), expected, rtol=1e-9)
    found = module.float()(torch.from_numpy(samples))
    assert_allclose(found.detach(), expected, atol=1e-4 * np.abs(expected).max())
    found.sum().backward()
    assert all(core.grad.isfinite().all() and core.grad.any() for core in module.parameters())


class Own(basis.Trigonometric):
    def local_vectors(self, X):
        return (np.array(2 * mode) for mode in super().local_vectors(X))


@pytest.mark.parametrize(
    ("model", "part"),
    [
        (make_pipeline(Normalizer(), ttlearn.MANDyClassifier()), "the step Normalizer"),
        (ttlearn.MANDyClassifier(Own(0.3)), "the basis Own"),
        (ttlearn.MANDyClassifier(basis.FunctionMajor([np.tanh])), "the basis FunctionMajor.*tanh"),
        (ttlearn.AutoClassifier(), "an automatic model of a table"),
    ],
)
def test_what_cannot_be_converted_is_named(model, part):
    with pytest.raises(ValueError, match=f"cannot convert {part}"):
        to_torch(model.fit(X[:60], LABELS[:60] % 2))


def test_the_example_tunes_an_arr_model_and_leaves_the_original_alone():
    found = runpy.run_path(str(ROOT / "examples" / "tune_by_adam.py"))
    assert found["losses"][-1] < 0.8 * found["losses"][0]
    assert found["after"] > found["before"] == found["model"].score(*found["held_out"])
