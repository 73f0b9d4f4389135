import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ttlearn import ARRClassifier, ARRRegressor
from ttlearn.basis import Polynomial
from ttlearn.dynamics.measurements.noise import noise_levels
from ttlearn.dynamics.regression.windows import BUMP, slide
from ttlearn.dynamics.terms.subsets import SubsetSearch


@given(st.integers(0, 99), st.integers(0, 2))
def test_windows_average_derivatives_at_uneven_times(seed, order):
    t = np.cumsum(np.random.default_rng(seed).uniform(0.2, 1, 200)) / 20
    windows = slide(t, np.zeros(200, int), 41, 2)
    s, weights = np.polynomial.legendre.leggauss(30)
    low, high = t[windows.starts, None], t[windows.starts + 40, None]
    derivative = np.sin((low + high) / 2 + s * (high - low) / 2 + order * np.pi / 2)
    expected = np.average(derivative, 1, weights * BUMP(s))
    np.testing.assert_allclose(windows.means[order] @ np.sin(t), expected, atol=1e-8)


def test_the_noise_level_is_found_beside_a_large_signal(rng):
    t = np.sort(rng.uniform(0, 30, 5000))
    values = 100 * np.sin(t)[:, None] + [0.01, 1] * rng.standard_normal((5000, 2))
    np.testing.assert_allclose(noise_levels(values, t, np.zeros(5000, int)), [0.01, 1], rtol=0.1)


@given(st.integers(0, 999))
def test_the_search_finds_the_best_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((60, 7)) + rng.standard_normal((60, 1))) * 10.0 ** rng.uniform(
        -8, 8, 7
    )
    b = A @ (rng.integers(0, 2, 7) / A.std(axis=0)) + 0.1 * rng.standard_normal(60)

    def cost(subset):
        Q = np.linalg.qr(A[:, subset])[0]
        return 5 * np.log(np.sum((b - Q @ (Q.T @ b)) ** 2)) + len(subset)

    every = (list(subset) for size in range(8) for subset in itertools.combinations(range(7), size))
    search = SubsetSearch(A, b, np.ones(7))
    assert search.best(lambda squares, size: 5 * np.log(squares) + size)[0] == min(every, key=cost)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_arr_finds_its_ranks_in_any_units(rng, unit):
    X = rng.uniform(-1, 1, (900, 8))
    y = np.prod(1 + X / 2, axis=1) + X[:, 2] ** 2
    model = ARRRegressor(Polynomial(2), "auto").fit(X[:800] * unit, y[:800] / unit)
    np.testing.assert_allclose(model.predict(X[800:] * unit) * unit, y[800:], atol=1e-9)
    assert model.trains_[0].ranks == (1, *[2] * 7, 1)


def test_automatic_ranks_heed_weights_and_noise(rng):
    X = rng.uniform(-1, 1, (1500, 5))
    clean = X[:, 0] * X[:, 1] + X[:, 4]
    spoilt = np.arange(1500) % 3 == 0
    y = clean + 0.1 * rng.standard_normal(1500) + 5 * spoilt
    model = ARRRegressor(Polynomial(2), "auto").fit(X, y, np.where(spoilt, 1e-8, 1))
    assert np.std(model.predict(X) - clean) < 0.04
    assert ARRClassifier(rank="auto").fit(X, clean > 0).score(X, clean > 0) > 0.9
