"""Under NumPy each formula is the slow twin of the kernels, and answers a few samples alone."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, special

import ttlearn
from ttlearn import basis
from ttlearn.basis.functions import Function
from ttlearn.conversion.formula import ModelFormula
from ttlearn.runtime.array_api import Kernels, angle

from convertible import (
    FUNCTIONS,
    PICTURE_MODELS,
    PICTURES,
    REGRESSORS,
    TABLE,
    TARGETS,
    TRANSFORMERS,
    class_scores,
    picture_model,
)

pytestmark = pytest.mark.usefixtures("seeded")


@pytest.mark.parametrize("name", PICTURE_MODELS)
def test_a_models_formula_gives_what_its_kernels_do(name, monkeypatch):
    model = picture_model(name)
    expected = class_scores(model, PICTURES)
    assert_allclose(ModelFormula(model)(PICTURES * 1.0), expected, rtol=0, atol=2e-5)
    monkeypatch.setattr(Kernels, "are_started", False)
    assert_allclose(class_scores(model, PICTURES[-3:]), expected[-3:], rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", REGRESSORS)
def test_a_regressors_formula_gives_what_its_kernels_do(name):
    model = REGRESSORS[name]().fit(TABLE[:200], TARGETS[:200])
    assert_allclose(ModelFormula(model)(TABLE), model.predict(TABLE), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", sorted(TRANSFORMERS.keys() - {"network"}))
@given(st.integers(1, 7), st.integers(2, 7), st.sampled_from([1, 3]), st.integers(0, 99))
def test_a_transformers_formula_is_its_kernel_on_any_shape(name, height, width, channels, seed):
    pictures = np.random.default_rng(seed).random((20, height, width, channels)).round(1)
    pictures[0] = 0
    step = TRANSFORMERS[name]().fit(pictures)
    assert_allclose(step.formula(pictures), step.transform(pictures), rtol=0, atol=1e-4)


def test_the_functions_are_scipys():
    exported = (getattr(basis, name) for name in basis.__all__)
    built_in = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, Function)}
    assert set(map(type, FUNCTIONS)) == built_in - {basis.UserFunction}
    x = np.linspace(-1, 2, 25)
    assert_allclose(basis.Legendre(7, 2.0)(x), special.eval_legendre(7, x / 2), atol=1e-14)
    for spline in (each for each in FUNCTIONS if isinstance(each, basis.BSpline)):
        expected = interpolate.BSpline.basis_element(spline.knots, extrapolate=False)(x)
        assert_allclose(spline(x), np.nan_to_num(expected), atol=1e-14)
    y = x[:, None]
    assert_allclose(np.exp(1j * angle(y, x)), np.exp(1j * np.arctan2(y, x)), atol=1e-14)


def test_a_formula_keeps_the_kernels_errors_and_warnings(monkeypatch):
    model = ttlearn.MANDyRegressor(basis.Polynomial(3), 1e-3).fit(TABLE[:30], TARGETS[:30])
    tree = picture_model("tree")[-1]
    tree.tensor_ = type(tree.tensor_)(tree.basis_, tree.tree_, 1e-3)
    monkeypatch.setattr(Kernels, "are_started", False)
    with pytest.warns(ttlearn.PoorFitWarning, match="products explode"):
        tree.predict(np.full((1, 16), 0.5))
    with pytest.raises(ValueError, match="overflows"):
        model.predict([[1e100, 1e100, 1e100]])


@pytest.mark.parametrize("name", ["tree", "network", "mandy"])
def test_a_model_prepares_itself_once_and_stores_none_of_that(name, monkeypatch):
    model = pickle.loads(pickle.dumps(picture_model(name)))
    fields = set(vars(model[-1].tensor_))
    model.predict(PICTURES)
    prepared = {key: value for key, value in vars(model[-1].tensor_).items() if key not in fields}
    model.predict(PICTURES)
    assert prepared and all(vars(model[-1].tensor_)[key] is prepared[key] for key in prepared)
    assert set(vars(pickle.loads(pickle.dumps(model))[-1].tensor_)) == fields


def test_one_picture_needs_no_kernel_and_nothing_of_a_run():
    names = "tree", "network", "arr", "mandy", "auto"
    for name in names:
        ttlearn.save(picture_model(name), f"{name}.npz")
    np.save("one.npy", PICTURES[:1])
    script = f"""
import sys
from ttlearn.lab import cli
from ttlearn.runtime.array_api import Kernels
for name in {names}:
    sys.argv[1:] = "predict", f"model={{name}}.npz", "input=one.npy"
    cli.main()
unneeded = {{"hydra", "matplotlib", "mlflow", "pydantic"}}
print(Kernels.are_started, unneeded & set(sys.modules))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.count("Predicted: ") == len(names) and printed.endswith("False set()\n")


def test_a_large_support_answers_in_blocks_and_keeps_none(monkeypatch):
    model = picture_model("mandy")
    expected = class_scores(model, PICTURES[:2])
    monkeypatch.setattr(Kernels, "are_started", False)
    monkeypatch.setattr("ttlearn.fitted.kernel_sum.FORMULA_VALUES", 500)
    assert_allclose(class_scores(model, PICTURES[:2]), expected, atol=1e-8)
    assert "arrays" not in vars(model[-1].tensor_)
