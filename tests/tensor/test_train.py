import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ttlearn import TensorTrain, TransformedDataTensor

import naive

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=5)
seeds = st.integers(0, 1000)


def random_train(shape, seed):
    rng = np.random.default_rng(seed)
    ranks = [1, *rng.integers(1, 5, len(shape) - 1), 1]
    cores = [rng.normal(size=size) for size in zip(ranks, shape, ranks[1:], strict=False)]
    return TensorTrain(cores), naive.dense(cores)


@given(shapes, seeds)
def test_dense_round_trip_and_entries(shape, seed):
    train, dense = random_train(shape, seed)
    assert_allclose(train.to_dense(), dense, atol=1e-12)
    assert_allclose(TensorTrain.from_dense(dense).to_dense(), dense, atol=1e-10)
    index = tuple(seed % size for size in shape)
    assert train[index] == pytest.approx(dense[index])


@given(shapes, seeds)
def test_the_algebra_matches_dense_arrays(shape, seed):
    (a, A), (b, B) = random_train(shape, seed), random_train(shape, seed + 1)
    assert_allclose((a + np.float64(2) * b - a * 0.5).to_dense(), 0.5 * A + 2 * B, atol=1e-10)
    assert a.inner(b) == pytest.approx(np.vdot(A, B))
    assert a.norm() == pytest.approx(np.linalg.norm(A))


@given(shapes, seeds)
def test_orthonormalising_keeps_the_tensor(shape, seed):
    train, dense = random_train(shape, seed)
    left, right = train.left_orthonormalize(), train.right_orthonormalize()
    assert_allclose([left.to_dense(), right.to_dense()], [dense, dense], atol=1e-10)
    for core in [*left.cores[:-1], *(core.T for core in right.cores[1:])]:
        assert_allclose(np.einsum("aib,aic->bc", core, core), np.eye(core.shape[2]), atol=1e-12)


@given(shapes, seeds, st.floats(1e-3, 0.9))
def test_rounding_keeps_its_tolerance_and_drops_repeats(shape, seed, tolerance):
    train, dense = random_train(shape, seed)
    for rounded in (train.round(tolerance), TensorTrain.from_dense(dense, tolerance)):
        assert np.linalg.norm(rounded.to_dense() - dense) <= tolerance * np.linalg.norm(dense)
    assert (train + train).round(1e-10).ranks == train.round(1e-10).ranks
    assert max(train.round(max_rank=2).ranks) <= 2


@given(shapes, seeds)
def test_evaluation_is_the_inner_product_with_the_features(shape, seed):
    train, dense = random_train(shape, seed)
    vectors = [np.random.default_rng(seed + k).normal(size=(n, 7)) for k, n in enumerate(shape)]
    assert_allclose(train.evaluate(vectors), naive.features(vectors) @ dense.ravel(), atol=1e-9)


@given(shapes, st.integers(1, 6), st.integers(0, 5))
def test_the_data_tensor_is_the_same_in_every_form(shape, samples, place):
    """The paper's appendix: the sample index may stand anywhere in the train."""
    vectors = [np.random.default_rng(k).normal(size=(n, samples)) for k, n in enumerate(shape)]
    data, place = TransformedDataTensor(vectors), min(place, len(shape))
    expected = naive.features(vectors).T.reshape(*shape, samples)
    assert_allclose(data.to_dense(), expected)
    assert_allclose(data.to_train().to_dense(), expected)
    assert_allclose(np.moveaxis(data.to_train(place).to_dense(), place, -1), expected)


def test_densifying_something_huge_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"about 10\^59 entries"):
        TensorTrain([np.ones((1, 2, 1))] * 196).to_dense()


def test_cores_that_do_not_fit_together_are_refused():
    with pytest.raises(ValueError, match="share their rank"):
        TensorTrain([np.ones((1, 2, 3)), np.ones((2, 2, 1))])
