import sys
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import ttlearn
from ttlearn import (
    ARRRegressor,
    MANDyClassifier,
    MANDyRegressor,
    TensorTrain,
    basis,
    explain,
    images,
)

import naive
from helpers import digits

RNG = np.random.default_rng(0)
X = RNG.random((150, 10))
X[:, 3] = X[:, 3] > 0.5
Y = np.sin(3 * X[:, 0] * X[:, 1]) + X[:, 2] * X[:, 3] + X[:, 9]
LABELS = np.array(["a", "b", "c"])[np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))]
TWICE = basis.Product([basis.Mode([basis.Constant(), basis.Sine()], k) for k in (0, 1, 0, 9)])
MODELS = {
    "mandy": MANDyClassifier(ridge=0.01),
    "degree 2, intercept": MANDyRegressor(basis.Trigonometric(degree=2), 0.01, fit_intercept=True),
    "gaussian": MANDyRegressor(basis.GaussianKernel(categorical=[3]), 0.01),
    "laplace, greedy": MANDyClassifier(basis.LaplaceKernel(categorical=[3]), 0.01, "greedy"),
    "polynomial": MANDyRegressor(basis.Polynomial(1), 0.1),
    "a feature in two modes": MANDyRegressor(TWICE, 0.1, "cg"),
    "a feature in two cores": ARRRegressor(TWICE, 2, 1),
    "function major": ttlearn.SINDyRegressor(basis.FunctionMajor([basis.Sine(), basis.Cosine()])),
    "classic": ttlearn.ClassicMANDyRegressor(basis.Trigonometric(1.5)),
    "arr": ttlearn.ARRClassifier(rank=3, sweeps=1),
    "arr, intercept": ARRRegressor(basis.Polynomial(2), 3, 1, fit_intercept=True),
    "dmrg": ttlearn.DMRGClassifier(rank=4, sweeps=1),
    "auto": ttlearn.AutoClassifier(),
    "auto regressor": ttlearn.AutoRegressor(),
}


def outputs_of(model):
    last = model[-1] if isinstance(model, Pipeline) else model
    method = getattr(last, "class_scores", last.predict)
    return method if last is model else lambda rows: method(model[:-1].transform(rows))


def assert_exact(model, rows, background):
    found, output = explain(model, rows, background), outputs_of(model)
    for values, row in zip(found.values, rows, strict=True):
        np.testing.assert_allclose(values, naive.shapley_values(output, row, background), 0, 1e-9)
    np.testing.assert_allclose(found.outputs, output(rows), 0, 1e-9)
    return found


@pytest.mark.parametrize("name", MODELS)
def test_values_are_the_sum_over_all_subsets(name):
    model = MODELS[name]
    model.fit(X, Y if hasattr(model, "equations") or "regressor" in name else LABELS)
    assert_exact(model, X[:2] * np.where(np.arange(10) == 5, 0.9, 1), X[1:4])


@given(st.integers(0, 999), st.integers(1, 6), st.integers(2, 40), st.booleans())
def test_any_small_model_is_exact(seed, width, count, is_train):
    rng = np.random.default_rng(seed)
    rows = rng.integers(0, 3, (count, width)) / 2
    own = basis.Trigonometric(1.0)
    model = ARRRegressor(own, 2, 1) if is_train else MANDyRegressor(own, 0.1)
    assert_exact(model.fit(rows, rng.random((count, 2))), rows[:1], rows[-3:])


def test_values_belong_to_the_users_columns():
    days = pd.date_range("2020-01-01", periods=150, freq="37h").astype(str)
    frame = pd.DataFrame({"size": np.where(X[:, 4] < 0.2, np.nan, X[:, 0]), "kind": LABELS})
    frame = frame.assign(day=days, same=1.0)
    model = ttlearn.AutoRegressor().fit(frame, Y + days.str[6].astype(int) / 10)
    found = explain(model, frame.iloc[:1, ::-1].assign(extra=0), frame[5:9])

    def output(rows):
        return model.predict(pd.DataFrame(rows, columns=frame.columns))

    expected = naive.shapley_values(output, frame.to_numpy()[0], frame.to_numpy()[5:9])
    np.testing.assert_allclose(found.values[0], expected, 0, 1e-9)
    assert list(found.to_frame()) == list(frame) and found.data[0, 1] == LABELS[0]


def test_scaling_and_reordering_keep_the_pixels():
    steps = images.Scale(shape=(3, 3, 1)), StandardScaler(), images.Reorder("snake", (3, 3))
    model = make_pipeline(*steps, ttlearn.ARRClassifier(rank=2, sweeps=1)).fit(X[:, :9], LABELS)
    found = assert_exact(model, X[:1, :9], X[1:3, :9])
    assert found.heat_maps().shape == (1, 3, 3, 3) and not found.note


@pytest.mark.parametrize("last", [MANDyClassifier(), ttlearn.ARRClassifier(rank=3, sweeps=1)])
def test_values_add_up_at_196_features(rng, last):
    small, labels = digits(120)
    pictures = np.kron(small.reshape(-1, 8, 8)[:, :7, 1:], np.ones((4, 4)))
    pictures += 0.1 * rng.random(pictures.shape)
    model = make_pipeline(images.Pool(2), last).fit(pictures, labels)
    found = explain(model, pictures[:2], pictures[2:5])
    np.testing.assert_allclose(found.outputs, outputs_of(model)(pictures[:2]), 0, 1e-9)
    assert found.heat_maps().shape == (2, 14, 14, 10) and "Pool" in found.note


@pytest.mark.parametrize("mirror", [False, True])
def test_an_automatic_model_of_pictures(mirror):
    model = ttlearn.AutoClassifier(shape=(2, 5)).fit(X, LABELS)
    assert list(model.front_.parts_) == ["pixels"]
    model.front_.mirror_ = mirror
    assert assert_exact(model, X[:1], X[1:3]).image_shape == (2, 5, 1)


def test_mixed_pixels_are_not_passed_off_as_pixels():
    pictures, labels = digits(150)
    model = make_pipeline(images.GradientHistograms(components=9), MANDyClassifier())
    found = explain(model.fit(pictures, labels), pictures[:2])
    assert found.feature_names[0] == "GradientHistograms 0" and "mixes" in found.note
    np.testing.assert_allclose(found.outputs, outputs_of(model)(pictures[:2]), 0, 1e-9)
    with pytest.raises(ValueError, match="not pixels"):
        found.heat_maps()


def test_what_cannot_be_exact_is_refused():
    wide = np.hstack([X, X**2])
    model = MANDyRegressor(basis.FunctionMajor([basis.Sine()]), 0.1).fit(wide, Y)
    with pytest.raises(ValueError, match="share features"):
        explain(model, wide)
    with pytest.raises(ValueError, match="no exact values for a SVC"):
        explain(SVC().fit(X, LABELS), X)
    with pytest.raises(ValueError, match="Give background"):
        explain(ARRRegressor(rank=2, sweeps=1).fit(X, Y), X[:1])


def test_shap_gets_the_values_and_is_not_needed(monkeypatch):
    found = explain(MANDyClassifier().fit(X, LABELS), X[:2])
    monkeypatch.setitem(sys.modules, "shap", None)
    with pytest.raises(ImportError, match="needs the package shap"):
        found.to_shap()
    monkeypatch.setitem(
        sys.modules, "shap", types.SimpleNamespace(Explanation=lambda *a, **k: (a, k))
    )
    arrays, names = found.to_shap()
    assert [own.shape for own in arrays] == [(2, 10, 3), (2, 3), (2, 10)]
    assert names["output_names"] == ["a", "b", "c"]


@given(st.integers(0, 999), st.floats(-200, 200))
def test_entropy_is_that_of_the_unfoldings(seed, power):
    dense = np.random.default_rng(seed).standard_normal((2, 3, 4, 2))
    shares = [
        np.linalg.svdvals(dense.reshape(rows, -1)) ** 2 / np.sum(dense**2) for rows in (2, 6, 24)
    ]
    found = (TensorTrain.from_dense(dense) * 10.0**power).entanglement_entropy()
    np.testing.assert_allclose(found, [-p @ np.log(p) for p in shares], atol=1e-10)


def test_a_search_around_a_pipeline():
    model = make_pipeline(StandardScaler(), MANDyRegressor())
    search = GridSearchCV(model, {"mandyregressor__ridge": [0.01, 0.1]}, cv=2).fit(X, Y)
    np.testing.assert_allclose(explain(search, X[:2]).outputs, search.predict(X[:2]), 0, 1e-9)


def test_a_mixture_of_steps_and_of_kernels_on_some_of_the_columns(rng, monkeypatch):
    monkeypatch.setattr("ttlearn.auto.base.TUNING_ROWS", 300)
    monkeypatch.setattr("ttlearn.auto.table_preprocessor.MOST_FEATURES", 4)
    monkeypatch.setattr("ttlearn.auto.base.choose_shares", lambda *_: np.full(4, 0.25))
    rows = np.column_stack([rng.random((600, 6)), rng.integers(0, 2, 600)])
    y = np.sin(6 * rows[:, 1] * rows[:, 4]) + (rows[:, 5] > 0.5) * rows[:, 6] + rng.random(600) / 3
    model = ttlearn.AutoRegressor().fit(rows, y)
    assert "oblivious trees" in model.choice_ and model.models_[-1].support_.shape[1] == 4
    assert_exact(model, rows[:1], rows[1:4])
    np.testing.assert_allclose(explain(model, rows[:2]).outputs, model.predict(rows[:2]), 0, 1e-9)
