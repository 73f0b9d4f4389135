"""ARR under the squared hinge loss."""

import logging

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.svm import LinearSVC

from ttlearn import ARRClassifier, explain, load, save
from ttlearn.basis import Centred, FunctionMajor, Identity
from ttlearn.images import augmented
from ttlearn.solvers.sweeps import arr, arr_outputs, newton

from helpers import digits

X, LABELS = digits(1797)
ORDER = np.random.default_rng(0).permutation(1797)
TRAIN, TEST = ORDER[:1200], ORDER[1200:]


def hinged(**settings):
    return ARRClassifier(**{"loss": "hinge", "rank": 5, **settings})


def test_a_single_core_is_a_linear_svm(rng):
    samples = rng.normal(size=(300, 4))
    y = samples @ [1, -2, 0, 1] + rng.normal(size=300) > 0.5
    weights = 0.5 + rng.random(300)
    basis = FunctionMajor([Identity()])
    model = hinged(basis=basis, ridge=2.0, sweeps=10).fit(samples, y, weights)
    peer = LinearSVC(C=1 / (2 * 2.0), tol=1e-10, max_iter=10**5).fit(samples, y, weights)
    assert_allclose(model.class_scores(samples)[:, 1], peer.decision_function(samples), atol=1e-4)


def test_the_defaults_beat_the_papers_and_suit_inverted_pictures():
    model = hinged().fit(X[TRAIN], LABELS[TRAIN])
    score = model.score(X[TEST], LABELS[TEST])
    paper = (
        ARRClassifier(rank=5, loss="squared")
        .fit(X[TRAIN], LABELS[TRAIN])
        .score(X[TEST], LABELS[TEST])
    )
    assert isinstance(model.basis_, Centred) and score > max(0.975, paper)
    inverted = hinged().fit(255 - 255 * X[TRAIN], LABELS[TRAIN])
    assert inverted.score(255 - 255 * X[TEST], LABELS[TEST]) == pytest.approx(score, abs=0.01)


def test_wrong_labels_raise_the_ridge_and_cost_little(rng):
    wrong = np.where(rng.random(1200) < 0.05, rng.integers(0, 10, 1200), LABELS[TRAIN])
    model = hinged().fit(X[TRAIN], wrong)
    assert model.ridge_ > hinged(sweeps=1).fit(X[TRAIN], LABELS[TRAIN]).ridge_
    assert model.score(X[TEST], LABELS[TEST]) > 0.95


def test_a_rare_class_and_working_sets(monkeypatch):
    monkeypatch.setattr(newton, "FIRST_SAMPLES", 300)
    rows = np.concatenate([TRAIN[LABELS[TRAIN] != 0], TRAIN[LABELS[TRAIN] == 0][:10]])
    model = hinged().fit(X[rows], LABELS[rows] == 0)
    found = model.predict(X[TEST])
    assert found[LABELS[TEST] == 0].mean() > 0.6 and found[LABELS[TEST] != 0].mean() < 0.01


def test_a_weight_of_two_is_the_sample_given_twice():
    twice = np.append(np.arange(200), np.arange(50))
    settings = {"ridge": 1.0, "rank": 3, "sweeps": 1}
    weighted = hinged(**settings).fit(X[:200], LABELS[:200] % 3, np.bincount(twice))
    repeated = hinged(**settings).fit(X[twice], LABELS[twice] % 3)
    assert_allclose(weighted.class_scores(X[TEST]), repeated.class_scores(X[TEST]), atol=1e-4)


def test_a_stream_of_copies_is_fitted_as_its_samples_are():
    stream = augmented(X[:150], 3, rotation=15)
    model = hinged(rank=3, sweeps=2, ridge=1.0).fit(stream, LABELS[:150])
    assert model.score(stream[150:], np.tile(LABELS[:150], 2)) > 0.995
    plain = hinged(rank=3, sweeps=2, ridge=1.0).fit(X[:150], LABELS[:150])
    assert plain.score(stream[150:], np.tile(LABELS[:150], 2)) < 0.99


def test_saving_explaining_validation_and_other_processes():
    model = hinged(rank=3, n_jobs=2, validation_fraction=0.2).fit(X[:300], LABELS[:300] % 3)
    expected = model.class_scores(X[-4:])
    assert all(model.validation_losses_)
    save(model, "model.npz")
    assert_allclose(explain(load("model.npz"), X[-4:], X[:3]).outputs, expected, atol=1e-9)
    with joblib.parallel_config(backend="loky"):
        assert_allclose(model.fit(X[:300], LABELS[:300] % 3).class_scores(X[-4:]), expected, 1e-6)


def test_an_interrupted_fit_resumes(monkeypatch, caplog):
    model = hinged(rank=2, sweeps=1, n_jobs=1, checkpoint_dir="waiting")
    expected = model.fit(X[:100], LABELS[:100]).class_scores(X[:9])
    calls = []

    def interrupted_once(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return arr.fit_output(*arguments)

    monkeypatch.setattr(arr_outputs, "fit_output", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:100], LABELS[:100])
    with caplog.at_level(logging.INFO):
        assert_allclose(model.fit(X[:100], LABELS[:100]).class_scores(X[:9]), expected)
    assert "4 of 10 classes" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "log"}, "loss must be"),
        ({"ridge": 0}, "above 0"),
        ({"rank": "auto"}, "a number for its rank"),
        ({"loss": "squared", "ridge": 1}, "ridge is for loss='hinge'"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        hinged(**settings).fit(X[:50], LABELS[:50])


def test_a_few_pictures_stop_sweeping_once_the_gains_are_small(monkeypatch):
    X, y = digits(300)
    sweeps = []
    for narrow in (33, X.shape[1]):
        monkeypatch.setattr("ttlearn.estimators.arr.MOST_NARROW_FEATURES", narrow)
        model = ARRClassifier(loss="hinge", random_state=0).fit(X, y)
        sweeps.append(sum(map(len, model.losses_)))
    assert sweeps[0] < 0.7 * sweeps[1]
