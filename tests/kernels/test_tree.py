"""The kernels of a tensor tree, against slow twins and finite differences."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ttlearn import TensorTree, losses
from ttlearn.kernels.arrays import aligned_zeros
from ttlearn.kernels.descent import loss as compiled_loss
from ttlearn.kernels.descent.adamw import Optimiser
from ttlearn.kernels.descent.loss import GIVEN_GRADIENT, LOSS_SUM
from ttlearn.kernels.descent.noise import MASK_STARTS, NO_NOISE, random_bits
from ttlearn.kernels.tree import batches
from ttlearn.kernels.tree.layout import BLOCK, LINE
from ttlearn.solvers.descent.objective import Entrywise, Softmax, of_labels
from ttlearn.solvers.descent.packing import Packing
from ttlearn.solvers.descent.recipe import starting_tree
from ttlearn.tensor.tree import grid_levels

import naive

grids = st.lists(st.integers(1, 5), min_size=1, max_size=3).map(tuple)


class Problem:
    """A random tree, and samples with one-hot labels and weights."""

    def __init__(self, grid, rank, samples, size=1, outputs=3, seed=0):
        rng = np.random.default_rng(seed)
        modes = math.prod(grid)
        self.sizes = np.broadcast_to(size, modes)
        ranks = [rank + 3 * level for level in range(len(grid_levels(grid)))]
        self.tree = starting_tree(grid, self.sizes + 1, ranks, np.zeros(outputs), 1.0, rng)
        for factor in itertools.chain(*self.tree.factors):
            factor += 0.03 * rng.standard_normal(factor.shape, np.float32)
        self.packing = Packing(self.tree)
        self.parameters = self.packing.pack(self.tree)
        self.table = aligned_zeros((samples, self.packing.width), np.float32)
        self.table[:, : self.sizes.sum()] = rng.normal(size=(samples, self.sizes.sum()))
        self.rows = rng.permutation(samples)
        self.Y = np.eye(outputs)[rng.integers(outputs, size=samples)]
        self.weights = rng.uniform(0.5, 1.5, samples).astype(np.float32)

    def slow_outputs(self, factors, masks=None):
        found = []
        for k, row in enumerate(self.table[self.rows].astype(float)):
            entries = np.split(row, np.cumsum(self.sizes))[:-1]
            found.append(
                naive.tree_outputs(self.tree.children, factors, entries, masks and masks[k])
            )
        return np.array(found)

    def outputs(self, noise=NO_NOISE):
        works = aligned_zeros((2, self.packing.work_size), np.float32)
        return self.packing.evaluate(self.parameters, self.table, self.rows, works, noise)[0]

    def descend(self, objective, rates, batch, decay=0.0, threads=2, noise=NO_NOISE, limit=1e9):
        """Return the parameters after the steps, AdamW's mean gradient, and the sums."""
        state = aligned_zeros((3, self.packing.size), np.float32)
        state[0] = self.parameters
        sums = np.zeros((threads, LINE))
        batches.descend(
            self.packing.layout,
            Optimiser(*state, 0, np.array(rates, float), decay, batch),
            self.table,
            self.rows,
            noise,
            compiled_loss.Objective(
                objective.kind,
                objective.targets(self.Y).astype(np.float32),
                self.weights,
                objective.bends(self.Y.shape[1]),
                limit,
            ),
            aligned_zeros((threads, self.packing.work_size), np.float32),
            aligned_zeros((threads, self.packing.size), np.float32),
            sums,
        )
        return state[0], state[1], sums.sum(axis=0)

    def gradient(self, objective, **options):
        """Return the gradient of the summed loss, and that loss. A huge batch spares it the cut."""
        _, mean, sums = self.descend(objective, [0], 10**7, **options)
        return mean.astype(float) * 10**8, sums[LOSS_SUM]

    def check_gradient(self, objective, masks=None, **options):
        def loss(step):
            pairs = zip(self.tree.factors, direction, strict=True)
            moved = [[a + step * b for a, b in zip(*pair, strict=True)] for pair in pairs]
            outputs = self.slow_outputs(moved, masks)
            return self.weights @ objective.value(outputs, objective.targets(self.Y))

        gradient, found_loss = self.gradient(objective, **options)
        slopes = list(itertools.chain(*self.packing.unpack(gradient).factors))
        rng = np.random.default_rng(1)
        for _ in range(2):
            direction = [[rng.normal(size=f.shape) for f in group] for group in self.tree.factors]
            found = sum(map(np.vdot, slopes, itertools.chain(*direction)))
            expected = (loss(1e-7) - loss(-1e-7)) / 2e-7
            assert_allclose(found, expected, atol=1e-4 * np.linalg.norm(gradient))
        assert_allclose(found_loss, loss(0), 1e-4)
        # The padding must get none, or it would come alive.
        assert np.count_nonzero(gradient) == sum(map(np.count_nonzero, slopes))


@given(
    grids, st.integers(1, 35), st.integers(1, 140), st.sampled_from([1, 3, 16]), st.integers(1, 18)
)
def test_the_forward_pass(grid, rank, samples, size, outputs):
    problem = Problem(grid, rank, samples, size, outputs)
    assert_allclose(problem.outputs(), problem.slow_outputs(problem.tree.factors), 1e-4, 1e-5)


@given(grids, st.integers(1, 35), st.integers(1, 9), st.sampled_from([1, 3, 16]), st.integers(1, 3))
def test_the_gradient_against_finite_differences(grid, rank, samples, size, threads):
    Problem(grid, rank, samples, size).check_gradient(Softmax(0.1), threads=threads)


def test_the_gradient_over_many_blocks_and_leaves_of_unequal_size():
    problem = Problem((6,), 17, 4 * BLOCK + 7, [1, 15, 16, 2, 30, 16], outputs=20)
    problem.check_gradient(Softmax(0.0))


@pytest.mark.parametrize("name", ["squared", "hinge", "logistic", "huber"])
def test_each_compiled_loss_is_that_of_the_losses_module(name):
    objective = of_labels(losses.Huber(0.9) if name == "huber" else losses.as_loss(name), 3)
    assert objective.kind != GIVEN_GRADIENT
    Problem((3, 2), 5, 30).check_gradient(objective)


def test_a_users_gradient_is_passed_down_like_a_compiled_one():
    class Mine(losses.Squared):
        pass

    problem = Problem((3, 2), 5, 30)
    units = np.array([1.0, -2, 0]), np.array([1.0, 3, 0.5]), np.array([1.0, 9, 0.25])
    expected = problem.gradient(Entrywise([losses.Squared()] * 3, *units))[0]
    mine = Entrywise([Mine()] * 3, *units)
    problem.Y = mine.gradient(problem.outputs(), problem.Y)
    assert_allclose(problem.gradient(mine)[0], expected, 1e-3, 1e-4)


def test_dropout_acts_alike_in_both_passes():
    problem = Problem((5, 5), 4, 7)
    pool = np.random.default_rng(0).choice([0, 1.5], 2000).astype(np.float32)
    noise = NO_NOISE._replace(key=5, first_place=11, masks=pool)
    # The kernel takes the nodes depth first. Of the 9 + 4 + 1 + 1, those in the middle are dropped.
    order = []

    def visit(node):
        for child in problem.tree.children[node]:
            if child >= 25:
                visit(child - 25)
        order.append(node)

    visit(14)

    def mask(sample, node):
        with np.errstate(over="ignore"):
            start = random_bits(noise, sample, 4 + order.index(node)) % MASK_STARTS
        return pool[start:][: problem.tree.ranks[node]] if 9 <= node < 14 else 1

    masks = [[mask(sample, node) for node in range(15)] for sample in range(7)]
    expected = problem.slow_outputs(problem.tree.factors, masks)
    assert_allclose(problem.outputs(noise), expected, 1e-4, 1e-5)
    assert not np.allclose(problem.outputs(), expected, 0.1)
    problem.check_gradient(Softmax(0.1), masks, noise=noise)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("weight", [0.1, 30])  # the second has its gradients cut
def test_the_steps_are_adamw(threads, weight):
    problem = Problem((3, 3), 5, 50)
    problem.weights *= weight
    whole = problem.rows, problem.Y, problem.weights
    start = problem.parameters
    rates = [0.01, 0.03, 0.02]
    found = problem.descend(Softmax(0.1), rates, 20, decay=2.0, threads=threads)[0]

    def gradient_of(parameters, step):
        problem.rows, problem.Y, problem.weights = (a[20 * step : 20 * step + 20] for a in whole)
        problem.parameters = parameters
        return problem.gradient(Softmax(0.1))[0] / 20

    decays = 2.0 * (np.arange(len(start)) < problem.packing.layout.first_bias)
    assert_allclose(found, naive.adamw(start, gradient_of, rates, decays), atol=2e-4)


@pytest.mark.parametrize(("grid", "size"), [((7,), 1), ((4, 5), 3), ((3, 3, 4), 2)])
@pytest.mark.parametrize(("shift", "flip"), [(1, False), (0, True), (1, True)])
def test_every_move_is_drawn_and_no_other(grid, size, shift, flip):
    problem = Problem(grid, 4, 1, size, outputs=8)
    width = math.prod(grid) * size
    sample = problem.table[0, :width].reshape(*grid, size).copy()
    problem.rows = np.zeros(1500, int)
    sides = np.array([*(1, 1, *grid)[-3:], size])
    drawn = problem.outputs(NO_NOISE._replace(key=3, grid=sides, shift=shift, flip=flip))
    shifts = itertools.product(range(-shift, shift + 1), repeat=len(grid))
    copies = [naive.moved(sample, each, side) for each in shifts for side in {False, flip}]
    problem.table = aligned_zeros((len(copies), problem.packing.width), np.float32)
    problem.table[:, :width] = np.reshape(copies, (len(copies), -1))
    problem.rows = np.arange(len(copies))
    matches = (drawn[:, None] == problem.outputs()).all(axis=2)
    assert_array_equal(matches.sum(axis=1), 1)
    assert matches.sum(axis=0).min() > 0.3 * 1500 / len(copies)


def test_a_wild_sample_neither_overflows_nor_drowns_its_batch():
    problem = Problem((8, 8), 8, 20)
    problem.weights[0] = 0
    expected = problem.gradient(Softmax(0.1), limit=30.0)[0]
    problem.weights[0] = 1
    problem.table[problem.rows[0], :64] = 1e4
    assert np.isfinite(problem.outputs()).all()
    assert_allclose(problem.gradient(Softmax(0.1), limit=30.0)[0], expected, 1e-4, 1e-5)


def test_packing_loses_nothing():
    problem = Problem((5, 3), 18, 1, 3)
    unpacked = problem.packing.unpack(problem.parameters)
    assert isinstance(unpacked, TensorTree)
    pairs = zip(*(itertools.chain(*t.factors) for t in (unpacked, problem.tree)), strict=True)
    assert all(np.array_equal(*pair) for pair in pairs)
