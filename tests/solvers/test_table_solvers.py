import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from ttlearn import MANDyRegressor, gram
from ttlearn.basis import GaussianKernel, LaplaceKernel
from ttlearn.solvers.selection.column_weights import (
    learn_weights,
    negative_log_likelihood,
    weighted_kernel,
)
from ttlearn.solvers.selection.leave_one_out import Factor, leave_one_out

import naive


@given(st.integers(2, 40))
def test_leave_one_out_matches_refitting(size):
    rng = np.random.default_rng(size)
    G, Y, shifts = gram(rng.random((size, 5))), rng.random((size, 2)), 0.01 + rng.random(size)
    assert_allclose(leave_one_out(G, Y, shifts), naive.left_out(G, Y, shifts), atol=1e-10)


@pytest.mark.parametrize(("ridge", "dtype"), [(0.02, np.float32), (1e-3, np.float64)])
@pytest.mark.parametrize("unit", [1, 1e60])
def test_a_large_ridge_is_factorised_in_float32_and_keeps_three_digits(rng, ridge, dtype, unit):
    G, Y = gram(rng.random((600, 5))), rng.normal(size=(600, 2))
    inverse = np.linalg.inv(G + ridge * np.eye(600))
    assert Factor(G, ridge).upper.dtype == dtype
    expected = Y - inverse @ Y / inverse.diagonal()[:, None]
    assert_allclose(leave_one_out(G, unit * Y, ridge) / unit, expected, atol=2e-3)


def test_the_automatic_ridge_has_the_least_error_of_refitting(rng):
    X = rng.random((40, 2))
    Y, G = np.sin(4 * X[:, :1]) + 0.2 * rng.normal(size=(40, 1)), gram(X, basis=GaussianKernel(3))
    ridges = 0.1 * 5.0 ** np.arange(-6, 4)
    errors = [np.mean((naive.left_out(G, Y, ridge) - Y) ** 2) for ridge in ridges]
    model = MANDyRegressor(GaussianKernel(3), fit_intercept=False).fit(X, Y)
    assert model.ridge_ == pytest.approx(ridges[np.argmin(errors)])
    assert_allclose(model.dual_coef_, np.linalg.solve(G + model.ridge_ * np.eye(40), Y))


@pytest.mark.parametrize(("kind", "power"), [(LaplaceKernel, 1), (GaussianKernel, 2)])
@pytest.mark.parametrize("size", [2, 37, 70])
def test_the_likelihood_and_its_gradient_match_the_slow_ones(rng, kind, power, size):
    X = np.column_stack([rng.normal(size=(size, 2)), rng.integers(0, 4, size)])
    Y, counts, logs = rng.normal(size=(size, 2)), 0.5 + rng.random(size), rng.normal(-1, 0.5, 4)

    def slow(logs):
        G = naive.distance_kernel(X, X, np.exp(logs[:3]), power, [2])
        return naive.negative_log_likelihood(G + np.diag(np.exp(logs[3]) / counts), Y)

    kernel = weighted_kernel(kind, np.exp(logs[:3]), [2])
    value, gradient = negative_log_likelihood(kernel, np.exp(logs[3]), X, Y, counts)
    assert value == pytest.approx(slow(logs))
    assert_allclose(gradient, optimize.approx_fprime(logs, slow, 1e-6), atol=1e-4)


def test_the_column_that_matters_gets_the_weight(rng):
    X = rng.normal(size=(200, 6))
    weights, _ = learn_weights(GaussianKernel, X, np.sin(2 * X[:, [3]]), np.ones(200), [], 1)
    assert weights[3] > 20 * np.delete(weights, 3).max()


def test_nystrom_is_least_squares_on_its_support(rng):
    X, Y, weights = rng.random((700, 3)), rng.random((700, 2)), rng.random(700)
    model = MANDyRegressor(LaplaceKernel(1.0), 0.1, "nystrom", max_support=90).fit(X, Y, weights)
    S = model.support_
    K, own = naive.distance_kernel(X, S, 1, 1), naive.distance_kernel(S, S, 1, 1)
    expected = np.linalg.solve(K.T * weights @ K + 0.1 * own, K.T * weights @ Y)
    assert (len(S), model.report_.exact) == (90, False)
    assert_allclose(model.predict(X), K @ expected, atol=1e-7)


def test_nystrom_survives_repeats_and_says_what_limited_it(rng):
    X = np.tile(rng.random((500, 2)), (2, 1))
    y = np.sin(3 * X[:, 0]) * X[:, 1]
    model = MANDyRegressor(GaussianKernel(), 0, "nystrom", "3MB").fit(X, y)
    assert "memory_limit" in model.report_.reason
    assert_allclose(model.predict(X), y, atol=1e-3)
