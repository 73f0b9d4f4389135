"""Estimators with no arguments, on data that is unlike clean pixels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_wine
from sklearn.metrics import log_loss

from ttlearn import (
    ARRClassifier,
    ARRRegressor,
    DMRGClassifier,
    MANDyClassifier,
    MANDyRegressor,
    TTNClassifier,
    TTNRegressor,
    compress,
    load,
    save,
)
from ttlearn.basis import Polynomial, Trigonometric
from ttlearn.estimators import mandy

from helpers import digits

WINE, KINDS = load_wine(return_X_y=True)
CLASSIFIERS = MANDyClassifier(), ARRClassifier(), DMRGClassifier(), TTNClassifier(random_state=0)
REGRESSORS = MANDyRegressor(), ARRRegressor(), TTNRegressor(random_state=0)


@pytest.mark.parametrize("model", REGRESSORS, ids=repr)
def test_a_noisy_table_with_an_offset(model):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    assert clone(model).fit(X[:300], y[:300] + 1e4).score(X[300:], y[300:] + 1e4) > 0.42


@pytest.mark.parametrize("model", CLASSIFIERS, ids=repr)
def test_neither_units_nor_a_wild_cell_matter(model):
    X = WINE * 10.0 ** np.arange(-6, 7)
    X[0, 3] *= 1e6
    assert clone(model).fit(X[::2], KINDS[::2]).score(X[1::2], KINDS[1::2]) > 0.91


@pytest.mark.parametrize("model", CLASSIFIERS[:3], ids=repr)
def test_one_wild_pixel(model):
    X, y = digits(600)
    X[0, 20] = 9999
    assert clone(model).fit(X[::2], y[::2] % 3).score(X[1::2], y[1::2] % 3) > 0.9


@pytest.mark.parametrize("model", REGRESSORS[:2], ids=repr)
def test_the_choice_heeds_weights(model, rng):
    X = rng.random((900, 3))
    y = np.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2]
    y[:400] = rng.normal(0, 5, 400)
    weights = np.where(np.arange(700) < 400, 1e-9, 1e-3)
    assert clone(model).fit(X[:700], y[:700], weights).score(X[700:], y[700:]) > 0.98


def test_exact_data_gets_no_ridge_and_given_settings_get_no_trial(rng, monkeypatch):
    X = rng.random((100, 3))
    assert MANDyRegressor(Polynomial(2)).fit(X, X[:, 0] * X[:, 1] ** 2).ridge_ == 0
    monkeypatch.setattr(mandy, "trial_rows", None)
    assert MANDyRegressor(Trigonometric(), 0.1).fit(X, X[:, 0]).ridge_ == 0.1


def test_a_tree_is_brief_on_a_small_noisy_table(rng):
    X = rng.normal(size=(2000, 10))
    y = X[:, 0] + 0.5 * X[:, 1] + 1.5 * rng.normal(size=len(X))
    assert TTNRegressor(random_state=0).fit(X[:100], y[:100]).score(X[100:], y[100:]) > 0.1
    model = TTNClassifier(random_state=0).fit(X[:100], y[:100] > 0)
    assert log_loss(y[100:] > 0, model.predict_proba(X[100:])) < np.log(2)


def test_a_tree_tells_apart_the_values_of_a_long_tail(rng):
    x = np.where(rng.random(1000) < 0.8, rng.random(1000), rng.uniform(100, 200, 1000))
    model = TTNRegressor(random_state=0).fit(x[:, None], x)
    assert_allclose(model.predict([[110], [190]]), [110, 190], atol=8)


def test_labels_do_not_make_a_compression_worse():
    X, y = digits(900)
    model = DMRGClassifier().fit(X[::2], y[::2])
    without, labelled = (compress(model, 3, X[::2], labels) for labels in (None, y[::2]))
    assert labelled.score(X[1::2], y[1::2]) > without.score(X[1::2], y[1::2]) - 0.03
    assert_allclose(compress(model, 20, X[:9], y[:9]).class_scores(X), model.class_scores(X))


@pytest.mark.parametrize("model", [MANDyClassifier(), TTNClassifier(epochs=1)], ids=repr)
def test_pictures_in_other_units_are_refused_with_the_factor(model):
    X, y = digits()
    save(model.fit(255 * X, y), "model.npz")
    with pytest.raises(ValueError, match="Multiply them by about 255"):
        load("model.npz").predict(X)


def test_limits_are_refused_before_any_work():
    with pytest.raises(MemoryError, match="The tree"):
        TTNClassifier(memory_limit="100MB").fit(np.eye(4, 10**5), [0, 1, 0, 1])
    with pytest.raises(ValueError, match="25,000"):
        MANDyClassifier().fit(np.zeros((60_000, 1)), np.arange(60_000) // 2)
