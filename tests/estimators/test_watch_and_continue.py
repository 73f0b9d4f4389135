"""Monitors, warm starts and compression."""

import logging

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from ttlearn import (
    ARRClassifier,
    ARRRegressor,
    DMRGClassifier,
    MANDyClassifier,
    compress,
    load,
    save,
)
from ttlearn.basis import Polynomial, Trigonometric
from ttlearn.images import Scale, augmented
from ttlearn.runtime.splits import held_out_rows
from ttlearn.solvers.sweeps import dmrg, newton
from ttlearn.solvers.sweeps.truncation import truncate
from ttlearn.tensor.labelled import split_labels

from helpers import digits

IMAGES, LABELS = digits(1200)
X, Y = IMAGES[:300, 18:38], LABELS[:300] % 3
MODELS = {
    "squared": ARRClassifier(rank=3, loss="squared"),
    "float32": ARRClassifier(rank=3, loss="squared", precision="float32"),
    "hinge": ARRClassifier(rank=3, loss="hinge"),
    "logistic": ARRClassifier(rank=3, loss="logistic"),
    "ridge": ARRRegressor(rank=3),
    "regressor": ARRRegressor(rank=3, loss="squared", fit_intercept=True),
    "huber": ARRRegressor(rank=3, loss="huber"),
    "dmrg": DMRGClassifier(Trigonometric(), rank=4),
}


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param])


@pytest.fixture(autouse=True)
def small_working_sets(monkeypatch):
    """So that the random draws matter, as they do with many samples."""
    monkeypatch.setattr(newton, "FIRST_SAMPLES", 100)


def outputs(model, samples=X[:20]):
    return getattr(model, "class_scores", model.predict)(samples)


def test_two_warm_fits_are_one_long_one_and_a_monitor_sees_each_sweep(model):
    seen = {}
    long = clone(model).set_params(sweeps=4).fit(X, Y, monitor=seen.__setitem__)
    assert list(seen) == [1, 2, 3, 4]
    model.set_params(sweeps=2, warm_start=True).fit(X, Y)
    assert_array_equal(outputs(seen[2]), outputs(model))
    assert not np.array_equal(outputs(seen[2]), outputs(long))
    save(model, "model.npz")
    assert_array_equal(outputs(model.fit(X, Y)), outputs(long))
    assert model.losses_ == long.losses_
    assert_allclose(outputs(load("model.npz").fit(X, Y)), outputs(long), atol=1e-2)


def test_a_monitor_stops_the_fit_by_true_alone(model):
    answers = {1: 0.97, 2: np.True_}
    model.set_params(sweeps=9).fit(X, Y, monitor=lambda step, _: answers[step])
    assert {len(losses) for losses in model.losses_} == {2}
    with pytest.raises(ValueError, match="monitor must be a function"):
        model.fit(X, Y, monitor=True)


def test_init_takes_a_models_trains(model):
    first = model.set_params(sweeps=3).fit(X, Y)
    second = clone(model).set_params(sweeps=1, init=first.trains_).fit(X, Y)
    cold = outputs(clone(model).set_params(sweeps=1).fit(X, Y))
    warm = outputs(first.set_params(sweeps=1, warm_start=True).fit(X, Y))
    assert np.abs(outputs(second) - warm).max() < np.abs(cold - warm).max() / 4
    with pytest.raises(ValueError, match="trains to start from"):
        second.set_params(init=first.trains_ * 2).fit(X, Y)


@pytest.mark.parametrize("name", ["squared", "hinge", "dmrg"])
def test_validation_keeps_the_best_sweep_across_warm_fits(name, rng):
    noise = rng.integers(0, 2, 300)
    model = clone(MODELS[name]).set_params(validation_fraction=0.3, patience=1, sweeps=20)
    if name == "hinge":
        model.set_params(ridge=0.3)  # the automatic one leaves noise nothing to overfit
    model.set_params(warm_start=True).fit(X, noise).fit(X, noise)
    held = np.random.RandomState(0)
    if name == "hinge":
        held.randint(2**31 - 1)  # the seed of its draws comes first
    held = held_out_rows(X, noise, 0.3, held)
    found = model.class_scores(X[held])[:, -1 if name == "dmrg" else 1]
    if name == "hinge":
        errors = np.maximum(0, 1 - (2 * noise[held] - 1) * found)
    elif name == "dmrg":
        errors = model.class_scores(X[held]) - np.eye(2)[noise[held]]
    else:
        errors = found - noise[held]
    assert len(model.validation_losses_[-1]) < 40
    assert np.mean(errors**2) == pytest.approx(min(model.validation_losses_[-1]))


@pytest.mark.parametrize("name", ["squared", "hinge", "dmrg"])
def test_new_rows_keep_the_basis_and_the_classes_and_a_refusal_loses_nothing(name):
    model = clone(MODELS[name]).set_params(sweeps=1, warm_start=True).fit(X[:200], Y[:200] + 10)
    basis = model.basis_
    before = outputs(model)
    for samples, labels, message in ((X, Y, "are new"), (X[:, :5], Y + 10, "20 features")):
        with pytest.raises(ValueError, match=message):
            model.fit(samples, labels)
    with pytest.raises(ValueError, match="Keep the basis"):
        model.set_params(basis=Trigonometric(0.123)).fit(X, Y + 10)
    assert_array_equal(outputs(model), before)
    model.set_params(basis=None).fit(X[Y > 0], Y[Y > 0] + 10)
    assert model.basis_ is basis and model.classes_.tolist() == [10, 11, 12]
    assert model.score(X[Y > 0], Y[Y > 0] + 10) > 0.85


@pytest.mark.parametrize("loss", ["squared", "hinge"])
def test_the_rank_may_rise_between_warm_fits(loss):
    model = ARRClassifier(rank=1, sweeps=3, loss=loss, warm_start=True).fit(X, Y % 2)
    model.set_params(rank=4).fit(X, Y % 2)
    assert max(model.trains_[0].ranks) == 4
    assert model.losses_[0][-1] < 0.7 * model.losses_[0][2]
    with pytest.raises(ValueError, match="compress"):
        model.set_params(rank=2).fit(X, Y % 2)


def test_automatic_ranks_are_watched_and_continued(rng):
    samples = rng.uniform(-1, 1, (400, 5))
    targets = np.column_stack([samples[:, 0] * samples[:, 4] + samples[:, 2] ** 2, samples[:, 1]])
    model = ARRRegressor(Polynomial(2), "auto", warm_start=True)
    expected = clone(model).fit(samples, targets).predict(samples)
    scores = []
    watched = clone(model).fit(
        samples, targets, monitor=lambda _, seen: scores.append(seen.score(samples, targets))
    )
    assert len(scores) > 1 and scores[-1] == pytest.approx(1)
    assert_array_equal(watched.predict(samples), expected)
    model.fit(samples, targets, monitor=lambda *_: True)
    assert len(model.losses_[0]) == 2
    assert_allclose(model.fit(samples, targets).predict(samples), targets, atol=1e-9)
    assert len(watched.fit(samples, targets).losses_[0]) < 2 * len(model.losses_[0])


def test_a_watched_fit_resumes_from_its_last_sweep(caplog):
    def interrupt(step, _):
        if step == 2:
            raise KeyboardInterrupt

    model = ARRClassifier(rank=3, sweeps=3, checkpoint_dir="waiting")
    expected = outputs(model.fit(X, Y))
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y, monitor=interrupt)
    with caplog.at_level(logging.INFO):
        assert_array_equal(outputs(model.fit(X, Y)), expected)
    assert "after 6 sweeps" in caplog.text


def test_a_stream_is_watched_and_continued_in_other_processes_too(monkeypatch):
    monkeypatch.setattr(newton, "FIRST_SAMPLES", 10_000)  # as it is in those processes
    stream = augmented(IMAGES[:60], 2, rotation=10)
    model = ARRClassifier(rank=2, sweeps=2, loss="logistic", n_jobs=2)
    expected = outputs(clone(model).fit(stream, Y[:60]), IMAGES[:9])
    steps = []
    model.set_params(sweeps=1, warm_start=True).fit(stream, Y[:60])
    with joblib.parallel_config(backend="loky"):
        model.fit(stream, Y[:60], monitor=lambda step, _: steps.append(step))
    assert steps == [1]
    assert_allclose(outputs(model, IMAGES[:9]), expected, atol=1e-6)


def test_dmrgs_last_loss_is_that_of_its_trains(rng):
    vectors = list(rng.random((3, 50, 2)))
    targets = rng.random((50, 2))
    fit = dmrg.fit_labelled_train(vectors, targets, dmrg.Settings(4, 2, 5, "cg", 0, 1e-4))
    trains = split_labels(fit.train, 2, 3)
    found = np.column_stack([train.evaluate(mode.T for mode in vectors) for train in trains])
    assert np.mean((found - targets) ** 2) == pytest.approx(fit.losses[-1])
    assert fit.losses[-1] <= fit.losses[0] < np.mean(targets**2)


@pytest.mark.parametrize(
    "large",
    [
        ARRClassifier(rank=6, sweeps=2, loss="squared"),
        ARRClassifier(rank=6, loss="hinge"),
        DMRGClassifier(rank=12),
    ],
    ids=["squared", "hinge", "dmrg"],
)
def test_compression_with_samples_beats_rounding(large):
    samples, labels, new = IMAGES[::2], LABELS[::2] % 4, IMAGES[1::2]
    expected = large.fit(samples, labels).class_scores(new)
    rank = large.rank // 2
    rounded, imitating, swept = (
        compress(large, rank, *data) for data in ((), (samples,), (samples, labels))
    )
    assert_array_equal(large.class_scores(new), expected)
    for small in (rounded, imitating, swept):
        assert small.rank == rank == max(max(train.ranks) for train in small.trains_)
        assert not small.warm_start
    far, near = (
        np.mean((m.class_scores(samples) - large.class_scores(samples)) ** 2)
        for m in (rounded, imitating)
    )
    assert near < far / 2
    # Rounding errors alone move the loss of accuracy: up to 0.05 for DMRG, and from -0.05 to 0.06
    # for the paper's sweeps.
    allowed = 0.06 if isinstance(large, DMRGClassifier) else 0.04 if large.loss == "hinge" else 0.08
    assert swept.score(new, LABELS[1::2] % 4) > large.score(new, LABELS[1::2] % 4) - allowed
    assert not any(imitating.losses_)
    assert_allclose(compress(large, 99, samples).class_scores(new), expected, atol=1e-12)


def test_truncation_drops_what_the_samples_do_not_use(rng):
    """The large term is in a feature that is 0 in the new samples, and rounding would keep it."""
    samples = rng.uniform(-1, 1, (300, 4))
    target = 9 * samples[:, 0] * samples[:, 3] + samples[:, 1] * samples[:, 2]
    model = ARRRegressor(Polynomial(1), 2, 5, 1e-9, "data").fit(samples, target)
    new = samples * [0, 1, 1, 1]
    expected = new[:, 1] * new[:, 2]
    assert_allclose(compress(model, 1, new).predict(new), expected, atol=1e-3)
    vectors = list(model.basis_.local_vectors(new))
    assert_allclose(truncate(model.trains_[0], vectors, 1).evaluate(vectors), expected, atol=1e-2)
    assert_allclose(compress(model, 1).predict(new), 0, atol=1e-5)
    assert_allclose(compress(model, 1, new[:1]).predict(new[:1]), expected[:1], atol=1e-3)


def test_a_pipeline_is_compressed_and_other_models_are_refused():
    pipeline = make_pipeline(Scale(), ARRClassifier(rank=4, loss="hinge")).fit(255 * X, Y)
    save(compress(pipeline, 2, 255 * X, Y), "small.npz")
    assert load("small.npz").score(255 * X, Y) > 0.85
    with pytest.raises(ValueError, match="ARR or DMRG"):
        compress(MANDyClassifier().fit(X, Y), 2)
    with pytest.raises(ValueError, match="needs its samples"):
        compress(pipeline, 2, y=Y)
