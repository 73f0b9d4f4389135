import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ttlearn import TensorTree
from ttlearn.solvers.descent.recipe import starting_tree
from ttlearn.tensor.tree import grid_levels

import naive


def random_tree(grid, sizes, outputs=2):
    ranks = [3] * len(grid_levels(grid))
    scales = np.arange(1.0, outputs + 1)
    return starting_tree(grid, sizes, ranks, np.ones(outputs), scales, np.random.default_rng(0))


@given(st.lists(st.integers(1, 13), min_size=1, max_size=3))
def test_each_node_covers_a_box_of_neighbours_and_nothing_is_padded(grid):
    below = [[place] for place in np.ndindex(*grid)]
    for children in itertools.chain(*grid_levels(grid)):
        assert 1 <= len(children) <= 4
        places = [place for child in children for place in below[child]]
        assert len(set(places)) == len(places) == math.prod(np.ptp(places, axis=0) + 1)
        below.append(places)
    assert len(below[-1]) == math.prod(grid)


def test_the_levels_of_usual_shapes():
    counts = {(14, 14): [49, 16, 4, 1], (2, 16): [8, 2, 1], (17,): [5, 2, 1], (1,): [1]}
    assert {grid: [*map(len, grid_levels(grid))] for grid in counts} == counts


@pytest.mark.parametrize("grid", [(1,), (6,), (2, 3), (3, 1, 2)])
def test_evaluating_is_contracting_the_dense_tensor(rng, grid):
    sizes = [2, 3, 2, 2, 4, 2][: math.prod(grid)]
    tree = random_tree(grid, sizes)
    vectors = [rng.normal(size=(size, 5)) for size in sizes]  # whose first entries are not 1
    dense = tree.to_dense()
    assert dense.shape == tree.shape == (*sizes, 2)
    for k, found in enumerate(tree.evaluate(vectors)):
        expected = dense
        for mode in vectors:
            expected = np.tensordot(mode[:, k], expected, 1)
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("outputs", [1, 5])
def test_values_and_derivatives_against_the_slow_twin(rng, outputs):
    tree = random_tree((3, 3), [3] * 9, outputs)
    entries = rng.normal(size=(9, 2))
    vectors = [np.array([1, *leaf])[:, None] for leaf in entries]

    def slow(change):
        return naive.tree_outputs(tree.children, tree.factors, entries + change) * tree.scales

    assert_allclose(tree.evaluate(vectors)[0], slow(0))
    slopes = [slow(unit) - slow(0) for unit in np.eye(18).reshape(18, 9, 2)]  # it is linear in each
    assert_allclose(tree.derivatives(vectors)[0].T, slopes, atol=1e-12)


def test_mistakes_get_clear_errors():
    tree = random_tree((7, 7), [2] * 49)
    assert tree.size == sum(factor.size for factor in itertools.chain(*tree.factors))
    with pytest.raises(ValueError, match="more than max_entries"):
        tree.to_dense()
    with pytest.raises(ValueError, match="one array"):
        tree.evaluate([np.ones((2, 3))] * 48)
    with pytest.raises(ValueError, match="child of one node"):
        TensorTree([(0, 0)], [[np.ones((2, 1))] * 2])
    with pytest.raises(ValueError, match="1 \\+ its rank"):
        TensorTree([(0,), (1,)], [[np.ones((2, 3))], [np.ones((3, 1))]])
