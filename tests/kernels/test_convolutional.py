"""The kernels of a convolutional network, against its formula and finite differences."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ttlearn.kernels import simd
from ttlearn.kernels.arrays import aligned_zeros
from ttlearn.kernels.descent.adamw import Optimiser
from ttlearn.kernels.descent.loss import GIVEN_GRADIENT, Objective
from ttlearn.kernels.descent.noise import MASK_STARTS, NO_NOISE
from ttlearn.solvers.descent.conv_packing import ConvPacking
from ttlearn.solvers.descent.conv_recipe import starting_network
from ttlearn.tensor.convolutional import plan_levels

import naive

grids = st.tuples(st.integers(1, 7), st.integers(1, 7), st.integers(1, 3))
ranks = st.sampled_from(["16p 32p 48d", "16 16p 16", "32p 32p", "48 16d"])
SMALL = 1e-3  # of the outputs' gradient, so that nothing is clipped


class Problem:
    """A random network, samples, and a gradient for their outputs."""

    def __init__(self, grid, ranks, samples, is_half=False, outputs=3):
        rng = np.random.default_rng(samples)
        length = plan_levels(grid, ranks, outputs)[0].length
        self.white = np.eye(length) + np.diag(rng.random(length)) + 0.05
        start = starting_network(grid, ranks, self.white, np.zeros(outputs), np.ones(outputs), rng)
        for factor in start.factors:
            factor[0] = rng.normal(0, 0.2, factor.shape[1])
        self.network = start
        self.packing = ConvPacking(start, is_half, self.white, most_block=4)
        self.table = rng.standard_normal((samples, np.prod(grid)), np.float32)
        self.rows = rng.permutation(samples)
        self.slopes = SMALL * rng.standard_normal((samples, outputs), np.float32)

    def outputs(self, network=None, noise=NO_NOISE):
        parameters = self.packing.pack(network or self.network)
        works = aligned_zeros((2, self.packing.work_size), np.float32)
        return self.packing.evaluate(parameters, self.table, self.rows, works, noise)[0]

    def step(self, threads=2, noise=NO_NOISE, rate=0.1, decay=0.5):
        """Return the factors of the summed gradient, and those after one step."""
        packing, count = self.packing, len(self.rows)
        parameters = packing.pack(self.network)
        mean, square = np.zeros_like(parameters), np.zeros_like(parameters)
        optimiser = Optimiser(parameters, mean, square, 0, np.array([rate]), decay, count)
        objective = Objective(GIVEN_GRADIENT, self.slopes, np.ones(count, "f4"), np.zeros(99), 1.0)
        works = aligned_zeros((threads, packing.work_size), np.float32)
        gradients, sums = aligned_zeros((threads, packing.size), "f4"), np.zeros((threads, 16))
        packing.descend(optimiser, self.table, self.rows, noise, objective, works, gradients, sums)
        mean[packing.levels[-1].weights :] *= 10  # AdamW's mean takes a tenth
        found = packing.unpack(count * mean).factors
        found[0][1:] = np.linalg.solve(self.white, found[0][1:])
        return found, packing.unpack(parameters).factors


@given(grids, ranks, st.integers(1, 11), st.booleans())
def test_the_outputs_are_the_formulas(grid, ranks, samples, is_half):
    problem = Problem(grid, ranks, samples, is_half, outputs=19)
    expected = problem.network.evaluate(problem.table[problem.rows].astype(float))
    assert_allclose(problem.outputs(), expected, atol=0.03 if is_half else 2e-5)


def test_the_formula_is_that_of_the_definition():
    problem = Problem((5, 4, 2), "16p 16 32d", 1)
    expected = naive.convolutional_outputs(problem.table.reshape(5, 4, 2), problem.network)
    assert_allclose(problem.network.evaluate(problem.table)[0], expected, atol=1e-5)


@given(grids, ranks, st.integers(1, 11), st.booleans(), st.integers(1, 3))
def test_the_gradient_is_that_of_finite_differences(grid, ranks, samples, is_half, threads):
    problem = Problem(grid, ranks, samples, is_half)
    found, _ = problem.step(threads)
    rng = np.random.default_rng(0)
    for index, gradient in enumerate(found):
        for span in (slice(1), slice(1, None)):  # b, and then W
            change = np.zeros(gradient.shape)
            change[span] = 1e-6 * rng.normal(size=change[span].shape)
            ends = []
            for sign in (1, -1):
                factors = [factor.astype(float) for factor in problem.network.factors]
                factors[index] += sign * change
                network = replace(problem.network, factors=factors)
                ends.append(np.sum(network.evaluate(problem.table[problem.rows]) * problem.slopes))
            allowed = (0.08 if is_half else 1e-4) * 1e-6 * np.linalg.norm(gradient[span])
            assert abs(np.sum(gradient * change) - (ends[0] - ends[1]) / 2) <= allowed


def test_both_passes_draw_the_same_moves_and_dropout(rng):
    problem = Problem((6, 5, 1), "16p 32d", 9)
    masks = 2 * rng.integers(0, 2, MASK_STARTS + problem.packing.mask_size).astype("f4")
    noise = NO_NOISE._replace(grid=np.array([1, 6, 5, 1]), shift=1, flip=True, masks=masks)
    assert abs(problem.outputs(noise=noise) - problem.outputs()).max() > 0.1
    found, _ = problem.step(noise=noise)
    change = 3e-3 * found[0] / np.linalg.norm(found[0])
    first, *rest = problem.network.factors
    networks = (replace(problem.network, factors=[first + s * change, *rest]) for s in (1, -1))
    high, low = (np.sum(problem.outputs(network, noise) * problem.slopes) for network in networks)
    assert (high - low) / 2 == pytest.approx(np.sum(found[0] * change), rel=0.01)


@pytest.mark.parametrize("is_half", [False, True])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_step_is_muons(is_half, threads):
    problem = Problem((6, 6, 1), "16p 32p 48d", 40, is_half)
    gradients, stepped = problem.step(threads)
    for index, (gradient, before) in enumerate(
        zip(gradients[:-1], problem.network.factors, strict=False)
    ):
        white = np.eye(len(gradient) - 1) if index else problem.white
        change = white @ naive.newton_schulz(white @ gradient[1:])
        change *= 0.1 * np.sqrt(max(1, change.shape[1] / len(change)))
        error = stepped[index][1:] - (0.95 * before[1:] - change)
        assert np.linalg.norm(error) < (0.1 if is_half else 1e-3) * np.linalg.norm(change)
        assert_allclose(stepped[index][0], before[0] - 0.0125 * np.sign(gradient[0]), atol=5e-3)


@pytest.mark.skipif(os.environ.get("NUMBA_CPU_NAME") is not None, reason="it is that other run")
@pytest.mark.skipif("+avx2" not in simd.FEATURES, reason="needs AVX2")
def test_the_same_with_avx2():
    chosen = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:xdist", "-o", "addopts=", __file__]
    done = subprocess.run(command, env=os.environ | chosen, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:]
