import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from ttlearn import AutoClassifier, AutoRegressor, load, save
from ttlearn.auto import table_preprocessor
from ttlearn.auto.calibration import LogLoss
from ttlearn.auto.mixture import SquaredLoss, choose_shares
from ttlearn.auto.preprocessor import Member
from ttlearn.basis import GaussianKernel
from ttlearn.solvers.kernel.choice import choose_solver
from ttlearn.solvers.steps.model import StepProducts


def test_the_shares_follow_the_members_errors_and_costs(rng):
    true = rng.normal(size=(20_000, 1))
    outputs = [true + spread * rng.normal(size=true.shape) for spread in (1, 2, 30)]
    loss = SquaredLoss(true, np.ones(len(true)))
    assert_allclose(choose_shares(outputs, loss, len(true), [0, 0, 0]), [0.8, 0.2, 0], atol=0.02)
    assert choose_shares(outputs, loss, len(true), [0, 0.3, 0]).tolist() == [1, 0, 0]
    assert_allclose(choose_shares(outputs[:2], loss, 0.1, [0, 0]), 0.5, atol=0.03)


def test_the_gradients_of_the_log_loss(rng):
    loss = LogLoss(rng.integers(0, 3, 8), 3, rng.random(8), 8)
    point = np.concatenate([rng.normal(size=24), rng.random(5)])
    _, *gradients = loss(point[:24].reshape(8, 3), point[24:])
    slow = optimize.approx_fprime(point, lambda p: loss(p[:24].reshape(8, 3), p[24:])[0], 1e-7)
    assert_allclose(np.concatenate([own.ravel() for own in gradients]), slow, atol=1e-5)


def test_the_member_that_suits_the_data_gets_the_share(rng):
    X = rng.random((1500, 3))
    smooth = AutoRegressor().fit(X[:500], np.sin(4 * X[:500, 0]) * X[:500, 1])
    assert [type(model.basis_) for model in smooth.models_] == [GaussianKernel]
    y = (X[:, 0] > 0.3) & (X[:, 1] > 0.6) | (X[:, 2] > 0.9)
    save(AutoClassifier().fit(X[:500], y[:500]), "model.npz")
    stepped = load("model.npz")
    assert isinstance(stepped.models_[0], StepProducts) and stepped.shares_[0] > 0.05
    assert stepped.score(X[500:], y[500:]) > 0.985


def test_the_prediction_is_the_mixture_of_the_members(rng):
    X = rng.random((2500, 3))
    y = np.sin(6 * X[:, 0] * X[:, 1]) + (X[:, 2] > 0.5) / 2 + 0.1 * rng.normal(size=2500)
    model = AutoRegressor().fit(X[:500], y[:500])
    mixed = model.score(X[500:], y[500:])
    assert len(model.shares_) > 1 and model.shares_.sum() == pytest.approx(1)
    for shares in np.eye(len(model.shares_)):
        model.shares_ = shares
        assert model.score(X[500:], y[500:]) < mixed


def test_a_member_without_a_share_is_not_fitted(rng, monkeypatch):
    def refuse():
        raise AssertionError("It was fitted.")

    def useless(features, categorical, task):
        return Member(rng.normal(0, 9, task.rows.Y.shape), refuse), np.ones(2)

    monkeypatch.setattr(table_preprocessor, "step_member", useless)
    X = rng.random((300, 2))
    assert AutoRegressor().fit(X, X[:, 0] * X[:, 1]).shares_.min() > 0


@pytest.mark.parametrize(
    ("rows", "budget", "exact_rows", "solver"),
    [
        (1500, 10**10, 0, "cholesky"),
        (13_900, 10**10, 0, "cg"),
        (11_000, 10**10, 12_000, "cholesky"),
        (40_000, 10**11, 0, "nystrom"),
        (13_900, 10**8, 0, "nystrom"),
    ],
)
def test_the_solver_goes_by_cost_and_memory(rows, budget, exact_rows, solver):
    assert choose_solver(rows, 10, budget, exact_rows, True, 30_000).solver == solver
