"""Pieces of one trajectory that are fitted so that they meet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttlearn.datasets import flows
from ttlearn.datasets.flows import law_error
from ttlearn.dynamics import EquationLearner
from ttlearn.dynamics.measurements.inputs import gather
from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.shooting.joining import JoinedShooting, join
from ttlearn.dynamics.shooting.search import first_stage
from ttlearn.dynamics.terms.formulas import Factor, Law
from ttlearn.kernels.flows import POWER

X, Y = (Factor(0, POWER, 1),), (Factor(1, POWER, 1),)
SPIRAL = Law(((0, X), (0, Y), (1, X), (1, Y)), np.array([-0.1, -1, 1, -0.1]))


def spiral_stage(rng, runs=1, jumps=0.0):
    t = np.linspace(0, 12, 120)
    path = np.exp(-t / 10)[:, None] * np.column_stack([np.cos(t), np.sin(t)])
    path[60:] *= 1 + jumps
    measured = [path + 0.01 * rng.standard_normal(path.shape) for _ in range(runs)]
    return first_stage(Record.of(gather(measured, [t] * runs, None, None), 1), [], [SPIRAL])


@pytest.mark.parametrize("runs", [1, 3])
def test_joined_pieces_give_the_fit_of_whole_runs(rng, runs):
    stage = spiral_stage(rng, runs)
    assert len(stage.shooting.pieces) > 5 * runs
    whole = type(stage.shooting)(stage.record, stage.record.whole_runs, stage.noise, care=10)
    expected = whole.fit(SPIRAL, whole.starts(stage.best.path))

    joined = join(stage.shooting, stage.best).fit
    assert_allclose(joined.law.coefficients, expected.law.coefficients, atol=2e-5)
    assert_allclose(joined.path, expected.path, atol=1e-4)
    assert not np.allclose(stage.best.path, expected.path, atol=1e-3)


def test_the_joined_problem_knows_the_coefficients_as_well_as_a_whole_run_does(rng):
    stage = spiral_stage(rng)
    fit = join(stage.shooting, stage.best).fit
    whole = type(stage.shooting)(stage.record, stage.record.whole_runs, stage.noise)
    joined = JoinedShooting(stage.shooting, gap_share=1e-4)
    found = joined.linearise(fit.law, joined.starts(fit.path)).columns
    expected = whole.linearise(fit.law, whole.starts(fit.path)).columns
    assert_allclose(found.T @ found, expected.T @ expected, rtol=0.01, atol=100)


def test_pieces_of_a_record_with_a_jump_do_not_meet(rng):
    stage = spiral_stage(rng, jumps=0.15)
    assert stage.noise.explains_residuals
    assert join(stage.shooting, stage.best) is None


@pytest.mark.filterwarnings("error::ttlearn.PoorFitWarning")
@pytest.mark.parametrize(("noise", "seed"), [(0.01, 6), (0.1, 108)])
def test_a_piece_that_goes_astray_at_a_saddle_changes_no_term(noise, seed):
    system = flows.lorenz()
    model = EquationLearner().fit(*system.measure(5000, noise, seed))
    assert [*map(set, model.terms_)] == [*map(set, system.laws)]
    assert law_error(model.terms_, system.laws) < noise / 10


def test_joining_makes_a_chaotic_law_more_certain(monkeypatch):
    measured = flows.lorenz().measure(2000, 0.01, 0)

    def errors():
        return np.array([error for *_, error in EquationLearner().fit(*measured).coefficients()])

    joined = errors()
    monkeypatch.setattr("ttlearn.dynamics.shooting.outcome.join", lambda *_: None)
    assert np.median(joined / errors()) < 0.9
