"""Held-out scores and intervals that hold for repeated, grouped and ordered rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import datasets

from ttlearn import AutoClassifier, AutoRegressor, DataWarning
from ttlearn.auto.rows import independent_rows
from ttlearn.auto.validation import NEVER, plan_validation

RATES = np.array([0.95, 0.9, 0.5, 0.37, 0.16, 0.13])


def few_kinds(rng, size):
    kinds = rng.integers(0, 6, size)
    X = pd.DataFrame({"sex": np.array(["f", "m"])[kinds // 3], "class": kinds % 3})
    return X, rng.random(size) < RATES[kinds], kinds


@pytest.mark.parametrize("size", [900, 40_000])
def test_each_kind_of_row_gets_its_observed_rate(rng, size):
    X, y, kinds = few_kinds(rng, size)
    model = AutoClassifier().fit(X, y)
    observed = np.bincount(kinds, y) / np.bincount(kinds)
    assert_allclose(model.predict_proba(X)[:, 1], observed[kinds], atol=0.04)
    assert model.held_out_score_ == pytest.approx(model.score(*few_kinds(rng, 9000)[:2]), abs=0.04)


def test_a_table_of_counts_is_the_table_of_its_rows(rng):
    X, y, _ = few_kinds(rng, 600)
    counts = X.assign(y=y).value_counts().reset_index()
    weighted = AutoClassifier().fit(counts[["sex", "class"]], counts.y, counts["count"] / 7)
    assert_allclose(
        weighted.predict_proba(X), AutoClassifier().fit(X, y).predict_proba(X), atol=1e-4
    )


def test_a_lookup_table_is_learned_and_scored_as_such(rng):
    X = rng.integers(0, 2, (400, 3))
    model = AutoClassifier().fit(X, X.sum(axis=1) % 2)
    assert model.held_out_score_ == model.score(X, X.sum(axis=1) % 2) == 1


@pytest.mark.filterwarnings("ignore::ttlearn.PoorFitWarning")
def test_accidental_copies_do_not_flatter_the_score(rng):
    X, y = rng.normal(size=(300, 4)).round(1), rng.integers(0, 2, 300)
    rows = np.concatenate([np.arange(300), rng.integers(0, 300, 500)])
    assert AutoClassifier().fit(X[rows], y[rows]).held_out_score_ < 0.62


def test_one_heavy_row_does_not_decide_the_score(rng):
    X = rng.normal(size=(300, 2))
    y = X[:, 0] > 0
    rows = np.append(np.arange(300), [np.argmax(X[:, 0] > 1)] * 2000)
    y[rows[-1]] = False
    model = AutoClassifier().fit(X[rows], y[rows])
    new = rng.normal(size=(2000, 2))
    assert model.held_out_score_ == pytest.approx(model.score(new, new[:, 0] > 0), abs=0.08)
    assert model.held_out_score_ > 0.85


@given(st.integers(0, 999), st.integers(1, 80), st.booleans())
def test_merging_and_splitting_keep_each_pairs_share_of_the_weight(seed, size, ordered):
    rng = np.random.default_rng(seed)
    keys = rng.integers(0, 3, (size, 2)).astype(float)
    y = rng.integers(0, 2, size)
    weights = rng.integers(1, 4, size).astype(float)
    places, found, kinds = independent_rows(
        keys, y, weights, None, ordered, np.random.RandomState(0)
    )
    pairs = (6 * keys[:, 0] + 2 * keys[:, 1] + y).astype(int)
    expected = np.bincount(pairs, weights, 18) / weights.sum()
    assert_allclose(np.bincount(pairs[places], found, 18) / found.sum(), expected)
    assert ((kinds[:, None] == kinds) == (pairs[places, None] // 2 == pairs[places] // 2)).all()


@given(st.integers(0, 999), st.integers(4, 200), st.booleans(), st.booleans())
def test_no_fold_splits_a_group_or_trains_on_its_future(seed, size, grouped, ordered):
    rng = np.random.RandomState(seed)
    places = rng.permutation(size)
    groups = np.arange(size) // rng.randint(1, size // 2 + 1)
    plan = plan_validation(places, groups if grouped else None, ordered, 50, rng)
    assert (plan.folds != NEVER).any()
    for train, held in plan.splits():
        assert len(train) and not set(train) & set(held)
        assert not grouped or not set(groups[places[train]]) & set(groups[places[held]])
        assert not ordered or places[train].max() < places[held].min()


def patients(rng, count, visits=15):
    """A patient's own offset can be recognised from the age, and tells nothing of another's."""
    patient = np.repeat(np.arange(count), visits)
    X = pd.DataFrame({"age": rng.uniform(20, 80, count)[patient], "dose": rng.random(len(patient))})
    y = 2 * X.dose + rng.normal(size=count)[patient] + 0.1 * rng.normal(size=len(patient))
    return X, y, patient


def covered(model, X, y):
    low, high = model.predict_interval(X)
    return np.mean((low <= y) & (y <= high))


def test_with_groups_the_score_and_the_intervals_hold_for_new_groups(rng):
    X, y, patient = patients(rng, 50)
    new, true, _ = patients(rng, 400, 3)
    with warnings.catch_warnings(action="error", category=DataWarning):
        model = AutoRegressor().fit(X, y, groups=patient)
    assert model.held_out_score_ == pytest.approx(model.score(new, true), abs=0.2)
    assert covered(model, new, true) > 0.8 and "50 groups" in model.summary()
    rows = rng.permutation(len(X))
    table = X.assign(patient=patient).iloc[rows]
    with pytest.warns(DataWarning, match="column 'patient' share their errors.*held out whole"):
        assert AutoRegressor().fit(table, y[rows]).held_out_score_ < 0.5
    assert AutoRegressor().fit(table, y[rows], groups=False).held_out_score_ > 0.8


def test_with_order_the_score_and_the_intervals_hold_for_later_rows(rng):
    drift = np.convolve(rng.normal(size=2030), np.ones(31) / 31**0.5, "valid")
    X = pd.DataFrame({"day": np.arange(2000) / 7, "x": rng.normal(size=2000)})
    y = X.x + drift
    with warnings.catch_warnings(action="ignore"):
        model = AutoRegressor(ordered=True).fit(X[:1200], y[:1200])
        assert model.held_out_score_ == pytest.approx(model.score(X[1200:], y[1200:]), abs=0.25)
        assert covered(model, X[1200:], y[1200:]) > 0.8
    assert "latest" in model.summary() and not model.notes_
    with pytest.warns(DataWarning, match="Neighbouring rows share their errors.*latest are held"):
        assert AutoRegressor().fit(X[:1200], y[:1200]).held_out_score_ == model.held_out_score_
    assert AutoRegressor(ordered=False).fit(X[:1200], y[:1200]).held_out_score_ > 0.9


def test_a_file_that_is_sorted_by_its_label_gets_no_warning():
    X, y = datasets.load_diabetes(return_X_y=True)
    with warnings.catch_warnings(action="error"):
        AutoClassifier().fit(*datasets.load_iris(return_X_y=True))
        AutoRegressor().fit(X[np.argsort(y)], np.sort(y))


@pytest.mark.filterwarnings("ignore::ttlearn.PoorFitWarning")
def test_pictures_of_one_group_are_held_out_together(rng):
    groups = np.repeat(np.arange(30), 4)
    images = rng.random((30, 6, 6))[groups] + 0.01 * rng.random((120, 6, 6))
    assert AutoClassifier().fit(images, groups % 2).held_out_score_ > 0.95
    assert AutoClassifier().fit(images, groups % 2, groups=groups).held_out_score_ < 0.8


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1] * 6, "two groups"), ([1, 2], "each of the 6 rows"), ([1, None] * 3, "position 1")],
)
def test_faulty_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        AutoRegressor().fit(np.eye(6), np.arange(6), groups=groups)


def test_intervals_follow_the_prediction_and_lean_with_the_errors(rng):
    X = rng.random((12_000, 2))
    y = np.exp(3 * X[:, 0]) * rng.exponential(size=12_000)
    model = AutoRegressor().fit(X[:2000], y[:2000])
    predicted = model.predict(X[2000:])
    low, high = model.predict_interval(X[2000:])
    inside = ((low <= y[2000:]) & (y[2000:] <= high))[np.argsort(predicted)]
    assert_allclose(inside.reshape(5, -1).mean(axis=1), 0.9, atol=0.05)
    assert np.median((high - predicted) / (predicted - low)) > 1.5


def test_intervals_are_as_wide_as_the_worst_period_needs_and_the_score_shows_its_range(rng):
    X = rng.random((2400, 1))
    noise = np.where(np.arange(2400) // 90 == 18, 1.0, 0.1)  # one rough stretch, and then calm
    model = AutoRegressor(ordered=True).fit(X, 3 * X[:, 0] + noise * rng.standard_normal(2400))
    low, high = model.predict_interval(X[:1000])
    rough = 3 * X[:1000, 0] + rng.standard_normal(1000)
    assert np.mean((low <= rough) & (rough <= high)) > 0.7
    assert min(model.part_scores_) < model.held_out_score_ < max(model.part_scores_)
    assert f"to {max(model.part_scores_):.2f} over 3 periods" in model.summary()
