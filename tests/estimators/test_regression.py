import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttlearn import ARRRegressor, ClassicMANDyRegressor, MANDyRegressor, SINDyRegressor
from ttlearn.basis import Polynomial
from ttlearn.datasets.systems import fermi_pasta_ulam, kuramoto
from ttlearn.lab.evaluation import coefficient_error
from ttlearn.tensor.train import evaluate_trains

import naive

EXACT = [SINDyRegressor, ClassicMANDyRegressor, MANDyRegressor]


def features(X):
    return naive.features([np.vander(x, 3, increasing=True).T for x in X.T])


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("samples", [12, 27, 80])
def test_exact_methods_give_the_minimum_norm_solution(rng, kind, samples):
    X, Y, new = (rng.uniform(-1, 1, shape) for shape in ((samples, 3), (samples, 2), (9, 3)))
    expected = features(new) @ np.linalg.pinv(features(X)) @ Y
    model = kind(Polynomial(2), **{"ridge": 0} if kind is MANDyRegressor else {})  # Y is noise
    assert_allclose(model.fit(X, Y).predict(new), expected, rtol=1e-6, atol=1e-8)


def test_arr_at_full_rank_reaches_the_least_residual(rng):
    X, y = rng.uniform(-1, 1, (80, 3)), rng.normal(size=80)
    least = np.linalg.lstsq(features(X), y)[1][0]
    model = ARRRegressor(Polynomial(2), rank=9, rcond=1e-12).fit(X, y)
    assert np.sum((model.predict(X) - y) ** 2) == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize("system", [fermi_pasta_ulam, kuramoto])
def test_the_true_coefficients_give_the_simulated_derivatives(system):
    data = system(oscillators=5, samples=20)
    values = evaluate_trains(data.coefficients, data.basis.local_vectors(data.train.X))
    assert_allclose(values, data.train.y, atol=1e-13)


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("system", [fermi_pasta_ulam, kuramoto])
def test_the_coefficients_are_recovered(kind, system):
    data = system()
    model = kind(data.basis).fit(data.train.X, data.train.y)
    assert coefficient_error(model.coefficient_trains(), data.coefficients) < 1e-5


def test_auto_says_what_it_did_about_a_singular_gram_matrix():
    data = kuramoto()
    report = MANDyRegressor(data.basis).fit(data.train.X, data.train.y).report_
    assert report.solver == "orthonormal"
    assert "singular" in report.reason


def test_a_model_prints_its_equations(capsys):
    data = fermi_pasta_ulam(oscillators=2, samples=100)
    MANDyRegressor(data.basis).fit(data.train.X, data.train.y).print_equations(["u", "v"])
    first = capsys.readouterr().out.splitlines()[0]
    assert first == "f0 = -2 u + 1 v - 1.4 u^3 + 0.7 v^3 - 2.1 u v^2 + 2.1 u^2 v"


def test_sequential_thresholding_removes_noise_terms(rng):
    X = rng.uniform(-1, 1, (300, 3))
    y = 2 * X[:, 0] * X[:, 1] - X[:, 2] ** 2 + 0.01 * rng.normal(size=300)
    dense, sparse = (SINDyRegressor(Polynomial(2), cutoff=c).fit(X, y).coef_[0] for c in (0, 0.2))
    assert np.count_nonzero(dense) == 27
    assert np.argwhere(sparse).tolist() == [[0, 0, 2], [1, 1, 0]]
    assert_allclose(sparse[sparse != 0], [-1, 2], atol=0.01)


def test_explicit_features_that_cannot_fit_are_refused(rng):
    with pytest.raises(MemoryError, match="kernel MANDy or ARR"):
        SINDyRegressor(Polynomial(3)).fit(rng.random((5, 40)), np.ones(5))
