import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ttlearn import ARRRegressor
from ttlearn.basis import Trigonometric
from ttlearn.kernels import contractions, integer_dots, spectral, two_site
from ttlearn.tensor.stack import Stack, pad_samples
from ttlearn.tensor.train import THREADED_SAMPLES, TensorTrain, evaluate_trains

import naive

ranks, sizes, dtypes = st.integers(1, 12), st.integers(1, 4), st.sampled_from(["f4", "f8"])


@given(ranks, sizes, ranks, st.integers(1, 2500), st.floats(0, 1), dtypes)
def test_the_normal_equations_match_the_explicit_ones(rank, size, other, samples, lit_share, dtype):
    rng = np.random.default_rng(samples)
    left, vectors, right, target = (rng.normal(size=(n, samples)) for n in (rank, size, other, 1))
    vectors[1:] *= rng.random(samples) < lit_share
    weights = rng.random(samples) * (rng.random(samples) < 0.9)
    M = naive.micro_matrix(left, vectors * weights, right)

    weighted = pad_samples(vectors, dtype)
    counted, lit = contractions.weigh(pad_samples(weights[None])[0], weighted.copy(), 0.0, weighted)
    factors = pad_samples(left, dtype), weighted, pad_samples(right, dtype)
    tolerance = 300 * np.finfo(dtype).eps * samples
    assert_allclose(
        contractions.normal_matrix(*factors, counted, lit, None), M @ M.T, atol=tolerance
    )
    projected = contractions.project(*factors, pad_samples(target, dtype), counted)
    assert_allclose(projected, M @ target[0], atol=tolerance)


@given(ranks, sizes, ranks, st.integers(500, 5000), st.floats(0, 1), st.booleans())
def test_integer_sums_match_the_explicit_ones(rank, size, other, samples, lit_share, are_copies):
    rng = np.random.default_rng(samples)
    left, vectors, right = (rng.normal(size=(n, samples)) for n in (rank, size, other))
    vectors[1:] *= rng.random(samples) < lit_share
    factors = [each / np.linalg.norm(each, axis=0) for each in (left, vectors, right)]
    if are_copies:  # the largest sums that can occur, and errors that would all be alike
        factors = [np.repeat(each[:, :1], samples, axis=1) for each in factors]
    M = naive.micro_matrix(*factors)
    left, vectors, right = (pad_samples(each, np.float32) for each in factors)
    lists = contractions.weigh(pad_samples(np.ones((1, samples)))[0], vectors.copy(), 0.0, vectors)
    found = contractions.normal_matrix(left, vectors, right, *lists, integer_dots.DITHER)
    assert_allclose(found, M @ M.T, atol=2e-5 * samples)


@pytest.mark.parametrize(
    ("settings", "is_used"),
    [({}, True), ({"precision": "float32"}, False), ({"rcond": 5e-3}, False)],
)
def test_only_automatic_precision_sums_in_integers(monkeypatch, rng, settings, is_used):
    X = rng.random((6000, 6))
    model = ARRRegressor(Trigonometric(0.6), rank=3, sweeps=2, n_jobs=1, **settings)
    outputs = []
    for are_faster in (True, False):
        monkeypatch.setattr(integer_dots, "ARE_FASTER", are_faster)
        outputs.append(model.fit(X, X[:, 0] + X[:, 1] * X[:, 2]).predict(X))
    assert np.array_equal(*outputs) != is_used
    assert_allclose(*outputs, atol=0.01)


def test_trains_that_share_the_threads_keep_their_order(rng):
    trains = [TensorTrain([rng.normal(size=s) for s in ((1, 2, 3), (3, 2, 1))]) for _ in range(5)]
    vectors = rng.normal(size=(2, 2, THREADED_SAMPLES))
    expected = np.column_stack([train.evaluate(vectors) for train in trains])
    assert np.array_equal(evaluate_trains(trains, vectors), expected)


@pytest.mark.parametrize("rank", [1, 5, 60])
def test_stacks_match_the_plain_contraction(rng, rank):
    cores = [rng.normal(size=shape) for shape in ((1, 3, rank), (rank, 2, rank), (rank, 4, 2))]
    vectors, stack = [rng.normal(size=(core.shape[1], 333)) for core in cores], Stack(333, 1)
    for core, mode in zip(cores, vectors, strict=True):
        previous, stack = stack, Stack(333, core.shape[2])
        stack.extend(previous, pad_samples(mode), core)
    assert_allclose(stack.values(), naive.contract(cores, vectors, 333), atol=1e-10)


@given(st.integers(1, 70), st.integers(1, 90), st.booleans())
def test_the_filtered_solve_matches_the_svd(size, samples, damp):
    rng = np.random.default_rng(size + samples)
    M = (
        rng.normal(size=(size, samples))
        * rng.random((size, 1)) ** 3
        * (rng.random((size, 1)) < 0.9)
    )
    M[0, 0], target = 1, rng.normal(size=samples)
    if damp:
        expected = np.linalg.solve(
            M @ M.T + 1e-4 * np.linalg.norm(M, 2) ** 2 * np.eye(size), M @ target
        )
    else:
        expected = np.linalg.lstsq(M.T, target, rcond=1e-2)[0]
    assert_allclose(spectral.filtered_solve(M @ M.T, M @ target, 1e-4, damp), expected, atol=1e-8)


def test_the_two_site_gradient(rng):
    left, right = (
        two_site.join(rng.normal(size=(500, 3)), rng.normal(size=(500, 2))),
        rng.random((500, 4)),
    )
    bond, targets = rng.normal(size=(6, 5, 4)), rng.normal(size=(500, 5))
    errors = np.einsum("ja,alb,jb->jl", left, bond, right) - targets
    gradient, squares = two_site.gradient(left, right, bond, targets, 2)
    assert_allclose(gradient, np.einsum("ja,jl,jb->alb", left, errors, right))
    assert squares == pytest.approx((errors**2).sum())


@given(st.integers(1, 60), st.integers(1, 60), st.sampled_from([0, 0.5, 3]))
def test_the_damped_solve_matches_the_slow_one(size, rank, decay):
    rng = np.random.default_rng(size)
    M = rng.normal(size=(size, rank)) * np.exp(-decay * np.arange(rank))
    normal, rhs = M @ M.T, rng.normal(size=size)
    expected = np.linalg.solve(normal + 1e-4 * np.linalg.norm(normal, 2) * np.eye(size), rhs)
    assert_allclose(
        spectral.damped_solve(normal, rhs, 1e-4), expected, atol=1e-7 * np.abs(expected).max()
    )
