"""Convolutional tensor networks as users call them. What they share with trees is tested there."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ttlearn
from ttlearn import AutoClassifier, ConvTNClassifier, ConvTNRegressor, MANDyClassifier, losses
from ttlearn.auto import base, picture_network, picture_preprocessor, picture_search
from ttlearn.images import augmented
from ttlearn.solvers.descent.conv_recipe import automatic_ranks

from helpers import digits

PIXELS, LABELS = digits(1500)
X, y = PIXELS[::2], LABELS[::2]
TEST = PIXELS[1::2], LABELS[1::2]


def classifier(**settings):
    return ConvTNClassifier(**{"random_state": 0, "epochs": 6} | settings)


@pytest.fixture(scope="module")
def model():
    return ConvTNClassifier(random_state=0).fit(X, y)


def test_it_needs_no_settings_and_is_its_formula(model):
    assert model.score(*TEST) > 0.97
    entries = np.vstack([mode[1:] for mode in model.basis_.local_vectors(X)]).T
    assert_allclose(model.class_scores(X), model.network_.evaluate(entries), atol=1e-4)
    assert_allclose(model.class_scores(X[:1]), model.class_scores(X)[:1], atol=1e-6)
    ttlearn.save(model, "model.npz")
    assert_array_equal(ttlearn.load("model.npz").predict_proba(X), model.predict_proba(X))
    with pytest.raises(ValueError, match=r"no exact Shapley values.*sensitivity map"):
        ttlearn.explain(model, X[:1], X[:2])


def test_its_top_vectors_serve_another_method(model):
    features = model.transform(X)
    last = model.network_.factors[-1]
    assert_allclose(features @ last[1:] + last[0], model.class_scores(X), atol=1e-4)
    assert MANDyClassifier().fit(features, y).score(model.transform(TEST[0]), TEST[1]) > 0.97


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_threads_change_only_rounding(precision):
    both = classifier(epochs=1, precision=precision).fit(X[:200], y[:200])
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        alone = classifier(epochs=1, precision=precision).fit(X[:200], y[:200])
    finally:
        numba.set_num_threads(before)
    assert_allclose(
        alone.class_scores(X), both.class_scores(X), atol=0.2 if "16" in precision else 0.01
    )


@pytest.mark.parametrize("shape", [(40,), (40, 1, 2), (9, 13, 3), (3, 9, 13), (1, 9, 13, 6)])
def test_the_frequency_of_a_wave_in_a_picture_or_a_signal(shape, rng):
    frequencies, phases = rng.uniform([0.2, 0], [1, 7], (600, 2)).T
    samples = np.sin(np.outer(frequencies, np.indices(shape).sum(axis=0)) + phases[:, None])
    fitted = ConvTNRegressor(shape=shape, random_state=0).fit(samples[:400], frequencies[:400])
    assert fitted.score(samples[400:], frequencies[400:]) > 0.95


def test_labels_that_it_only_learns_by_heart_get_a_warning(rng):
    with pytest.warns(ttlearn.PoorFitWarning, match="held-out"):
        ConvTNRegressor(random_state=0).fit(X[:400], rng.normal(size=400))


def test_with_flip_a_mirror_image_gets_the_same_answer():
    fitted = classifier(flip=True, shift=1, epochs=2).fit(X, y)
    mirrored = X.reshape(-1, 8, 8)[:, :, ::-1]
    assert_allclose(fitted.class_scores(mirrored), fitted.class_scores(X), atol=1e-5)


def test_wild_rows_and_a_huge_rate_do_no_harm():
    wild = X.copy()
    wild[0] *= 1e6
    wild[1, 20] = -1e12
    assert classifier().fit(wild, y).score(*TEST) > 0.95
    with pytest.warns(ttlearn.PoorFitWarning, match="diverged"):
        assert classifier(learning_rate=300).fit(X, y).score(*TEST) > 0.8


def test_streams_own_losses_parts_and_warm_starts():
    class Mine(losses.SquaredHinge):
        pass

    assert classifier().fit(augmented(X, 2, shift=0.3), y).score(*TEST) > 0.95
    assert classifier(loss=Mine()).fit(X, y).score(*TEST) > 0.95
    parts = classifier(batch_size=32)
    for rows in np.array_split(np.tile(np.arange(len(X)), 6), 12):
        parts.partial_fit(X[rows], y[rows], classes=range(10))
    assert parts.score(*TEST) > 0.95
    ttlearn.save(classifier(epochs=1, warm_start=True).fit(X, y), "model.npz")
    first, second = ttlearn.load("model.npz").fit(X, y).losses_[0]
    assert second < 0.8 * first
    with pytest.raises(ValueError, match="cannot change"):
        ttlearn.load("model.npz").set_params(ranks="16").fit(X, y)


def test_an_interrupted_fit_resumes():
    def stop(step, _):
        if step == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        classifier(checkpoint_dir="saved").fit(X, y, monitor=stop)
    seen = {}
    resumed = classifier(checkpoint_dir="saved").fit(X, y, monitor=seen.__setitem__)
    assert min(seen) == 3
    assert_array_equal(resumed.class_scores(X), classifier().fit(X, y).class_scores(X))


@pytest.mark.parametrize("ranks", ["10p", "128d", "16d 16", "16x", "", 0, None, "-16"])
def test_bad_ranks_are_refused(ranks):
    with pytest.raises(ValueError, match="16p 32p 128d"):
        classifier(ranks=ranks).fit(X, y)


def test_volumes_and_what_does_not_fit_in_memory_are_refused(rng):
    with pytest.raises(ValueError, match="use a tree"):
        classifier().fit(rng.random((9, 5, 5, 5)), np.arange(9) % 2)
    with pytest.raises(MemoryError, match="The network"):
        classifier(ranks="4096 4096d", memory_limit="1GB").fit(X, y)


def test_the_levels_follow_the_shape():
    assert automatic_ranks((28, 28, 1), 10) == automatic_ranks((14, 14, 1), 10) == "16p 32p 128d"
    assert automatic_ranks((32, 32, 3), 10) == "32p 64p 64p 256d"


@pytest.mark.parametrize("words", ["method=convtn method.ranks=[16p,32d]", "features=convtn"])
def test_a_run(run, words):
    metrics, folder = run(*words.split(), "figures=true")
    assert metrics["test_accuracy"] > 0.93 and (folder / "figures/sensitivity.png").exists()
    assert ttlearn.load(folder / "model.npz").score(16 * PIXELS, LABELS) > 0.95


@pytest.mark.parametrize("is_hopeless", [True, False])
def test_the_automatic_model_mixes_it_in(monkeypatch, rng, is_hopeless):
    judged, hold_out = [], picture_preprocessor.hold_out
    monkeypatch.setattr(
        picture_preprocessor, "hold_out", lambda *given: judged.append(1) or hold_out(*given)
    )
    if not is_hopeless:
        monkeypatch.setattr(picture_network, "KERNEL_GAIN", 5)
    monkeypatch.setattr(base, "TUNING_ROWS", 200)
    monkeypatch.setattr(picture_preprocessor, "LEAST_NETWORK_ROWS", 200)
    monkeypatch.setattr(picture_search, "CANDIDATES", [("pixels",)])
    pictures = np.zeros((len(PIXELS), 14, 14))  # which defeat a kernel on pixels
    for picture, pixels, (top, left) in zip(
        pictures, PIXELS, rng.integers(7, size=(1500, 2)), strict=True
    ):
        picture[top : top + 8, left : left + 8] = pixels.reshape(8, 8)
    ttlearn.save(AutoClassifier().fit(pictures[:1200], LABELS[:1200]), "model.npz")
    model = ttlearn.load("model.npz")
    assert "convolutional" in model.choice_ and model.score(pictures[1200:], LABELS[1200:]) > 0.8
    with pytest.raises(ValueError, match="no exact Shapley values"):
        ttlearn.explain(model, pictures[:1])
    assert len(judged) == (not is_hopeless)
