import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import Ridge

from ttlearn import (
    ARRClassifier,
    ARRRegressor,
    MANDyClassifier,
    MANDyRegressor,
    PoorFitWarning,
    load,
    save,
)
from ttlearn.basis import (
    CoordinateMajor,
    GaussianKernel,
    Identity,
    LaplaceKernel,
    Polynomial,
    Sine,
    Trigonometric,
)

import naive
from helpers import digits

ROUTES = {
    "cholesky": MANDyRegressor(LaplaceKernel(), 0.1),
    "no ridge": MANDyRegressor(LaplaceKernel()),
    "cg": MANDyRegressor(GaussianKernel(), 0.1, "cg", tol=1e-10),
    "orthonormal": MANDyRegressor(Polynomial(1)),
    "arr": ARRRegressor(Polynomial(1), rcond=1e-8, init="identity"),
}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_a_weight_is_a_repeat(rng, route, intercept):
    X, y, counts, new = (
        rng.random((50, 3)),
        rng.random(50),
        rng.integers(0, 4, 50),
        rng.random((9, 3)),
    )
    model = clone(ROUTES[route]).set_params(fit_intercept=intercept)
    expected = clone(model).fit(X.repeat(counts, 0), y.repeat(counts)).predict(new)
    assert_allclose(model.fit(X, y, counts).predict(new), expected, atol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_with_an_intercept_a_shift_of_the_targets_only_shifts_the_predictions(rng, route):
    X, y, model = (
        rng.random((50, 3)),
        rng.random(50),
        clone(ROUTES[route]).set_params(fit_intercept=True),
    )
    assert_allclose(
        clone(model).fit(X, y + 300).predict(X / 2) - 300, model.fit(X, y).predict(X / 2), atol=1e-6
    )


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("solver", ["cholesky", "cg", "nystrom"])
def test_the_intercept_is_that_of_ridge_regression(rng, size, solver):
    X, Y, basis = (
        rng.random((size, 3)),
        5 + rng.random((size, 2)),
        CoordinateMajor([Identity(), Sine(3)]),
    )
    model = MANDyRegressor(basis, 0.3, solver, tol=1e-10, fit_intercept=True).fit(X, Y)
    features = naive.features(list(basis.local_vectors(X)))
    expected = Ridge(0.3).fit(features, Y)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-6)
    assert_allclose(model.predict(X), expected.predict(features), atol=1e-6)


def test_equations_include_the_intercept(rng):
    X = rng.random((30, 1))
    for basis in (Polynomial(1), CoordinateMajor([Identity()])):
        model = MANDyRegressor(basis, fit_intercept=True).fit(X, 7 - 2 * X[:, 0])
        assert model.equations() == ["f0 = 7 - 2 x0"]


@pytest.mark.parametrize(
    "model", [MANDyClassifier(ridge=1.0), ARRClassifier(rank=2, init="identity")]
)
def test_class_weights_are_sample_weights_and_are_saved(rng, model):
    X, y = rng.random((80, 3)), np.array(["rare"] * 10 + ["common"] * 70)
    expected = clone(model).fit(X, y, np.where(y == "rare", 4, 4 / 7)).decision_function(X)
    for given in ("balanced", {"rare": 4, "common": 4 / 7}):
        save(clone(model).set_params(class_weight=given).fit(X, y), "model.npz")
        assert_allclose(load("model.npz").decision_function(X), expected, atol=1e-8)
        assert load("model.npz").class_weight == given


@pytest.mark.parametrize(
    "model",
    [
        MANDyRegressor(Trigonometric(), 0),
        MANDyRegressor(GaussianKernel(), 0),
        ARRRegressor(rcond=1e-6),
    ],
)
def test_a_fit_that_loses_to_a_constant_names_the_auto_estimator(model):
    with pytest.warns(PoorFitWarning, match="no better than a constant on held-out.*AutoRegressor"):
        model.fit(*load_diabetes(return_X_y=True))


@pytest.mark.parametrize(
    "model", [ARRClassifier(rank=3, loss="squared"), MANDyClassifier(Trigonometric(), 0.1)]
)
def test_columns_in_different_units_get_a_warning(model):
    X, y = load_wine(return_X_y=True)
    with pytest.warns(PoorFitWarning, match="Feature 12 varies .* standardise.*AutoClassifier"):
        model.fit(X, y)
    with warnings.catch_warnings(action="error", category=PoorFitWarning):
        model.fit(X / X.std(axis=0), y)
        # Faint pixels, however many, are no sign of other units.
        pixels, labels = digits(100)
        model.fit(np.hstack([pixels, 1e-3 * pixels, 1e-3 * pixels]), labels)


def test_unscaled_input_names_the_auto_estimator():
    with pytest.warns(PoorFitWarning, match="AutoClassifier") as caught:
        MANDyClassifier(Trigonometric(0.59), 0).fit(*load_wine(return_X_y=True))
    assert "wrap around" in str(caught[0].message)
    X, y = load_wine(return_X_y=True)
    with pytest.warns(PoorFitWarning, match="far outside.*AutoClassifier"):
        MANDyClassifier().fit(X, y).predict(255 * X)


@pytest.mark.parametrize(
    "model", [MANDyClassifier(), MANDyClassifier(solver="cg"), ARRClassifier(rank=4, sweeps=2)]
)
def test_a_good_fit_is_quiet(model):
    X, y = digits(600)
    with warnings.catch_warnings(action="error"):
        assert model.fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.6
