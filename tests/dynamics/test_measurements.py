"""Records as people measure them: short, uneven, rounded and spiky, with laws of other kinds."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import odeint

from ttlearn import PoorFitWarning, load, save
from ttlearn.basis import Sine
from ttlearn.datasets import flows
from ttlearn.datasets.flows import law_error
from ttlearn.dynamics import BlowUpWarning, EquationLearner
from ttlearn.dynamics.measurements.controls import control_polynomials, controls_at
from ttlearn.dynamics.measurements.inputs import gather
from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.shooting import selection
from ttlearn.dynamics.shooting.search import first_stage
from ttlearn.dynamics.simulation import blows_up
from ttlearn.dynamics.terms.formulas import Factor, Law
from ttlearn.kernels.flows import POWER

pytestmark = pytest.mark.filterwarnings("error::ttlearn.PoorFitWarning")

SPIRAL = [{(1, 0): -0.1, (0, 1): -1}, {(1, 0): 1, (0, 1): -0.1}]
PREDATORS = [{(1, 0): 1.1, (1, 1): -0.4}, {(0, 1): -0.6, (1, 1): 0.2}]


def solved(rule, start, t):
    return odeint(rule, start, t, rtol=1e-11, atol=1e-11)


def spiral(t):
    return np.exp(-t / 10)[:, None] * np.column_stack([np.cos(t), np.sin(t)])


def predators(t, start=(7, 2)):
    return solved(lambda s, _: [s[0] * (1.1 - 0.4 * s[1]), s[1] * (0.2 * s[0] - 0.6)], start, t)


def noisy(X, share, rng):
    return X + share * X.std(axis=0) * rng.standard_normal(X.shape)


def assert_laws(model, laws, error):
    assert [*map(set, model.terms_)] == [*map(set, laws)], model.equations()
    assert law_error(model.terms_, laws) < error


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([20, 45, 100]))
def test_random_times_give_the_exact_law(seed, rows):
    t = np.sort(np.random.default_rng(seed).uniform(0, 12, rows))
    model = EquationLearner().fit(spiral(t), t)
    assert_laws(model, SPIRAL, 1e-6)
    assert not model.spikes_


@pytest.mark.filterwarnings("ignore::ttlearn.PoorFitWarning")
@pytest.mark.parametrize("seed", range(6))
def test_random_times_suit_a_basis_of_ones_own(seed):
    t = np.sort(np.random.default_rng(seed).uniform(0, 20, 100))
    assert_laws(EquationLearner(1, [lambda x: x]).fit(spiral(t), t), SPIRAL, 1e-3)


def test_twenty_noisy_rows_give_the_law_and_its_start(rng):
    t = np.arange(20.0)
    model = EquationLearner().fit(noisy(predators(t), 0.03, rng), t)
    assert_laws(model, PREDATORS, 0.03)
    assert_allclose(model.starts_, [[7, 2]], atol=0.15)


def test_many_runs_of_five_rows(rng):
    t = np.arange(5) * 0.3
    runs = [predators(t, start) for start in rng.uniform(1, 7, (30, 2))]
    model = EquationLearner().fit([own + 0.02 * rng.normal(size=own.shape) for own in runs], 0.3)
    assert_laws(model, PREDATORS, 0.02)
    assert_allclose(model.starts_, [own[0] for own in runs], atol=0.06)


@pytest.mark.parametrize("rows", [[40, 111, 250], [0, 70, 71, 73, 299]], ids=str)
def test_spikes_are_set_aside_and_named(rng, rows):
    t = np.linspace(0, 25, 300)
    X = noisy(predators(t), 0.01, rng)
    X[rows, rng.integers(2, size=len(rows))] += rng.choice([-1, 1], len(rows)) * 4
    model = EquationLearner().fit(X, t)
    assert_laws(model, PREDATORS, 0.005)
    assert model.spikes_ == [(0, row) for row in rows]
    assert f"rows {', '.join(str(row + 1) for row in rows)}" in model.choice_


def test_spikes_are_set_aside_in_a_system_too_large_to_simulate():
    system = flows.lorenz96(8)
    X, t = system.measure(1500, 0.001, 0)
    X[[300, 900], [1, 5]] += 30
    model = EquationLearner().fit(X, t)
    assert "weak form" in model.choice_ and model.spikes_ == [(0, 300), (0, 900)]
    assert_laws(model, system.laws, 1e-3)


@pytest.mark.parametrize(("rows", "quantum"), [(150, 0.1), (3000, 0.1), (3000, 0.01)])
def test_rounding_changes_no_term(rows, quantum):
    t = np.linspace(0, 40, rows)
    model = EquationLearner(basis="auto").fit(np.round(2 * spiral(t) / quantum) * quantum, t)
    assert_laws(model, SPIRAL, quantum / 5)


def test_noise_that_grows_with_the_reading_gives_no_warning(rng):
    t = np.linspace(0, 10, 150)
    X = solved(lambda s, _: [s[0] * (1.8 - 1.4 * s[1]), s[1] * (1.6 * s[0] - 3)], [8, 3.4], t)
    model = EquationLearner().fit(X * (1 + 0.05 * rng.standard_normal(X.shape)), t)
    assert_laws(model, [{(1, 0): 1.8, (1, 1): -1.4}, {(0, 1): -3, (1, 1): 1.6}], 0.01)


def test_a_finely_sampled_record_is_thinned_for_the_search(rng):
    t = np.linspace(0, 15, 20_000)
    assert_laws(EquationLearner().fit(noisy(spiral(t), 0.05, rng), t), SPIRAL, 1e-3)


@pytest.mark.parametrize(
    ("rule", "start", "order", "equation"),
    [
        (lambda x, v: -4 * np.sin(x) - 0.2 * v, [2.8, 0], 2, "x0'' = -0.2 x0' - 4 sin(x0)"),
        (lambda x, v: -4 * x - 0.3 * v * abs(v), [3, 0], 2, "x0'' = -4 x0 - 0.3 x0' |x0'|"),
        (lambda x, v: -4 * x - 0.2 * np.tanh(v / 1e-4), [3, 0], 2, "x0'' = -4 x0 - 0.2 sign(x0')"),
        (lambda x, v: 0.2 - 2 * x / (3 + x), [9, 0], 1, "x0' = 0.2 - 2 (x0 / (3 + x0))"),
        (lambda x, v: -2 * x - 1.5 * x**3, [2, 0], 2, "x0'' = -2 x0 - 1.5 x0^3"),
    ],
)
def test_auto_keeps_other_functions_only_where_they_are_better(rng, rule, start, order, equation):
    t = np.linspace(0, 15, 400)
    X = solved(lambda s, _: [s[1], rule(*s)] if order == 2 else [rule(*s), 0], start, t)[:, :1]
    model = EquationLearner(basis="auto", order=order)
    save(model.fit(noisy(X, 0.003 if order == 2 else 0, rng), t), "model.npz")
    model = load("model.npz")
    assert model.equations(2) == [equation]
    assert_allclose(model.simulate(start[:order], t), X, atol=0.02)
    assert model.predict([[1, -1][: 1 + model.is_damped_]]) == pytest.approx(rule(1, -1), rel=0.02)


def test_auto_serves_maps_and_given_derivatives(rng):
    X = rng.uniform(0.1, 6, (200, 2))
    following = np.column_stack([3 * X[:, 0] / (2 + X[:, 0]), X[:, 0] * np.sin(X[:, 1]) - X[:, 1]])
    model = EquationLearner(basis="auto", discrete=True).fit(X, derivatives=following)
    assert model.equations() == ["next x0 = 3 (x0 / (2 + x0))", "next x1 = -1 x1 + 1 x0 sin(x1)"]
    assert_allclose(model.predict(X), following, atol=1e-9)


def test_a_polynomial_for_a_sine_is_called_an_approximation(rng):
    t = np.linspace(0, 20, 400)
    swing = noisy(solved(lambda s, _: [s[1], -np.sin(s[0])], [1.5, 0], t), 0.005, rng)
    with pytest.warns(PoorFitWarning, match=r"approximation.*sin\(x0\) in x1'.*basis='auto'"):
        EquationLearner().fit(swing, t)


def test_a_law_beyond_every_basis_is_called_an_approximation():
    t = np.linspace(0, 10, 200)  # x' = -sqrt(x)
    with pytest.warns(PoorFitWarning) as caught:
        EquationLearner().fit((5.05 - t / 2) ** 2, t)
    assert "approximation over the measured range" in str(caught[0].message)


def test_a_lagging_heater_gets_a_short_law_that_holds_for_other_inputs(rng):
    t = np.arange(600.0)

    def heated(levels):
        push = np.repeat(levels, 100)

        def rule(s, now):
            return [(push[min(int(now), 599)] - s[0]) / 9, s[0] / 300 - s[1] / 120]

        return odeint(rule, [0, 0], t, hmax=1)[:, 1:] + 20, push

    X, push = heated([90, 90, 10, 50, 0, 70])
    with warnings.catch_warnings(action="ignore"):
        model = EquationLearner(basis="auto").fit(noisy(X, 0.005, rng), t, controls=push)
    X, push = heated([30, 100, 100, 100, 20, 0])
    assert set(model.terms_[0]) == {(0, 0), (1, 0), (0, 1)}
    assert np.std(model.simulate(X[0], t, push) - X) < 0.15 * np.std(X)


def test_a_law_that_blows_up_on_its_record_gives_way_to_a_simpler_one():
    # The pieces follow x' = x^2, but each is put back, so one simulation of them all blows up.
    t = np.arange(120) * 0.1
    record = Record.of(gather(1 / (1 - t % 0.6 + 1e-9 * t), t, None, None), 1)
    square = (Factor(0, POWER, 2),)
    stage = first_stage(record, [[(), square]], [Law(((0, square),), np.ones(1))])
    assert selection.whole_path(stage, stage.best) is None
    assert selection.whole_path(stage, selection.choose(stage, record).fit) is not None


def test_an_approximation_that_other_controls_would_blow_up_gives_way():
    # x' = x^2 - x + u escapes if u stays high, which in the record it does only for one row.
    t = np.arange(300) * 0.1
    u = np.where(np.arange(300) % 5 == 0, 0.8, 0.0)
    x = np.full(300, 0.74)  # near the unstable rest point, where the square matters
    for k in range(299):
        x[k + 1] = odeint(lambda s, _, push: s**2 - s + push, x[k], [0, 0.1], (u[k],))[1, 0]
    record = Record.of(gather(x + 0.003 * np.sin(t), t, None, u), 1)
    terms = [(Factor(0, POWER, 2),), (Factor(0, POWER, 1),), (Factor(1, POWER, 1),)]
    law = Law(tuple((0, term) for term in terms), np.array([1.0, -1.0, 1.0]))
    stage = first_stage(record, [terms], [law])
    held_high = replace(record, controls=np.full_like(record.controls, 0.8))
    assert blows_up(stage.best.law, held_high) and not blows_up(stage.best.law, record)
    assert not blows_up(selection.choose(stage, record).fit.law, held_high)


def test_controls_are_smooth_unless_they_are_steps():
    t = np.arange(40.0)
    polynomials = control_polynomials(t, np.column_stack([np.sin(t), t // 8 % 3]))
    assert_allclose(controls_at(15.5, t, polynomials), [np.sin(15.5), 1], atol=2e-4)


def test_the_compiled_simulation_agrees_with_scipys():
    t = np.linspace(0, 20, 300)
    X = solved(lambda x, now: -np.sin(x) + np.sin(np.cos(now)), [2], t)
    model = EquationLearner(basis=[Sine()], degree=1).fit(X, t, controls=np.cos(t))
    push = np.sin(t / 2)
    expected = model.simulate([1], t, lambda now: np.sin(now / 2))
    assert_allclose(model.simulate([1], t, push), expected, atol=1e-7)


def test_a_path_into_a_pole_is_a_blow_up():
    t = np.linspace(0, 10, 100)
    X = solved(lambda x, _: 1 - 3 * x / (2 + x), [9], t)
    model = EquationLearner(basis="auto").fit(X, t)
    pole = -model.basis_.modes[0].functions[-1].constant
    with pytest.warns(BlowUpWarning):
        assert np.isnan(model.simulate([pole], t)[1:]).all()


def test_a_chaotic_law_that_only_just_follows_its_record_is_called_sensitive():
    X, t = flows.lorenz().measure(600, 0.05, 0)
    with pytest.warns(PoorFitWarning, match="sensitive"):
        EquationLearner().fit(X[::4], t[::4])
