import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ttlearn import MANDyClassifier, MANDyRegressor, gram, load, save
from ttlearn.basis import GaussianKernel, LaplaceKernel, Polynomial, Trigonometric
from ttlearn.solvers.kernel import sparse
from ttlearn.solvers.kernel.sparse import SparseGram

from helpers import digits


@given(st.integers(1, 600), st.sampled_from([1, 3, 20]), st.sampled_from([np.float32, np.float64]))
def test_it_keeps_every_entry_above_the_cutoff_and_no_other(size, outputs, dtype):
    rng = np.random.default_rng(size)
    X, vectors = rng.random((size, 6)), rng.normal(size=(size, outputs))
    samples = Trigonometric(2.5).operand(X, dtype)  # some entries are negative
    G = samples.cross(samples)
    kept = np.tril(G * (np.abs(G) > dtype(0.01)), -1)
    found = SparseGram(Trigonometric(2.5), X, np.arange(size), np.dtype(dtype), 0.01)
    assert_allclose(found @ vectors, vectors + (kept + kept.T) @ vectors, atol=1e-4)
    assert found.density == (size + 2 * np.count_nonzero(kept)) / size**2


def test_a_classifier_agrees_with_the_exact_one_and_reports_its_density():
    X, y = digits(1500)
    save(MANDyClassifier(Trigonometric(1.5), solver="sparse").fit(X[:1200], y[:1200]), "model.npz")
    model = load("model.npz")
    exact = MANDyClassifier(Trigonometric(1.5)).fit(X[:1200], y[:1200])
    assert np.mean(model.predict(X[1200:]) == exact.predict(X[1200:])) > 0.99
    density = np.mean(np.abs(gram(X[:1200], basis=Trigonometric(1.5))) > 1e-4)
    assert (model.report_.solver, model.report_.density) == ("sparse", pytest.approx(density, 1e-3))


@pytest.mark.parametrize("kernel", [GaussianKernel(20.0), LaplaceKernel(30.0)], ids=str)
def test_a_regressor_with_weights_and_an_intercept(rng, kernel):
    X, weights = rng.random((700, 2)), 0.5 + rng.random(700)
    y = 5 + np.sin(6 * X[:, 0])
    settings = {"basis": kernel, "ridge": 0.1, "fit_intercept": True, "cutoff": 1e-6}
    found = MANDyRegressor(solver="sparse", **settings).fit(X, y, weights)
    assert_allclose(
        found.predict(X), MANDyRegressor(**settings).fit(X, y, weights).predict(X), 1e-4
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"basis": GaussianKernel(1.0)}, "100% of the Gram matrix.*solver='cg'"),
        ({"basis": GaussianKernel(10.0), "cutoff": 0.1}, "indefinite.*solver='cg'"),
        ({"basis": Polynomial(1)}, "solver='cholesky'"),
    ],
)
def test_a_matrix_that_does_not_suit_is_refused_before_it_is_built(
    rng, monkeypatch, settings, message
):
    monkeypatch.setattr(sparse, "SparseGram", None)
    with pytest.raises(ValueError, match=message):
        MANDyRegressor(solver="sparse", **settings).fit(rng.random((500, 2)), rng.random(500))


def test_an_indefinite_matrix_that_the_trial_missed_is_refused_too(rng, monkeypatch):
    monkeypatch.setattr(sparse, "TRIAL_SAMPLES", 2)
    model = MANDyRegressor(GaussianKernel(10.0), solver="sparse", cutoff=0.1)
    with pytest.raises(ValueError, match="indefinite"):
        model.fit(rng.random((500, 2)), rng.random(500))
