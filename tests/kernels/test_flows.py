"""The simulation and subset kernels, against slow and obvious versions."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import odeint

from ttlearn.dynamics.measurements.controls import control_polynomials
from ttlearn.dynamics.terms.formulas import Factor, Law, packed
from ttlearn.dynamics.terms.subsets import CODES
from ttlearn.kernels import flows
from ttlearn.kernels.subsets import beam_search

TIMES = np.linspace(0, 2, 21)
# The variables are x, the control u, and the velocity v.
ENTRIES = (
    (0, (Factor(0, flows.POWER, 3), Factor(1, flows.POWER, 1))),
    (0, (Factor(0, flows.SINE, 2),)),
    (0, (Factor(0, flows.COSINE, 1), Factor(2, flows.POWER, 1))),
    (0, (Factor(2, flows.DRAG),)),
    (0, (Factor(0, flows.SATURATION, 9),)),
    (0, (Factor(0, flows.HILL, 0.7),)),
)


def simulate(law, start, least_step=0.0):
    stepping = flows.Stepping(np.full((21, 2), 1e-12), np.full(2, 1e6), least_step, 10**5)
    controls = control_polynomials(TIMES, TIMES[:, None] ** 2 / 4)
    problem = TIMES, controls, np.array([[0, 21]]), np.array([start]), 2
    return flows.simulate(packed(law.unknowns(), law.coefficients), *problem, stepping, True)[0]


def slopes_by_differences(law, start, size, least_step=0.0):
    def moved(step):
        return simulate(law.moved(step[2:]), start + step[:2], least_step)[:, :, 0]

    steps = size * np.eye(2 + len(law.unknowns()))
    return np.stack([(moved(step) - moved(-step)) / (2 * size) for step in steps], axis=2)


@given(st.integers(0, 999))
def test_a_path_and_its_derivatives(seed):
    rng = np.random.default_rng(seed)
    c = -rng.uniform(0.1, 0.5, 6)
    start = rng.uniform(-1, 1, 2)

    def rule(state, t):
        x, v = state
        terms = x**3 * t**2 / 4, np.sin(2 * x), np.cos(x) * v, v * abs(v), x / (9 + x)
        return v, c @ [*terms, x**2 / (0.49 + x**2)]

    found = simulate(Law(ENTRIES, c), start)
    assert_allclose(found[:, :, 0], odeint(rule, start, TIMES, rtol=1e-12, atol=1e-12), atol=1e-8)
    assert_allclose(found[:, :, 1:], slopes_by_differences(Law(ENTRIES, c), start, 1e-5), atol=1e-4)


def test_the_derivatives_allow_for_the_jump_of_dry_friction():
    entries = (0, (Factor(0, flows.POWER, 1),)), (0, (Factor(2, flows.SIGN),))
    law = Law(entries, np.array([-9.0, -0.8]))
    start = np.array([1.0, 0.3])
    expected = slopes_by_differences(law, start, 1e-3, 1e-7)
    assert_allclose(simulate(law, start, 1e-7)[:, :, 1:], expected, atol=2e-3)


@given(st.integers(0, 999), st.integers(1, 3))
def test_each_pieces_starts_are_solved_for(seed, size):
    system = np.random.default_rng(seed).normal(size=(20, size + 4))
    pieces = np.array([[0, 7], [9, 20]])
    rest = system.copy()
    found = flows.eliminate_starts(rest, pieces, size)
    for own, rows in zip(found, itertools.starmap(slice, pieces), strict=True):
        starts, others = np.hsplit(system[rows], [size])
        assert_allclose(own, np.linalg.lstsq(starts, others, rcond=None)[0], atol=1e-9)
        assert_allclose(rest[rows, size:], others - starts @ own, atol=1e-9)


@given(st.integers(0, 999), st.sampled_from([(), (2,)]))
def test_a_wide_beam_finds_every_set_and_its_residual(seed, kept):
    columns = np.random.default_rng(seed).normal(size=(7, 9))
    masks, squares = beam_search(columns, np.array(kept, np.int64), 3, 20, CODES)
    rest = set(range(6)) - set(kept)
    expected = [sorted(kept + own) for n in range(4) for own in itertools.combinations(rest, n)]
    assert sorted(np.flatnonzero(mask).tolist() for mask in masks) == sorted(expected)
    for mask, found in zip(masks, squares, strict=True):
        A = columns[:-1][mask].T
        residual = columns[-1] - A @ np.linalg.lstsq(A, columns[-1], rcond=None)[0]
        assert_allclose(found, residual @ residual)
