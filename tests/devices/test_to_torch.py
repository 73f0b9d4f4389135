"""Fitted models as PyTorch modules."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

import ttlearn
from ttlearn import basis, to_torch
from ttlearn.basis.functions import Function
from ttlearn.images import Deskew, Pool, Scale

from helpers import ROOT, digits

torch = pytest.importorskip("torch", reason="needs the extra 'torch'")
pytestmark = pytest.mark.torch

X, LABELS = digits(300)
TABLE = np.random.default_rng(0).random((300, 3)) * [1, 1, 0] + np.arange(300)[:, None] % [1, 1, 3]
TARGETS = np.column_stack([np.sin(3 * TABLE[:, 0]) + TABLE[:, 2], 5 + TABLE[:, 1]])
FUNCTIONS = [
    basis.Constant(),
    basis.Identity(),
    basis.Monomial(3),
    basis.Legendre(4, 2.0),
    basis.Sine(2.0),
    basis.Cosine(3.0),
    basis.Sign(),
    basis.SignedSquare(),
    basis.Saturation(0.5, 2),
    basis.Indicator(0.0, 0.5),
    basis.Gaussian(0.3, 0.2),
    basis.PeriodicGaussian(0.3, 0.2),
    basis.BSpline([0, 0.25, 0.5, 1]),
    basis.BSpline([0, 0, 0.5, 1, 1]),
    basis.BSpline([0, 1, 1]),
    basis.BSpline([0, 1]),
    basis.Categorical(3, 0.3),
]
CLASSIFIERS = {
    "mandy": lambda: ttlearn.MANDyClassifier(fit_intercept=True),
    "gaussian": lambda: ttlearn.MANDyClassifier(basis.GaussianKernel()),
    "arr": lambda: ttlearn.ARRClassifier(rank=3, sweeps=1),
    "hinge": lambda: ttlearn.ARRClassifier(rank=3, sweeps=2, loss="hinge"),
    "dmrg": lambda: ttlearn.DMRGClassifier(rank=4, sweeps=1),
    "tree": lambda: ttlearn.TTNClassifier(epochs=3, random_state=0),
}
REGRESSORS = {
    "laplace": lambda: ttlearn.MANDyRegressor(basis.LaplaceKernel(categorical=[2])),
    "gaussian": lambda: ttlearn.MANDyRegressor(basis.GaussianKernel(categorical=[2]), 1e-3),
    "few features": lambda: ttlearn.MANDyRegressor(basis.Polynomial(2), fit_intercept=True),
    "degree": lambda: ttlearn.MANDyRegressor(basis.Trigonometric(degree=9), 1e-3),
    "ranks": lambda: ttlearn.ARRRegressor(basis.Polynomial(2), rank="auto"),
    "centred": lambda: ttlearn.ARRRegressor(basis.Centred(degree=3, radius=1.0), loss="huber"),
    "sindy": lambda: ttlearn.SINDyRegressor(basis.FunctionMajor([basis.Sine(), basis.Cosine()])),
    "tree": lambda: ttlearn.TTNRegressor(epochs=3, random_state=0),
    "tree of a basis": lambda: ttlearn.TTNRegressor(basis=basis.Polynomial(2), epochs=3),
}


def outputs(module, samples):
    return module(torch.from_numpy(samples)).detach().numpy()


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_pipeline_gives_its_class_scores_and_can_be_exported(name):
    pictures = (255 * X).astype(np.uint8).reshape(-1, 8, 8)[:, :7]
    steps = Scale(), Pool(2, (7, 8))
    model = make_pipeline(*steps, CLASSIFIERS[name]()).fit(pictures[:200], LABELS[:200])
    expected = model[-1].class_scores(model[:-1].transform(pictures))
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


def test_every_built_in_function_has_its_values():
    from ttlearn.devices.bases import basis_module

    exported = {getattr(basis, name) for name in basis.__all__}
    built_in = {kind for kind in exported if issubclass(kind, Function)} - {basis.UserFunction}
    assert set(map(type, FUNCTIONS)) == built_in
    samples = np.column_stack([np.linspace(-1, 2, 25), np.arange(25) % 4])
    layout = basis.Product([basis.Mode(FUNCTIONS[:-1], 0), basis.Mode(FUNCTIONS[-1:], 1)])
    found = basis_module(layout, 2)(torch.from_numpy(samples))
    for mode, expected in zip(found, layout.local_vectors(samples), strict=True):
        assert_allclose(mode, expected, atol=1e-14)


@pytest.mark.parametrize("name", ["gaussian", "degree", "centred", "ranks", "tree"])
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
        return (2 * mode for mode in super().local_vectors(X))


@pytest.mark.parametrize(
    ("model", "part"),
    [
        (make_pipeline(Deskew(), ttlearn.MANDyClassifier()), "the step Deskew"),
        (ttlearn.MANDyClassifier(Own(0.3)), "the basis Own"),
        (ttlearn.MANDyClassifier(basis.FunctionMajor([np.tanh])), "the function .*tanh"),
        (ttlearn.AutoClassifier(), "the AutoClassifier"),
    ],
)
def test_what_cannot_be_converted_is_named(model, part):
    with pytest.raises(ValueError, match=f"cannot convert {part}"):
        to_torch(model.fit(X[:60], LABELS[:60] % 2))


def test_the_example_tunes_an_arr_model_and_leaves_the_original_alone():
    found = runpy.run_path(str(ROOT / "examples" / "tune_by_adam.py"))
    assert found["losses"][-1] < 0.8 * found["losses"][0]
    assert found["after"] > found["before"] == found["model"].score(*found["held_out"])
