import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets

from ttlearn import AutoClassifier, AutoRegressor, DataWarning, PoorFitWarning, load, save
from ttlearn.auto import base

CANCER, DIAGNOSES = datasets.load_breast_cancer(return_X_y=True)


def untidy(rng, size):
    """Each kind of column adds to the target."""
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, size), "D")
    X = pd.DataFrame(
        {
            "size": 1e6 * rng.random(size),
            "colour": rng.choice(["red", "green", "bleu é", None], size),
            "grade": pd.Categorical(rng.integers(0, 3, size)),
            "new": rng.random(size) < 0.5,
            "day": days,
            "noise": rng.normal(size=size),
        }
    )
    y = X["size"] / 3e5 + (X.colour == "red") + (X.grade == 1) + X.new + (days.weekday > 4)
    X.loc[rng.random(size) < 0.03, "size"] = np.nan
    return X, y.to_numpy(float)


def test_an_untidy_table_is_learned_saved_and_explained(rng):
    (X, y), (new, true) = untidy(rng, 400), untidy(rng, 200)
    save(AutoRegressor().fit(X, y), "model.npz")
    model = load("model.npz")
    assert model.score(new, true) > 0.93
    assert_array_equal(model.predict(new.iloc[:, ::-1].assign(extra=1)), model.predict(new))
    assert_allclose(model.predict(new.astype(str)), model.predict(new))
    assert np.isfinite(model.predict(new.assign(colour="mauve", day=None))).all()
    assert min(model.column_weights_, key=model.column_weights_.get) == "noise"
    assert sum(model.column_weights_.values()) == pytest.approx(1)
    assert "kernel" in model.summary() and f"{model.held_out_score_:.3f}" in model.summary()


def test_rings_and_a_sine(rng):
    X, y = datasets.make_circles(600, noise=0.05, factor=0.5, random_state=0)
    assert AutoClassifier().fit(X[:100], y[:100]).score(X[100:], y[100:]) > 0.97
    x = 8 * np.pi * rng.random((600, 1))
    assert (
        AutoRegressor().fit(x[:100], np.sin(x[:100, 0])).score(x[100:], np.sin(x[100:, 0])) > 0.99
    )


def cancer_score(X, y=DIAGNOSES):
    held = np.arange(len(X)) % 3 == 0
    held[len(CANCER) :] = False
    return AutoClassifier().fit(X[~held], y[~held]).score(X[held], y[held])


def changed(column, change):
    X = CANCER.copy()
    X[:, column] = change(X[:, column])
    return X


def test_faults_in_the_data_hardly_move_the_score():
    rows, clean = np.arange(len(CANCER)), cancer_score(CANCER)
    repeats = [1, 2, 4, 5, 7]
    scores = [
        cancer_score(changed(0, lambda x: x + 1e6)),
        cancer_score(changed(3, lambda x: x * 1e-6)),
        cancer_score(changed(20, lambda x: np.where(rows == 1, 1e12, x))),
        cancer_score(
            np.vstack([CANCER, CANCER[repeats] * (1 + 1e-9)]),
            np.append(DIAGNOSES, 1 - DIAGNOSES[repeats]),
        ),
        cancer_score(np.column_stack([CANCER, np.where(rows == 1, 0.1 + 0.2, 0.3)])),
    ]
    assert clean > 0.95
    assert_allclose(scores, clean, atol=0.02)


def test_the_targets_units_and_the_rows_order_do_not_matter(rng):
    X, y = datasets.load_diabetes(return_X_y=True)
    expected, order = (
        AutoRegressor().fit(X[:200], y[:200]).score(X[200:], y[200:]),
        rng.permutation(200),
    )
    for moved in (y + 300, y * 1e-100):
        score = AutoRegressor().fit(X[order], moved[order]).score(X[200:], moved[200:])
        assert score == pytest.approx(expected, abs=1e-6)


def test_the_held_out_score_is_not_fooled_by_many_columns_or_by_repeats(rng):
    X, y = rng.normal(size=(90, 150)), rng.normal(size=90)
    with pytest.warns(PoorFitWarning, match="no better than a constant"):
        assert AutoRegressor().fit(X.repeat(3, 0), y.repeat(3)).held_out_score_ < 0.02


def test_probabilities_are_calibrated(rng):
    X = rng.normal(size=(5600, 3))
    truth = 1 / (1 + np.exp(-2 * X[:, 0] - X[:, 1]))
    y = rng.random(5600) < truth
    found = AutoClassifier().fit(X[:600], y[:600]).predict_proba(X[600:])[:, 1]
    for low in np.arange(0, 1, 0.2):
        inside = (low <= found) & (found < low + 0.2)
        assert truth[600:][inside].mean() == pytest.approx(found[inside].mean(), abs=0.07)


def test_class_weights_favour_the_rare_class(rng):
    y = np.arange(1400) % 10 == 0
    X = rng.normal(size=(1400, 2)) + y[:, None]
    plain, balanced = (
        AutoClassifier(w).fit(X[:400], y[:400]).predict(X[400:]) for w in (None, "balanced")
    )
    assert plain[y[400:]].mean() < 0.45 < 0.6 < balanced[y[400:]].mean()


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_intervals_cover_what_they_say(coverage):
    X, y = datasets.make_friedman1(4600, noise=1, random_state=0)
    model = AutoRegressor().fit(X[:600], y[:600])
    low, high = model.predict_interval(X[600:], coverage)
    assert np.mean((low <= y[600:]) & (y[600:] <= high)) == pytest.approx(coverage, abs=0.04)
    with pytest.raises(ValueError, match=r"600 held-out rows.*at most 0\.998"):
        model.predict_interval(X, 0.9999)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda y: np.arange(len(y))[::-1], "'odd' is left out: it only numbers"),
        (lambda y: np.where(y, "yes", "no"), "'odd' gives the label away"),
        (lambda y: y + np.linspace(0, 0.5, len(y)), "'odd' gives the label away"),
    ],
)
def test_suspect_columns_are_named(rng, column, message):
    X, y = pd.DataFrame(CANCER[:100, :3], columns=[*"abc"]), DIAGNOSES[:100]
    with warnings.catch_warnings(action="error"):
        AutoClassifier().fit(X, y)
    with pytest.warns(DataWarning, match=message):
        assert message in AutoClassifier().fit(X.assign(odd=column(y)), y).summary()


def test_a_copy_of_the_target_and_other_units_are_named(rng):
    X, y = rng.random((60, 2)), rng.random(60)
    with pytest.warns(DataWarning, match="Column at position 2 gives the label away"):
        model = AutoRegressor().fit(np.column_stack([X, np.log(y)]), y)
    with pytest.warns(DataWarning, match="1 of 2 samples, the first being number 2"):
        model.predict([[0.5, 0.5, -1], [500, 0.5, -1]])


@pytest.mark.parametrize(
    ("limits", "solver"),
    [
        ({}, "exact"),
        ({"solvers.kernel.choice.CHOLESKY_SECONDS": 1}, "gradients"),
        (
            {
                "solvers.kernel.choice.CHOLESKY_SECONDS": 1,
                "auto.table_preprocessor.ITERATIVE_ROWS": 0,
            },
            "squares",
        ),
    ],
)
def test_each_solver_for_many_rows(monkeypatch, limits, solver):
    monkeypatch.setattr(base, "TUNING_ROWS", 300)
    for name, value in limits.items():
        monkeypatch.setattr(f"ttlearn.{name}", value)
    X, y = datasets.make_friedman1(3000, noise=1, random_state=0)
    model = AutoRegressor().fit(X[:1500], y[:1500])
    assert solver in model.choice_ and "Fitted to 1,500 rows" in model.choice_
    assert solver == "squares" or len(model.models_[-1].support_) == 1500
    assert model.score(X[1500:], y[1500:]) == pytest.approx(model.held_out_score_, abs=0.02)
    assert model.held_out_score_ > 0.92


def test_memory_stays_within_the_limit():
    X, y = datasets.make_friedman1(9000, noise=1, random_state=0)
    AutoRegressor().fit(X[:20], y[:20])  # loads the kernels
    tracemalloc.start()
    model = AutoRegressor(memory_limit="20MB").fit(X[:8000], y[:8000])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert model.score(X[8000:], y[8000:]) > 0.94
    with pytest.raises(MemoryError, match="needs"):
        AutoRegressor(memory_limit="1MB").fit(X, y)


def test_degenerate_tables_give_the_obvious_answer():
    assert AutoRegressor().fit(np.ones((6, 2)), np.arange(6)).predict([[1, 1]]) == pytest.approx(
        2.5
    )
    assert AutoRegressor().fit(np.eye(6), np.full(6, 0.1)).predict(np.eye(6)).tolist() == [0.1] * 6
    assert AutoClassifier().fit([["a"], ["b"]] * 5, ["x", "y"] * 5).predict(
        [["b"], ["a"]]
    ).tolist() == ["y", "x"]
    with pytest.raises(ValueError, match=r"missing.*position 1"):
        AutoClassifier().fit(np.eye(3), pd.Series(["a", None, "b"]))


def test_the_greedy_solver_is_taken_where_it_wins(rng, monkeypatch):
    monkeypatch.setattr("ttlearn.auto.base.TUNING_ROWS", 500)
    monkeypatch.setattr("ttlearn.auto.table_preprocessor.LEAST_STEP_ROWS", 10**6)
    monkeypatch.setattr("ttlearn.auto.table_preprocessor.ITERATIVE_ROWS", 0)
    monkeypatch.setattr("ttlearn.auto.fitting.SUPPORTS", (32,))
    X = rng.random((5000, 2))
    y = (X * 4).astype(int).sum(axis=1) % 3
    model = AutoClassifier().fit(X[:4000], y[:4000])
    assert "rows that it needs most" in model.choice_
    assert model.score(X[4000:], y[4000:]) > 0.95
