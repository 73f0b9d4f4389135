import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint

from ttlearn import PoorFitWarning, load, save
from ttlearn.basis import Cosine, FunctionMajor, Sine
from ttlearn.datasets import flows
from ttlearn.datasets.flows import law_error
from ttlearn.datasets.systems import kuramoto
from ttlearn.dynamics import BlowUpWarning, EquationLearner

pytestmark = pytest.mark.filterwarnings("error::ttlearn.PoorFitWarning")

OSCILLATOR = flows.van_der_pol()
X, T = OSCILLATOR.measure(3000, 0.01, 0)


def solved(rule, start, t):
    return odeint(rule, start, t, rtol=1e-11, atol=1e-11)


def assert_laws(model, laws, error):
    assert [*map(set, model.terms_)] == [*map(set, laws)], model.equations()
    assert law_error(model.terms_, laws) < error


@pytest.mark.parametrize(("noise", "error"), [(0, 1e-8), (0.01, 1e-3), (0.05, 1e-2)])
@pytest.mark.parametrize("system", [flows.lorenz(), OSCILLATOR], ids=["lorenz", "van der pol"])
def test_noisy_trajectories_give_the_right_terms(system, noise, error):
    assert_laws(EquationLearner().fit(*system.measure(5000, noise, 50)), system.laws, error)


@settings(max_examples=6)
@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.sampled_from([0, 1e4]))
def test_units_and_the_clocks_origin_do_not_matter(powers, origin):
    *units, second = 10.0 ** np.array(powers)
    plain, scaled = (
        EquationLearner().fit(X, T),
        EquationLearner().fit(X * units, (T + origin) * second),
    )
    assert [*map(set, scaled.terms_)] == [*map(set, plain.terms_)]
    np.testing.assert_allclose(
        scaled.predict(X * units) * second / units, plain.predict(X), atol=1e-3
    )


def test_uneven_times_gaps_and_several_named_trajectories(rng):
    frames, times = [], []
    for seed in range(3):
        states, t = OSCILLATOR.measure(2500, 0.01, seed)
        kept = (rng.random(len(t)) < 0.5) & (np.abs(t - 12) > 2)
        states[rng.integers(len(t), size=50), seed % 2] = np.nan
        frames.append(pd.DataFrame(states[kept], columns=["u", "v"]).iloc[:, :: (-1) ** seed])
        times.append(t[kept])
    model = EquationLearner().fit(frames, times)
    assert_laws(model, OSCILLATOR.laws, 3e-3)
    assert model.equations(2) == ["u' = 1 v", "v' = -1 u + 2 v - 2 u^2 v"]
    assert model.equations(2, latex=True)[1] == r"\dot{v} = -1\,u + 2\,v - 2\,u^{2}\,v"


def test_standard_errors_are_of_the_size_of_the_errors():
    ratios = []
    for seed in range(8):
        model = EquationLearner().fit(*OSCILLATOR.measure(3000, 0.02, seed))
        for found, errors, true in zip(
            model.terms_, model.uncertainties_, OSCILLATOR.laws, strict=True
        ):
            ratios += [(found[term] - value) / errors[term] for term, value in true.items()]
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 2


def test_controls_are_used_and_simulated(rng):
    t = np.arange(3000) * 0.01
    push = np.sin(1.3 * t) + np.cos(0.17 * t**1.5)
    x = solved(lambda x, s: -x - x**3 + 2 * (np.sin(1.3 * s) + np.cos(0.17 * s**1.5)), [1], t)
    model = EquationLearner().fit(x + 0.005 * rng.standard_normal(x.shape), 0.01, controls=push)
    assert_laws(model, [{(1, 0): -1, (3, 0): -1, (0, 1): 2}], 1e-2)
    np.testing.assert_allclose(model.simulate([1], t[:500], push[:500]), x[:500], atol=1e-2)
    with pytest.raises(ValueError, match=r"controls \(u0\)"):
        model.simulate([1], t)


@pytest.mark.parametrize("damping", [0, 0.1])
def test_second_order_from_positions_alone(rng, damping):
    t = np.arange(4000) * 0.01
    x = solved(lambda s, _: [s[1], -s[0] - 0.5 * s[0] ** 3 - damping * s[1]], [2, 0], t)[:, :1]
    model = EquationLearner(order=2).fit(x + 0.005 * rng.standard_normal(x.shape), t)
    law = {(1, 0): -1, (3, 0): -0.5, (0, 1): -damping} if damping else {(1,): -1, (3,): -0.5}
    assert_laws(model, [law], 1e-2)
    np.testing.assert_allclose(model.simulate([2, 0], t[:500]), x[:500], atol=0.03)


def test_a_map_is_learned_and_iterated():
    path = [np.array([0.1, 0.1])]
    for _ in range(300):
        path.append(np.array([1 - 1.4 * path[-1][0] ** 2 + path[-1][1], 0.3 * path[-1][0]]))
    model = EquationLearner(discrete=True).fit(np.array(path))
    assert model.equations() == ["next x0 = 1 + 1 x1 - 1.4 x0^2", "next x1 = 0.3 x0"]
    np.testing.assert_allclose(model.simulate(path[0], 20), path[:20], atol=1e-9)


@pytest.mark.parametrize("basis", ["trigonometric", [lambda x: x, Sine()]])
def test_other_bases(rng, basis):
    t = np.arange(3000) * 0.01
    swing = solved(lambda s, _: [s[1], -4 * np.sin(s[0]) - 0.2 * s[1]], [3, 0], t)
    model = EquationLearner(basis=basis).fit(swing + 0.005 * rng.standard_normal(swing.shape), t)
    assert_laws(model, [{(0, 1): 1}, {(2, 0): -4, (0, 1): -0.2}], 1e-2)


def test_modes_that_read_every_variable():
    data = kuramoto(5, 400)
    model = EquationLearner(basis=FunctionMajor([Sine(), Cosine()]))
    model.fit(data.train.X, derivatives=data.train.y)
    np.testing.assert_allclose(model.predict(data.test.X), data.test.y, atol=1e-10)


@pytest.mark.parametrize(("route", "taken"), [("auto", "search"), ("train", "train's terms")])
def test_many_variables_give_exact_terms(rng, route, taken):
    chain, states = flows.fpu_chain(12), rng.uniform(-1, 1, (700, 12))
    model = EquationLearner(route=route).fit(states, derivatives=chain.rates(states)[:, 4:6])
    assert_laws(model, chain.laws[4:6], 1e-12)
    assert model.routes_ == [taken] * 2


def test_many_noisy_variables_are_searched():
    system = flows.lorenz96(12)
    model = EquationLearner().fit(*system.measure(2500, 0.001, 0))
    assert_laws(model, system.laws, 1e-3)
    assert set(model.routes_) == {"search"}


def test_a_law_of_low_rank_and_many_terms_stays_a_train(rng):
    P = rng.random((1200, 14)) ** 2
    following = flows.epidemic_step(P, 1)[:, :1]
    model = EquationLearner(1, discrete=True).fit(P[:1000], derivatives=following[:1000])
    assert model.equations()[0].startswith("f0 = a tensor train of rank 2")
    save(model, "map.npz")
    np.testing.assert_allclose(load("map.npz").predict(P[1000:]), following[1000:], atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"order": 2}, {"discrete": True}], ids=str)
@pytest.mark.parametrize("walk", [False, True])
def test_random_data_gets_a_warning(rng, walk, settings):
    noise = rng.standard_normal((2000, 2))
    with pytest.warns(PoorFitWarning) as caught:
        EquationLearner(**settings).fit(noise.cumsum(axis=0) if walk else noise, 0.01)
    assert "do not explain" in str(caught[0].message)


@pytest.mark.parametrize("hidden", range(3))
def test_a_hidden_variable_gets_a_warning(hidden):
    states, t = flows.lorenz().measure(3000, 0.01, 1)
    with pytest.warns(PoorFitWarning) as caught:
        EquationLearner().fit(np.delete(states, hidden, axis=1), t)
    assert "do not explain" in str(caught[0].message)


def test_a_repeated_variable_gets_a_warning():
    with pytest.warns(PoorFitWarning, match="cannot tell terms apart"):
        EquationLearner(1).fit(np.exp(-T[:500, None]) * [1, 2], T[:500])


def test_a_constant_variable_has_no_terms():
    model = EquationLearner(1).fit(np.column_stack([np.exp(-T[:500]), np.zeros(500)]), T[:500])
    assert model.equations() == ["x0' = -1 x0", "x1' = 0"]


def test_a_blow_up_says_when():
    t = np.linspace(0, 0.8, 300)
    model = EquationLearner().fit(1 / (1 - t), t)
    with pytest.warns(BlowUpWarning, match=r"t = (0\.99|1)"):
        path = model.simulate([1], np.linspace(0, 2, 11) + 0)
    np.testing.assert_allclose(path[:5, 0], 1 / (1 - np.arange(5) / 5), rtol=1e-5)
    assert np.isnan(path[6:]).all()


def test_a_saved_model_is_whole():
    model = EquationLearner().fit(pd.DataFrame(X, columns=["a $b", "é"]), T)
    save(model, "model.npz")
    again = load("model.npz")
    assert again.coefficients() == model.coefficients()
    assert r"\mathrm{a\ \$b}" in again.equations(latex=True)[0]
    np.testing.assert_array_equal(again.simulate(X[0], T[:50]), model.simulate(X[0], T[:50]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, np.where(np.arange(len(T)) == 7, T[6], T)), "repeat at point 8"),
        (([X, X], [T, -T]), "of trajectory 2 run backwards"),
        ((X[:11], 0.1), "too few points: 11"),
        ((X, T[1:]), "2999 times for 3000 rows"),
        ((X, -1), "above 0"),
        ((X * np.nan, T), "too few points: 0"),
        ((X * np.inf, T), "infinity"),
        ((X + 0j, T), "must be real"),
        (([X, X[:, :1]], 0.1), "number of columns"),
        ((pd.DataFrame({"a": ["x"] * 99}), 1), "'a' of X is not numbers"),
        ((X, T, X[1:]), "one row for each"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        EquationLearner().fit(*arguments)
