"""ARR under the built-in losses and under a user's own."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss

from ttlearn import ARRClassifier, ARRRegressor, PoorFitWarning, load, save
from ttlearn.basis import FunctionMajor, Identity, Polynomial
from ttlearn.losses import Huber, Logistic, Loss, Squared, SquaredHinge
from ttlearn.solvers.loss_probes import check_loss, flat_margin

from helpers import digits

X, LABELS = digits(900)
LINEAR = FunctionMajor([Identity()])


class LogCosh(Loss):
    def value(self, f, y):
        return np.logaddexp(f - y, y - f) - np.log(2)

    def gradient(self, f, y):
        return np.tanh(f - y)

    def curvature(self, f, y):
        return 1 - np.tanh(f - y) ** 2


class Poisson(Loss):
    def value(self, f, y):
        return np.exp(f) - y * f

    def gradient(self, f, y):
        return np.exp(f) - y

    def curvature(self, f, y):
        return np.exp(f)


class Quantile(Loss):
    def value(self, f, y):
        return np.maximum(0.9 * (y - f), 0.1 * (f - y))

    def gradient(self, f, y):
        f -= y  # a method may overwrite what it is given
        return np.where(f > 0, 0.1, -0.9)

    def curvature(self, f, y):
        return 0.0


class OwnHinge(SquaredHinge):
    pass


class Shifted(Squared):
    def value(self, f, y):
        return (f - y - 5) ** 2

    def gradient(self, f, y):
        return 2 * (f - y - 5)


def changed(**methods):
    return type("Mine", (LogCosh,), methods)()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("loss", [Squared(), Huber(), LogCosh(), Quantile()], ids=repr)
def test_sound_losses_pass_their_check_in_any_units(rng, loss, scale):
    check_loss(loss.resolve(scale), scale * (100 + rng.normal(size=50)))
    with pytest.raises(ValueError, match="gradient is wrong"):
        check_loss(changed(gradient=lambda self, f, y: f - y), scale * rng.normal(size=50))


@pytest.mark.parametrize("kind", [ARRClassifier, ARRRegressor])
@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (changed(gradient=lambda self, f, y: np.tanh(y - f)), "Mine.gradient is wrong"),
        (changed(gradient=lambda self, f, y: 2 * np.tanh(f - y)), "Mine.gradient is wrong"),
        (changed(curvature=lambda self, f, y: np.tanh(f - y) ** 2), "Mine.curvature is wrong"),
        (changed(curvature=lambda self, f, y: np.nan * f), "Mine.curvature is wrong"),
        (changed(value=lambda self, f, y: np.mean(f - y)), "one number for each output"),
        (changed(value=lambda self, f, y: np.log(f)), "Mine.value is not finite"),
        (changed(curvature=Loss.curvature), "no method curvature"),
        (LogCosh, r"Write LogCosh\(\)"),
        (np.tanh, "subclass of ttlearn.losses.Loss"),
    ],
)
def test_a_faulty_loss_is_named(kind, loss, message):
    with pytest.raises(ValueError, match=message):
        kind(loss=loss).fit(X[:30], LABELS[:30])


def test_the_regressor_refuses_a_loss_for_labels():
    with pytest.raises(ValueError, match="is for classification"):
        ARRRegressor(loss="logistic").fit(X[:30], LABELS[:30])


def test_the_margin_is_read_from_the_loss():
    assert flat_margin(OwnHinge()) == 1
    assert flat_margin(Logistic()) == pytest.approx(5.3)
    assert flat_margin(LogCosh()) is None


def test_a_single_core_is_logistic_regression(rng):
    samples = rng.normal(size=(300, 4))
    y = samples @ [1, -1, 0, 0.5] + rng.logistic(size=300) > 0
    weights = 0.5 + rng.random(300)
    model = ARRClassifier(LINEAR, sweeps=30, loss="logistic", ridge=2.0).fit(samples, y, weights)
    peer = LogisticRegression(C=1 / 4, fit_intercept=False, tol=1e-10)
    padded = np.column_stack([np.ones(300), samples])
    expected = peer.fit(padded, y, weights).predict_proba(padded)
    assert_allclose(model.predict_proba(samples), expected, atol=1e-5)


def test_a_single_core_is_poisson_regression_and_sees_the_true_targets(rng):
    samples = rng.normal(size=(400, 3))
    y = rng.poisson(np.exp(3 + samples @ [0.5, -0.3, 0]))
    model = ARRRegressor(LINEAR, sweeps=30, loss=Poisson(), ridge=1e-6).fit(samples, y)
    peer = PoissonRegressor(alpha=0, tol=1e-10).fit(samples, y)
    assert_allclose(np.exp(model.predict(samples)), peer.predict(samples), rtol=1e-4)


def test_a_fit_is_judged_by_its_own_loss(rng):
    samples = rng.random((200, 2))
    model = ARRRegressor(rank=2, loss=Poisson())
    with warnings.catch_warnings(action="error", category=PoorFitWarning):
        model.fit(samples, rng.poisson(np.exp(3 + samples[:, 0])))
    with pytest.warns(PoorFitWarning, match="its mean loss is higher") as caught:
        model.set_params(basis=Polynomial(8), ridge=1e-9).fit(samples, rng.poisson(9, 200))
    assert caught[0].filename == __file__


def test_a_loss_without_curvature_finds_its_quantile(rng):
    samples = rng.random((1000, 2))
    y = 3 * samples[:, 0] + rng.normal(size=1000)
    found = ARRRegressor(rank=2, loss=Quantile()).fit(samples, y).predict(samples)
    assert np.mean(y < found) == pytest.approx(0.9, abs=0.02)
    assert np.corrcoef(found, samples[:, 0])[0, 1] > 0.9


def test_a_subclass_of_a_built_in_loss_is_obeyed(rng):
    samples, y = rng.normal(size=(100, 3)), rng.normal(size=100)
    model = ARRRegressor(LINEAR, sweeps=2, loss=Shifted(), ridge=3.0, fit_intercept=False)
    padded = np.column_stack([np.ones(100), samples])
    expected = Ridge(3.0, fit_intercept=False).fit(padded, y + 5).predict(padded)
    assert_allclose(model.fit(samples, y).predict(samples), expected, atol=1e-6)


def test_the_squared_loss_by_its_class_is_the_papers():
    by_name, by_class = (
        ARRClassifier(rank=2, sweeps=1, loss=loss).fit(X[:99], LABELS[:99]).class_scores(X[:5])
        for loss in ("squared", Squared())
    )
    assert_array_equal(by_name, by_class)


def test_a_users_losses_learn_digits_like_the_built_in_hinge():
    built_in, own, log_cosh = (
        ARRClassifier(rank=4, loss=loss).fit(X[::2], LABELS[::2]).score(X[1::2], LABELS[1::2])
        for loss in ("hinge", OwnHinge(), LogCosh())
    )
    assert own == pytest.approx(built_in, abs=0.01)
    assert log_cosh > 0.93


def test_probabilities_come_with_the_logistic_loss_alone_and_are_saved():
    assert not hasattr(ARRClassifier(loss="hinge"), "predict_proba")
    model = ARRClassifier(rank=4, loss=Logistic()).fit(X[::2], LABELS[::2])
    save(model, "model.npz")
    found = load("model.npz").predict_proba(X[1::2])
    assert_allclose(found.sum(axis=1), 1)
    assert_array_equal(found.argmax(axis=1), model.predict(X[1::2]))
    assert log_loss(LABELS[1::2], found) < 0.2
    assert found.min() > 3e-4


def test_huber_shrugs_off_wild_targets_in_each_outputs_own_units(rng):
    samples, y = make_friedman1(2000, 5, noise=0.5, random_state=0)
    wild = np.where(rng.random(2000) < 0.04, 10.0 ** rng.integers(2, 12, 2000), y)
    targets = np.column_stack([y, wild, 1e6 + 1e-3 * wild])
    model = ARRRegressor(rank=4, loss="huber").fit(samples[:1000], targets[:1000])
    found = (model.predict(samples[1000:]) - [0, 0, 1e6]) * [1, 1, 1e3]
    clean, *others = 1 - np.mean((found - y[1000:, None]) ** 2, axis=0) / y.var()
    assert clean > 0.96
    assert min(others) > clean - 0.02


def test_an_edited_loss_does_not_resume_the_old_ones_checkpoint():
    def interrupt(step, model):
        raise KeyboardInterrupt

    def fit(loss, **more):
        model = ARRClassifier(rank=2, sweeps=2, loss=loss, ridge=1.0, checkpoint_dir="waiting")
        return model.fit(X[:60], LABELS[:60] % 2, **more).class_scores(X[:5])

    edited = changed(value=Huber(1).value, gradient=Huber(1).gradient, curvature=Huber(1).curvature)
    expected = fit(edited)
    with pytest.raises(KeyboardInterrupt):
        fit(changed(), monitor=interrupt)
    assert_array_equal(fit(edited), expected)


def sweeps_and_scores(**settings):
    model = ARRClassifier(rank=3, ridge=1.0, **settings).fit(X[:200, 20:24], LABELS[:200] % 2)
    return len(model.losses_[0]), model.decision_function(X[:5, 20:24]).tolist()


def test_sweeps_and_init_are_taken_as_they_stand():
    automatic = sweeps_and_scores(loss="hinge")
    assert automatic[0] < 5
    assert sweeps_and_scores(loss="hinge", sweeps=5)[0] == 5
    assert sweeps_and_scores(loss="squared_hinge") == automatic
    assert sweeps_and_scores(loss="hinge", init="ones") != automatic


def test_the_papers_defaults_stay():
    default, explicit = (
        ARRClassifier(rank=2, **settings).fit(X[:50], LABELS[:50] % 2).class_scores(X[:5])
        for settings in ({"loss": "squared"}, {"sweeps": 5, "init": "ones"})
    )
    assert_array_equal(default, explicit)
