"""Boosted products of steps, against slow and obvious versions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from ttlearn.kernels import steps
from ttlearn.solvers.steps.boosting import Booster, Samples
from ttlearn.solvers.steps.features import bin_features, category_lookups

import naive


@given(st.integers(0, 999), st.integers(5, 90))
def test_each_step_is_the_best_one_and_the_leaves_follow(seed, size):
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.random((2, size + 4)), rng.random(size + 4) > 0.7])
    data, _ = bin_features(X[:, :size], X[:, size:])
    gradients, curvatures = rng.normal(size=size), rng.random(size)
    pairs = (gradients + 1j * curvatures).astype(np.complex64)
    leaves = np.empty(size + 4, np.uint8)
    features, last_bins, scores = steps.grow_tree(
        data, pairs, np.tile([0, 1, 2], (3, 1)), 0.5, leaves
    )
    expected = np.zeros(size + 4, int)
    for level in range(3):
        options = {
            (f, b): naive.newton_gain(
                gradients, curvatures, (expected + ((data.bins[f] > b) << level))[:size], 0.5
            )
            for f in range(3)
            for b in range(data.counts[f] - 1)
        }
        best = pytest.approx(max(options.values()), rel=1e-4)
        assert options[features[level], last_bins[level]] == best == scores[level]
        expected += (data.bins[features[level]] > last_bins[level]) << level
    assert_array_equal(leaves, expected)
    values = steps.newton_values(gradients[None], curvatures[None], leaves, 8, 0.5)[0]
    sums = [np.bincount(expected[:size], own, 8) for own in (gradients, curvatures)]
    assert_allclose(values, -sums[0] / (sums[1] + 0.5))


def problem(rng, outputs, classes):
    X = np.column_stack([rng.normal(size=(900, 2)), rng.integers(0, [3, 20], (900, 2))])
    signal = X[:, 0] * (X[:, 2] == 1) + X[:, 3] % 2
    if classes:
        return X, np.eye(outputs)[np.digitize(signal, [0.5, 1.2][: outputs - 1])]
    return X, np.column_stack([signal, X[:, 1]])[:, :outputs]


@pytest.mark.parametrize(("outputs", "classes"), [(1, False), (2, False), (2, True), (3, True)])
def test_the_model_learns_gives_the_boosters_loss_and_is_explained_exactly(rng, outputs, classes):
    X, Y = problem(rng, outputs, classes)
    X[0, 2:] = -1, 25  # new levels
    parts = (
        Samples(X[rows], Y[rows], np.ones(len(X[rows]))) for rows in (slice(300, None), slice(300))
    )
    booster = Booster(*parts, [2, 3], classes, 0.2, seed=0)
    first = booster.held_out_loss()
    booster.grow(80)
    model = booster.model(80)
    found = model.tensor_.outputs(X[:300])
    loss = -Y[:300] * special.log_softmax(found, axis=1) if classes else (found - Y[:300]) ** 2
    assert loss.sum() == pytest.approx(booster.held_out_loss(), rel=1e-4)
    assert loss.sum() < 0.25 * first
    expected = naive.shapley_values(model.tensor_.outputs, X[0], X[5:9])
    assert_allclose(model.shapley_values(X[:1], X[5:9], np.arange(4), 4)[0], expected, atol=1e-9)


def test_a_levels_mean_target_does_not_give_a_rows_own_target_away(rng):
    X, Y = rng.integers(0, 1500, (3000, 1)).astype(float), rng.normal(size=(3000, 1))
    lookup, in_training = category_lookups(X, Y, np.ones(3000), [0])[-1]
    assert np.corrcoef(lookup.apply(X), Y[:, 0])[0, 1] > 0.5
    assert abs(np.corrcoef(in_training, Y[:, 0])[0, 1]) < 0.06


@given(st.integers(3, 9), st.integers(1, 40))
def test_the_softmax_derivatives_are_the_obvious_ones(classes, rows):
    rng = np.random.default_rng(rows)
    powers, targets, curvatures = rng.random((3, classes, rows), np.float32)
    weights = rng.random(rows, np.float32)
    found = powers / powers.sum(axis=0)
    steps.softmax_derivatives(powers, powers.sum(axis=0), targets, weights, curvatures)
    np.testing.assert_allclose(powers, weights * (found - targets), atol=1e-6)
    np.testing.assert_allclose(curvatures, weights * found * (1 - found), atol=1e-6)
