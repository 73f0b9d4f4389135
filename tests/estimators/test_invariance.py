"""What must not change a result: origins, units, orders and repeats."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import LinAlgWarning
from sklearn.base import clone, is_classifier

import ttlearn
from ttlearn import (
    ARRRegressor,
    ClassicMANDyRegressor,
    MANDyClassifier,
    MANDyRegressor,
    SINDyRegressor,
    basis,
)
from ttlearn.basis import GaussianKernel, Polynomial, Trigonometric

from helpers import digits

few = settings(max_examples=5)
seeds = st.integers(0, 1000)
SOLVERS = "cholesky", "cg", "nystrom", "greedy"
KERNELS = "Trigonometric", "GaussianKernel", "LaplaceKernel"
EXACT = SINDyRegressor, ClassicMANDyRegressor, MANDyRegressor
NO_RIDGE = {MANDyRegressor: {"ridge": 0}}


def kernel_model(name):
    kernel, solver = name.split()
    return MANDyRegressor(getattr(basis, kernel)(), 0.05, solver, tol=1e-9)


KERNEL_MODELS = [f"{kernel} {solver}" for kernel in KERNELS for solver in SOLVERS]
FULL_RANK = {  # at full rank the sweeps reach least squares, whatever the order of the cores
    "sindy": lambda: SINDyRegressor(Polynomial(1)),
    "classic": lambda: ClassicMANDyRegressor(Polynomial(1)),
    "orthonormal": lambda: MANDyRegressor(Polynomial(1), 0),
    "arr": lambda: ARRRegressor(Polynomial(1), rcond=1e-9, init="identity"),
    "dmrg": lambda: ttlearn.DMRGClassifier(
        Polynomial(1), sweeps=4, steps=30, cutoff=0, damping=1e-9
    ),
}
AUTO = ["AutoRegressor", "AutoClassifier"]


def outputs(name, X, y, new):
    model = (
        kernel_model(name)
        if " " in name
        else FULL_RANK[name]()
        if name in FULL_RANK
        else getattr(ttlearn, name)()
    )
    if is_classifier(model):
        return model.fit(X, y > np.median(np.unique(y))).class_scores(new)
    return model.fit(X, y).predict(new)


def problem(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((60, 3))
    return X, np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.1 * rng.random(60), X[:9] * 0.9 + 0.05


@pytest.mark.parametrize("name", [*KERNEL_MODELS, *FULL_RANK, *AUTO])
@few
@given(seeds)
def test_the_order_of_rows_and_of_columns(name, seed):
    (X, y, new), rng = problem(seed), np.random.default_rng(seed)
    rows, columns, expected = rng.permutation(60), rng.permutation(3), outputs(name, X, y, new)
    assert_allclose(outputs(name, X[rows], y[rows], new), expected, atol=1e-4)
    # The Auto estimators draw their folds by the rows' content, so they get other folds here.
    tolerance = 0.25 if name in AUTO else 1e-4
    assert_allclose(outputs(name, X[:, columns], y, new[:, columns]), expected, atol=tolerance)


@pytest.mark.parametrize("name", [*KERNEL_MODELS, *FULL_RANK, *AUTO])
@few
@given(seeds)
def test_every_row_given_twice(name, seed):
    X, y, new = problem(seed)
    twice = np.tile(X, (2, 1)), np.tile(y, 2)
    # Twice the data weighs against twice the ridge, but the greedy solver keeps a repeat once.
    if " " in name and "greedy" not in name:
        found = kernel_model(name).set_params(ridge=0.1).fit(*twice).predict(new)
    else:
        found = outputs(name, *twice, new)
    assert_allclose(found, outputs(name, X, y, new), atol=1e-4)


@pytest.mark.parametrize("name", [*KERNEL_MODELS, *AUTO])
@few
@given(seeds, st.floats(-1e6, 1e6), st.integers(-100, 100))
def test_the_origin_and_a_common_unit(name, seed, shift, exponent):
    X, y, new = problem(seed)
    moved, new_moved = ((Z + shift * np.arange(3)) * 10.0**exponent for Z in (X, new))
    assert_allclose(outputs(name, moved, y, new_moved), outputs(name, X, y, new), atol=1e-4)


@pytest.mark.parametrize("name", ["sindy", "classic", "orthonormal", *AUTO])
@few
@given(seeds, st.lists(st.integers(-20, 20), min_size=3, max_size=3))
def test_a_unit_for_each_column(name, seed, exponents):
    (X, y, new), units = problem(seed), 10.0 ** np.array(exponents)
    assert_allclose(outputs(name, X * units, y, new * units), outputs(name, X, y, new), atol=1e-6)


@pytest.mark.parametrize(
    "name", [*KERNEL_MODELS, "sindy", "classic", "orthonormal", "arr", "AutoRegressor"]
)
@few
@given(seeds, st.sampled_from([-200, -30, 30, 200]))
def test_the_unit_of_the_targets(name, seed, exponent):
    X, y, new = problem(seed)
    found = outputs(name, X, y * 10.0**exponent, new) / 10.0**exponent
    assert_allclose(found, outputs(name, X, y, new), atol=1e-5)


@pytest.mark.parametrize("kernel", [GaussianKernel(), Trigonometric()], ids=str)
@pytest.mark.parametrize("shift", [500, 1e7])
def test_float32_tiles_far_from_the_origin(kernel, shift):
    (X, y), model = digits(1797), MANDyClassifier(kernel, ridge=0.1, solver="cg")
    with warnings.catch_warnings(action="error"):
        assert model.fit(X[:1400] + shift, y[:1400]).score(X[1400:] + shift, y[1400:]) > 0.95


def test_float32_tiles_on_clusters_far_apart():
    X, y = digits(1300)
    X = X + 500 * (np.arange(1300) % 2)[:, None]
    found, exact = (
        MANDyClassifier(GaussianKernel(0.9), 0.1, s, tol=1e-3).fit(X, y) for s in ("cg", "cholesky")
    )
    assert_allclose(found.decision_function(X[:50]), exact.decision_function(X[:50]), atol=0.01)


def lorenz(_, s):
    return np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])


STATES = solve_ivp(lorenz, (0, 20), [-8, 7, 27], t_eval=np.arange(2000) / 100, rtol=1e-8).y.T
RATES = lorenz(0, STATES.T).T


def terms(equations):
    return [sorted(w for w in text.split() if w[0] in "xyz") for text in equations]


@pytest.mark.parametrize("kind", EXACT)
def test_lorenz_as_it_comes(kind):
    expected = ["f0 = -10 x + 10 y", "f1 = 28 x - 1 y - 1 x z", "f2 = -2.667 z + 1 x y"]
    model = kind(Polynomial(3)).fit(STATES, RATES)
    assert model.equations("xyz") == model.equations("xyz", cutoff=1e-6) == expected
    assert_allclose(model.predict(STATES), RATES, atol=1e-8)


@pytest.mark.parametrize("kind", EXACT)
@few
@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_units_do_not_change_the_terms(kind, exponents):
    *units, time = 10.0 ** np.array(exponents)
    found = kind(Polynomial(3)).fit(STATES * units, RATES * units / time).equations("xyz")
    assert terms(found) == [["x", "y"], ["x", "x", "y", "z"], ["x", "y", "z"]]


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_relative_cutoff_removes_noise_terms_in_any_units(rng, unit):
    X = rng.uniform(-1, 1, (300, 3))
    y = 2 * X[:, 0] * X[:, 1] - X[:, 2] ** 2 + 0.01 * rng.normal(size=300)
    model = SINDyRegressor(Polynomial(2), relative_cutoff=0.05).fit(X * unit, y)
    assert np.argwhere(model.coef_[0]).tolist() == [[0, 0, 2], [1, 1, 0]]


@pytest.mark.parametrize("kind", [*EXACT, ARRRegressor])
def test_where_scales_defeat_a_method_it_warns(kind):
    with pytest.warns(LinAlgWarning, match=r"near \[-1, 1\]"):
        kind(Polynomial(3), **NO_RIDGE.get(kind, {})).fit(1000 * STATES[::40], RATES[::40])


@pytest.mark.parametrize(("features", "route"), [(9, "cholesky"), (3, "orthonormal")])
def test_with_a_ridge_the_cheaper_route_gives_the_same_model(rng, features, route):
    X, y = rng.random((700, features)), rng.random(700)
    model, G = (
        MANDyRegressor(Trigonometric(1.0), 0.1).fit(X, y),
        ttlearn.gram(X, basis=Trigonometric(1.0)),
    )
    assert model.report_.solver == route
    assert_allclose(model.predict(X), G @ np.linalg.solve(G + 0.1 * np.eye(700), y), atol=1e-8)
    assert clone(model).set_params(ridge=1e-14).fit(X, y).report_.solver == "orthonormal"
