"""One Newton step on one core, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from ttlearn.kernels import newton
from ttlearn.losses import Huber, Logistic, Squared, SquaredHinge
from ttlearn.solvers.sweeps.newton_step import HingeTerms, LossTerms, NewtonSolver, WorkingSet
from ttlearn.solvers.sweeps.stacks import PlainChain
from ttlearn.tensor.stack import pad_samples

SHAPES = st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 4))
RIDGE = 0.7


def one_step(seed, shape, loss, kind):
    """Return the problem's matrix, signs, weights and core, and the core after one step."""
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(rows, 150)) for rows in shape]
    core = 0.3 * rng.normal(size=shape)
    signs, weights = rng.choice([-1.0, 1.0], 150), rng.random(150)
    design = np.einsum("aj,ij,cj->jaic", *factors).reshape(150, -1)
    left, vectors, right = map(pad_samples, factors)
    samples = WorkingSet([vectors], *pad_samples(np.array([signs, weights, signs])))
    chain = PlainChain([core, np.zeros((shape[2], 1, 1))], [vectors, vectors])
    chain.stacks[:2] = left, right
    solver = NewtonSolver(chain, kind(loss, samples, 0.05), 0.0, RIDGE, rng)
    found = solver(chain, 0).ravel()
    assert_allclose(solver.outputs[:150], design @ found, atol=1e-10)
    return design, signs, weights, core.ravel(), found


@given(st.integers(0, 999), SHAPES)
def test_a_hinge_step_is_the_newton_step_and_its_line_search(seed, shape):
    design, signs, weights, entries, found = one_step(seed, shape, SquaredHinge(), HingeTerms)
    inside = weights * (signs * (design @ entries) < 1)
    hessian = design.T * inside @ design + RIDGE * np.eye(len(entries))
    direction = np.linalg.solve(hessian, design.T @ (inside * signs)) - entries

    def objective(step):
        moved = entries + step * direction
        return weights @ np.maximum(0, 1 - signs * (design @ moved)) ** 2 + RIDGE * moved @ moved

    step = optimize.minimize_scalar(objective, bounds=(0, 1.5), options={"xatol": 1e-9}).x
    assert_allclose(found, entries + step * direction, atol=1e-4)


@given(st.integers(0, 999), SHAPES, st.sampled_from([Squared(), Logistic(), Huber(0.2)]))
def test_a_step_under_any_loss_goes_in_newtons_direction_and_downhill(seed, shape, loss):
    design, signs, weights, entries, found = one_step(seed, shape, loss, LossTerms)
    f = design @ entries
    slopes = loss.gradient(f, signs)
    curvatures = np.maximum(
        loss.curvature(f, signs), abs(slopes) / np.maximum(abs(f - signs), 0.05)
    )
    hessian = design.T * (weights * curvatures) @ design + 2 * RIDGE * np.eye(len(entries))
    direction = -np.linalg.solve(hessian, design.T @ (weights * slopes) + 2 * RIDGE * entries)
    step = (found - entries) @ direction / (direction @ direction)
    assert 0.1 < step < 1.001
    assert_allclose(found, entries + step * direction, atol=1e-4)
    before, after = (
        weights @ loss.value(design @ core, signs) + RIDGE * core @ core
        for core in (entries, found)
    )
    assert after < before


def test_the_drawn_samples_stand_for_all_those_inside_the_margin(rng):
    outputs, weights = rng.normal(0.5, 1, 20_000), rng.random(20_000)
    ones = np.ones((1, 20_000))
    pulls, bends = np.empty((2, 20_000))
    scaled = np.empty((1, 20_000))
    newton.hinge_derivatives(outputs, ones[0], weights, pulls, bends)
    inside, drawn = newton.draw_for_hessian(pulls, bends, ones, 1000, 0.5, scaled)
    assert inside.tolist() == np.flatnonzero(outputs < 1).tolist()
    assert len(drawn) == pytest.approx(1000, abs=5) and set(drawn) < set(inside)
    assert np.sum(scaled[0, drawn] ** 2) == pytest.approx(weights[inside].sum(), rel=0.05)
