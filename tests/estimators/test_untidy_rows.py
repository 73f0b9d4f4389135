"""Wild rows, repeated rows, wrong labels, few features and unequal units, under each loss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine, make_classification, make_moons

from ttlearn import ARRClassifier, ARRRegressor, DataWarning, DMRGClassifier, explain
from ttlearn.basis import Centred, Polynomial
from ttlearn.solvers.selection.rows import trial_rows
from ttlearn.solvers.selection.trial import choose_basis

from helpers import digits

X, Y = make_classification(1000, 40, n_informative=6, class_sep=1.5, random_state=1)
MODELS = {
    "hinge": ARRClassifier(rank=3, loss="hinge"),
    "logistic": ARRClassifier(rank=3, loss="logistic"),
    "huber": ARRRegressor(rank=3, sweeps=2, loss="huber"),
    "squared": ARRRegressor(Centred(), 2, 2, init="identity"),
}


def score(model, samples, y):
    return model.fit(samples[::2], y[::2]).score(samples[1::2], y[1::2])


@pytest.mark.parametrize("name", MODELS)
def test_wild_rows_cost_little(name):
    y = Y if name in ("hinge", "logistic") else X[:, 0] + X[:, 1]
    clean = score(MODELS[name], X, y)
    for value, rows in ((30, 1), (-999, 10), (1e30, 1)):
        wild = X.copy()
        wild[: 2 * rows : 2] = value
        assert score(MODELS[name], wild, y) > clean - 0.04 > 0.7


@pytest.mark.parametrize(
    "model",
    [
        ARRClassifier(Centred(0.2), 3, loss="hinge"),
        ARRClassifier(Centred(0.2), 2, 2, init="identity"),
        DMRGClassifier(Centred(0.2), 3),
    ],
    ids=["hinge", "squared", "dmrg"],
)
def test_a_fixed_basis_leaves_a_wild_row_out_and_names_it(model):
    clean = score(model, X, Y)
    wild = X.copy()
    wild[14] = 30
    with pytest.warns(DataWarning, match="1 of 500 rows, starting with row 7"):
        assert score(model, wild, Y) > clean - 0.05 > 0.7


def test_a_basis_that_overflows_on_every_row_gets_a_clear_error():
    with pytest.raises(ValueError, match="Scale the features"):
        ARRClassifier(Polynomial(1), 2, loss="hinge", ridge=1.0).fit(1e40 * X[:99], Y[:99])


def test_word_counts(rng):
    topics = rng.dirichlet(np.full(60, 0.5)) * rng.lognormal(0, 0.7, (2, 60))
    topics /= topics.sum(axis=1, keepdims=True)
    lengths = rng.lognormal(4, 1.3, 1000).astype(int) + 10
    counts = rng.multinomial(lengths, topics[Y])
    model = ARRClassifier(rank=3, loss="hinge")
    assert score(model, counts, Y) > 0.9
    long = lengths[1::2] > 500
    assert model.score(counts[1::2][long], Y[1::2][long]) == 1


def test_pictures_keep_the_plain_basis_when_some_are_inverted():
    images, labels = digits(1000)
    model = ARRClassifier(rank=3, loss="hinge")
    clean = score(model, images, labels % 2)
    assert model.basis_.alpha == Centred().resolve(images[::2]).alpha
    assert model.basis_.degree is None
    inverted = images.copy()
    inverted[:10:2] = 1 - images[:10:2]
    assert score(model, inverted, labels % 2) > clean - 0.02


def test_a_small_trial_does_not_narrow_the_basis_of_many_wide_samples(rng):
    samples = rng.normal(size=(5000, 60)) * np.geomspace(1, 0.1, 60)
    labels = np.eye(2)[1 * (samples[:, :5].sum(axis=1) > 0)]
    for rows, is_narrowed in ((2000, True), (5000, False)):
        counted = trial_rows(samples[:rows], labels[:rows], None)
        chosen, _ = choose_basis(Centred(), samples[:rows], None, counted, are_labels=True)
        assert (chosen.alpha < 0.6 * Centred().resolve(samples).alpha) == is_narrowed


def test_the_values_of_a_wild_row_add_up_to_its_output():
    samples = (X[:200, :6] > 0) * 1.0
    model = ARRClassifier(rank=2, loss="hinge").fit(samples, Y[:200])
    wild = samples[:2] + 99 * np.eye(6)[0]
    found = explain(model, wild, samples[:4])
    expected = model.class_scores(wild) - model.class_scores(samples[:4]).mean(axis=0)
    assert_allclose(found.values.sum(axis=1), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["hinge", "logistic", "huber"])
def test_repeated_rows_get_the_ridge_of_the_rows_themselves(name, rng):
    noisy = Y[:200] ^ (rng.random(200) < 0.2)
    model = MODELS[name]
    expected = model.fit(X[:200], noisy).trial_ridge_
    repeats = np.repeat(X[:200], 4, axis=0)
    for jitter in (0, 0.02):
        model.fit(repeats + jitter * rng.normal(size=repeats.shape), np.repeat(noisy, 4))
        # Exact copies weigh four times as much, and so does their ridge.
        ratio = model.trial_ridge_ / expected
        assert 0.3 < ratio < 3.3 if jitter else ratio == pytest.approx(4)  # a step of the grid


def test_wrong_labels_of_many_classes_raise_the_ridge_far(rng):
    images, labels = digits(1200)
    wrong = np.where(rng.random(1200) < 0.05, (labels + rng.integers(1, 10, 1200)) % 10, labels)
    model = ARRClassifier(rank=1, sweeps=1, loss="hinge")
    assert model.fit(images, labels).ridge_ < 1
    assert model.fit(images, wrong).ridge_ > 20


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_few_features_get_a_richer_basis_and_unequal_units_their_own_alphas(loss):
    model = ARRClassifier(loss=loss)
    assert score(model, *make_moons(1000, noise=0.1, random_state=3)) > 0.98
    assert len(model.basis_.names(["x", "y"])[0]) == model.basis_.degree + 1 > 2
    assert score(model, *load_wine(return_X_y=True)) > 0.93


@pytest.mark.parametrize("name", ["hinge", "logistic", "huber"])
@pytest.mark.parametrize("rows", [1, 2, 50])
def test_one_row_and_rows_that_are_all_alike(name, rows):
    model = MODELS[name].fit(np.ones((rows, 3)), np.arange(rows) // 49)
    assert_allclose(model.predict([[1, 1, 1]]), 0, atol=0.05)
