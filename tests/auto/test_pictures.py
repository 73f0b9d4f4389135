import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttlearn import AutoClassifier, AutoRegressor, gram, load, save
from ttlearn.auto import picture_preprocessor
from ttlearn.auto.picture_search import _left_out
from ttlearn.auto.rows import Rows

from helpers import digits


def test_a_stack_of_grey_pictures_in_any_units():
    X, y = digits(500)
    images = (240 * X).reshape(-1, 8, 8).astype("u1")
    save(AutoClassifier().fit(images[::2], y[::2]), "model.npz")
    model = load("model.npz")
    assert model.score(images[1::2], y[1::2]) > 0.95
    assert "8x8 grey" in model.choice_ and "mirror" not in model.choice_
    assert_allclose(model.predict_proba(240 * X[:5]), model.predict_proba(images[:5, ..., None]))
    with pytest.raises(ValueError, match="Multiply them by about 240"):
        model.predict(X[:3])
    with pytest.raises(ValueError, match=r"shape \(8, 8, 1\)"):
        model.predict(images.reshape(-1, 4, 16))


def test_colour_pictures_with_channels_first_and_a_number_to_predict(rng):
    widths = rng.integers(2, 12, 90)
    images = 0.1 * rng.random((90, 3, 10, 12))
    images[:, 0] += np.arange(12) < widths[:, None, None]
    model = AutoRegressor().fit(images[:60], widths[:60])
    assert model.score(images[60:], widths[60:]) > 0.9
    assert_allclose(model.predict(images[60:].transpose(0, 2, 3, 1)), model.predict(images[60:]))


def test_the_output_on_a_mirror_image_leaves_its_original_out(rng):
    X, mirrored, Y = rng.random((12, 4)), rng.random((12, 4)), rng.random((12, 2))
    G, across = gram(X), gram(mirrored, X)
    _, found = _left_out(G, across, Rows(np.arange(12), Y, np.ones(12), np.arange(12)), 0.1)
    assert_allclose(found[0], across[0, 1:] @ np.linalg.solve(G[1:, 1:] + 0.1 * np.eye(11), Y[1:]))


def test_pictures_beyond_the_search_are_judged_and_fitted_too(monkeypatch):
    monkeypatch.setattr(picture_preprocessor, "SEARCHED_ROWS", 100)
    X, y = digits(600)
    model = AutoClassifier(shape=(8, 8)).fit(X[::2], y[::2])
    assert (model.held_out_rows_, len(model.models_[0].support_)) == (300, 300)
    assert model.held_out_score_ > 0.96 and model.score(X[1::2], y[1::2]) > 0.96
