"""Tensor-train algebra from 1e-250 to 1e250."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ttlearn import TensorTrain, TransformedDataTensor

import naive

exponents = st.integers(-250, 250)


def cores(seed, length=5, rank=3):
    rng, ranks = np.random.default_rng(seed), [1, *[rank] * (length - 1), 1]
    return [rng.normal(size=(ranks[k], 2, ranks[k + 1])) for k in range(length)]


def lopsided(plain, total, tilt):
    """10^total times the tensor, with partial products that leave float64 on the way."""
    return TensorTrain(
        core * 10.0**e for core, e in zip(plain, (tilt, tilt, total, -tilt, -tilt), strict=True)
    )


@given(exponents, exponents, exponents)
def test_algebra_at_any_size(total, tilt, other_tilt):
    a, b, unit = naive.dense(cores(0)), naive.dense(cores(1)), 10.0**total
    first, second = lopsided(cores(0), total, tilt), lopsided(cores(1), total, other_tilt)
    close = {"atol": 1e-10, "rtol": 1e-10}
    assert_allclose(first.norm() / unit, np.linalg.norm(a), **close)
    assert_allclose(first[1, 0, 1, 1, 0] / unit, a[1, 0, 1, 1, 0], **close)
    assert_allclose(first.inner(lopsided(cores(1), -total, other_tilt)), np.sum(a * b), **close)
    assert_allclose((first - second).norm() / unit, np.linalg.norm(a - b), **close)
    assert_allclose((first * (1 / unit)).to_dense(), a, **close)
    for same in (
        first,
        first.round(),
        first.left_orthonormalize(),
        first.right_orthonormalize(),
        first + second - second,
    ):
        assert_allclose(same.to_dense() / unit, a, **close)
    vectors = [np.array([[1.0], [2.0]])] * 5
    assert_allclose(first.evaluate(vectors) / unit, naive.features(vectors) @ a.ravel(), **close)


@given(exponents)
def test_from_dense_at_any_size(exponent):
    array = np.sin(np.arange(64.0)).reshape(4, 4, 4)
    train = TensorTrain.from_dense(array * 10.0**exponent, 1e-12)
    assert train.ranks == (1, 2, 2, 1)
    assert_allclose(train.to_dense() / 10.0**exponent, array, atol=1e-12)


@pytest.mark.parametrize("size", [0.1, 1.5])
def test_a_long_train_over_its_norm_has_inner_product_one(size):
    train = TensorTrain(size * core for core in cores(0, 400))
    unit = train * (1 / train.norm())
    assert unit.inner(unit) == pytest.approx(1)
    assert (train / train.norm() - unit).norm() < 1e-10


def test_terms_of_a_sum_that_drift_apart_and_meet_again():
    rising = TensorTrain(np.full((1, 1, 1), factor) for factor in [100.0] * 300 + [0.01] * 300)
    total = rising + TensorTrain(rising.cores[::-1])
    assert [
        total.norm(),
        total.inner(rising),
        total[[0] * 600],
        total.round().norm(),
    ] == pytest.approx([2] * 4)


@pytest.mark.parametrize(
    "make",
    [
        lambda z: TensorTrain([z[None]]),
        TensorTrain.from_dense,
        lambda z: TransformedDataTensor([z]),
        lambda z: TensorTrain([z.real[None]]).evaluate([z]),
    ],
)
def test_complex_entries_are_refused(make):
    with pytest.raises(ValueError, match="complex"):
        make(np.array([[1j], [2]]))
