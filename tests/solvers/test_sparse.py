import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from ttlearn import MANDyClassifier, MANDyRegressor, PoorFitWarning, gram, load, save
from ttlearn.basis import GaussianKernel, Kernel, LaplaceKernel, Polynomial, Trigonometric
from ttlearn.solvers.kernel import sparse
from ttlearn.solvers.kernel.sparse import SparseGram
from ttlearn.solvers.report import SolverReport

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
        MANDyRegressor(ridge=0, solver="sparse", **settings).fit(
            rng.random((500, 2)), rng.random(500)
        )


def test_an_indefinite_matrix_that_the_trial_missed_is_refused_too(rng, monkeypatch):
    monkeypatch.setattr(sparse, "TRIAL_SAMPLES", 2)
    model = MANDyRegressor(GaussianKernel(10.0), 0, solver="sparse", cutoff=0.1)
    with pytest.raises(ValueError, match="indefinite"):
        model.fit(rng.random((500, 2)), rng.random(500))


def many_small_entries(rng, size=1500):
    X = rng.normal(size=(size, 30))
    return X, 1 + X[:, 0]


def whole_residual(model, X, Y):
    errors = Y - gram(X, basis=model.basis_) @ model.dual_coef_ - model.ridge_ * model.dual_coef_
    return np.linalg.norm(errors) / np.linalg.norm(Y)


@pytest.mark.parametrize(("alpha", "cutoff"), [(0.17, 0.01), (0.3, 1e-4)])
def test_dropped_entries_that_add_up_are_corrected(rng, alpha, cutoff):
    X, y = many_small_entries(rng)
    model = MANDyRegressor(LaplaceKernel(alpha), 0, solver="sparse", cutoff=cutoff).fit(X, y)
    assert "whole kernel" in model.report_.reason
    assert whole_residual(model, X, y[:, None]) < 2e-6


def test_a_classifiers_are_corrected_too(rng):
    X, y = many_small_entries(rng)
    model = MANDyClassifier(LaplaceKernel(0.17), solver="sparse", cutoff=0.01).fit(X, y > 0)
    assert whole_residual(model, X, np.eye(2)[(y > 0) * 1]) < 0.02


def test_an_answer_that_cannot_be_corrected_is_refused(rng, monkeypatch):
    def unchanged(whole, shifts, precondition, Y, tol, max_iter):
        return precondition(Y), SolverReport("cg", "stalled", False)

    monkeypatch.setattr(sparse, "_correct", unchanged)
    model = MANDyRegressor(LaplaceKernel(0.17), solver="sparse", cutoff=0.01)
    with pytest.raises(ValueError, match=r"small but many.*Lower the cutoff"):
        model.fit(*many_small_entries(rng))


def test_the_report_has_the_residual_of_the_whole_kernel():
    X, y = digits(1200)
    model = MANDyClassifier(Trigonometric(1.5), solver="sparse", tol=3e-3, cutoff=3e-4).fit(X, y)
    expected = whole_residual(model, X, np.eye(10)[y])
    assert model.report_.reason == "converged" and expected > 3e-3
    assert model.report_.residual == pytest.approx(expected, rel=0.15)


def test_conjugate_gradients_notice_tiles_that_are_not_the_kernels():
    class Coarse(Kernel):
        unit_diagonal = True

        def __call__(self, X, Y):
            return GaussianKernel(1.0)(X, Y)

        def operand(self, X, dtype, general=False):
            return GaussianKernel(1.0 if dtype == np.float64 else 1.2).operand(X, dtype, general)

    with pytest.warns(ConvergenceWarning, match="rounding errors"):
        model = MANDyClassifier(Coarse(), solver="cg").fit(*digits(400))
    assert model.report_.residual > 0.1


def test_nystrom_is_judged_by_its_own_outputs_and_not_by_an_exact_trial(rng):
    X = np.repeat(rng.random((200, 20)), 4, axis=0) + 1e-3 * rng.random((800, 20))
    y = 10 + np.repeat(rng.normal(size=200), 4)
    model = MANDyRegressor(GaussianKernel(5.0), 0, solver="nystrom", max_support=220)
    with pytest.warns(PoorFitWarning, match="outside its support"):
        model.fit(X, y)
