import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ttlearn.datasets.dataset import DataError, Samples
from ttlearn.datasets.splitting import split, training_subset


def numbered(labels):
    return Samples(np.arange(len(labels))[:, None], np.array(labels))


@given(st.lists(st.integers(0, 4), min_size=6), st.floats(0.01, 0.99), st.integers(0, 9))
def test_a_split_is_a_seeded_partition_that_keeps_every_class(labels, share, seed):
    rest, held = split(numbered(labels), share, seed, True, "size")
    assert sorted([*rest.X[:, 0], *held.X[:, 0]]) == list(range(len(labels)))
    assert set(rest.y) == set(labels)
    assert split(numbered(labels), share, seed, True, "size")[1].X.tolist() == held.X.tolist()


def test_a_split_is_stratified():
    held = split(numbered([0] * 80 + [1] * 20), 0.25, 0, True, "size")[1]
    assert np.bincount(held.y).tolist() == [20, 5]


def test_train_size_takes_the_training_subset():
    assert training_subset(numbered([0, 1, 2] * 9), 4, 0, True).X[:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("size", [9, 21])
def test_train_size_on_sorted_data_keeps_all_classes_and_says_so(caplog, size):
    chosen = training_subset(numbered(np.repeat([0, 1, 2], 10)), size, 0, True)
    assert np.bincount(chosen.y).tolist() == [size // 3] * 3
    assert "sorted by label" in caplog.text


@pytest.mark.parametrize(("size", "message"), [(2, "all 3 classes"), (99, "exceeds the 27")])
def test_an_impossible_train_size_is_refused(size, message):
    with pytest.raises(DataError, match=message):
        training_subset(numbered([0, 1, 2] * 9), size, 0, True)
