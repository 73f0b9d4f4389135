import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from ttlearn import MANDyClassifier, MANDyRegressor, gram
from ttlearn.basis import GaussianKernel, Trigonometric
from ttlearn.solvers.kernel import cg, cholesky, mandy
from ttlearn.solvers.kernel.preconditioner import clustered_order

from helpers import digits

BASIS = Trigonometric(0.6)


@pytest.fixture
def small_preconditioner(monkeypatch):
    """At its usual size it would solve these problems outright."""
    monkeypatch.setattr(cg, "LANDMARKS", 256)
    monkeypatch.setattr(cg, "NEIGHBOURS", 256)


@pytest.mark.parametrize("size", [1, 128, 129, 400])
@pytest.mark.parametrize("ridge", [0, 0.1])
def test_the_tiled_cholesky_matches_a_dense_solve(monkeypatch, size, ridge):
    monkeypatch.setattr(cholesky, "PANEL", 128)
    X, y = digits(size)
    model = MANDyRegressor(BASIS, ridge, "cholesky").fit(X, y)
    expected = np.linalg.solve(gram(X, basis=BASIS) + ridge * np.eye(size), y)
    assert_allclose(model.dual_coef_[:, 0], expected, atol=1e-9)


def test_one_factorisation_gives_the_whole_curve(monkeypatch):
    monkeypatch.setattr(cholesky, "PANEL", 128)
    X, y = digits(400)
    X[50], sizes = X[3], [40, 128, 200, 400]
    for size, model in zip(sizes, MANDyClassifier(BASIS).fit_curve(X, y, sizes), strict=True):
        alone = MANDyClassifier(BASIS).fit(X[:size], y[:size])
        assert_allclose(model.decision_function(X), alone.decision_function(X), atol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "cg"])
@pytest.mark.parametrize("twist", [0, 1])
def test_duplicates_get_the_least_squares_solution(solver, twist):
    X, y = digits(120)
    train, labels = np.vstack([X[:80], X[:9], X[:3]]), np.r_[y[:80], (y[:9] + twist) % 10, y[:3]]
    weights = np.linalg.lstsq(gram(train, basis=BASIS), np.eye(10)[labels], rcond=1e-12)[0]
    model = MANDyClassifier(BASIS, 0, solver=solver, tol=1e-10).fit(train, labels)
    assert_allclose(model.decision_function(X), gram(X, train, BASIS) @ weights, atol=1e-7)


def test_near_duplicates_fall_back_and_say_so(monkeypatch):
    X, y = digits(50)
    X, y = np.vstack([X, X[:1] + 1e-12]), np.r_[y, y[0] + 1]
    model = MANDyRegressor(GaussianKernel(0.6), 0).fit(X, y)
    assert (model.report_.solver, model.report_.exact) == ("eigh", True)
    assert model.predict(X[:1]) == pytest.approx(y[0] + 0.5)
    monkeypatch.setattr(mandy, "MOST_EIGH_SAMPLES", 10)
    with pytest.warns(LinAlgWarning, match="Set ridge yourself"):
        model.fit(X, y)
    assert not model.report_.exact
    assert model.predict(X[:1]) == pytest.approx(y[0] + 0.5, abs=1e-3)


@pytest.mark.usefixtures("small_preconditioner")
@pytest.mark.parametrize(("tol", "ridge"), [(1e-3, 0), (1e-8, 0), (1e-8, 0.01)])
def test_conjugate_gradients_reach_the_residual_that_they_report(tol, ridge):
    X, y = digits(1500)
    X, y = X[np.argsort(y)], np.sort(y)
    model = MANDyClassifier(BASIS, ridge, "cg", tol=tol).fit(X, y)
    residual = model.decision_function(X) + ridge * model.dual_coef_ - np.eye(10)[y]
    report = model.report_
    assert (report.solver, report.reason, report.exact) == ("cg", "converged", False)
    assert 1 < report.iterations < 25
    assert np.linalg.norm(residual) / len(X) ** 0.5 == pytest.approx(report.residual, rel=0.05)
    assert report.residual <= tol


@pytest.mark.usefixtures("small_preconditioner")
@pytest.mark.parametrize(("shift", "attempts"), [(cg.ROUNDED_SHIFT, [True]), (0.1, [True, False])])
def test_many_samples_get_rounded_tiles_unless_those_spoil_the_answer(monkeypatch, shift, attempts):
    X, y = digits(1500)
    seen = []

    class Watched(cg.GramOperator):
        def __init__(self, samples, budget, rounded):
            seen.append(rounded)
            super().__init__(samples, budget, rounded)

    monkeypatch.setattr(cg, "GramOperator", Watched)
    monkeypatch.setattr(cg, "MOST_UNROUNDED_SAMPLES", 1000)
    monkeypatch.setattr(cg, "ROUNDED_SHIFT", shift)
    model = MANDyClassifier(BASIS, 0, "cg").fit(X, y)
    assert seen == attempts and model.report_.reason == "converged"
    assert np.linalg.norm(model.decision_function(X) - np.eye(10)[y]) / len(X) ** 0.5 < 0.011


@pytest.mark.usefixtures("small_preconditioner")
def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = MANDyClassifier(BASIS, solver="cg", tol=1e-9, max_iter=2).fit(*digits(1200))
    assert (model.report_.reason, model.n_iter_) == ("max_iter reached", 2)


def test_a_memory_limit_recomputes_tiles_and_keeps_the_answer(rng, caplog):
    X, y = rng.random((4000, 30)), rng.random(4000)
    with caplog.at_level(logging.INFO):
        limited = MANDyRegressor(Trigonometric(), 0, memory_limit="62MB", tol=1e-4).fit(X, y)
    assert "does not fit in memory" in caplog.text
    assert "recomputes the rest" in caplog.text
    assert_allclose(limited.predict(X), y, atol=2e-3)


def test_auto_is_exact_while_that_is_cheap_and_logs_it(monkeypatch, caplog):
    monkeypatch.setattr(mandy, "CHEAP_SAMPLES", 100)
    with caplog.at_level(logging.INFO):
        solvers = [MANDyClassifier().fit(*digits(size)).report_.solver for size in (100, 101)]
    assert solvers == ["cholesky", "cg"]
    assert "chose an exact solve" in caplog.text
    assert "chose cg" in caplog.text


@pytest.mark.parametrize("size", [3, 256, 1300])
def test_the_clustered_order_is_a_permutation(rng, size):
    assert sorted(clustered_order(rng.random((size, 4)), min(size, 256))) == list(range(size))
