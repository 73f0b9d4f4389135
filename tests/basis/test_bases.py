import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttlearn import ARRRegressor, MANDyClassifier, MANDyRegressor, basis, gram
from ttlearn.basis import BSpline, Legendre, SignedSquare, Sine

import naive
from helpers import digits

x = np.array([-0.5, 0.25, 0.5, 2.0])


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (basis.Constant(), [1, 1, 1, 1]),
        (basis.Identity(), x),
        (basis.Monomial(3), x * x * x),
        (basis.Legendre(2, radius=2), (3 * (x / 2) ** 2 - 1) / 2),
        (basis.Sine(2), np.sin(2 * x)),
        (basis.Cosine(3), np.cos(3 * x)),
        (basis.Indicator(-0.5, 0.5), [1, 1, 0, 0]),
        (basis.Gaussian(1, 2), np.exp(-((x - 1) ** 2) / 4)),
        (basis.PeriodicGaussian(1, 2), np.exp(-(1 - np.cos(x - 1)) / 8)),
        (basis.BSpline([0, 0.5, 1]), [0, 0.5, 1, 0]),
        (np.tanh, np.tanh(x)),
    ],
)
def test_each_function_has_its_values_and_works_with_both_algorithms(rng, function, expected):
    chosen = basis.CoordinateMajor([basis.Constant(), function])
    assert_allclose(next(chosen.local_vectors(x[:, None]))[1], expected)
    X = rng.uniform(-1, 1, (60, 3))
    y = naive.features(list(chosen.local_vectors(X))) @ rng.normal(size=8)
    for model in (MANDyRegressor(chosen), ARRRegressor(chosen, rcond=1e-10)):
        assert_allclose(model.fit(X, y).predict(X), y, atol=1e-6)


def test_modes_of_different_sizes_on_groups_of_coordinates(rng):
    X = rng.random((30, 3))
    a, b, c = X.T
    modes = [
        basis.Mode([basis.Constant(), basis.Sine(), np.hypot], [0, 2]),
        basis.Mode([np.exp], 1),
    ]
    vectors = [np.array([a**0, np.sin(a), np.sin(c), np.hypot(a, c)]), np.exp(b)[None]]
    assert_allclose(gram(X, basis=basis.Product(modes)), naive.gram(vectors, vectors))
    y = np.hypot(a, c) * np.exp(b)
    assert ARRRegressor(basis.Product(modes), rcond=1e-9).fit(X, y).equations() == [
        "f0 = 1 hypot(x0, x2) exp(x1)"
    ]


def test_the_function_major_layout(rng):
    X = rng.random((5, 3))
    first, second = basis.FunctionMajor([basis.Sine(), np.exp]).local_vectors(X)
    assert_allclose(first, np.vstack([np.ones(5), np.sin(X.T)]))
    assert_allclose(second, np.vstack([np.ones(5), np.exp(X.T)]))


def test_auto_alpha_follows_the_variance_and_is_capped(rng):
    X = 255 * digits()[0]
    assert basis.Trigonometric().resolve(X).alpha == pytest.approx(2 / X.var(axis=0).sum() ** 0.5)
    few = rng.random((50, 2))
    assert basis.Trigonometric().resolve(few).alpha * np.ptp(few, axis=0).max() < np.pi / 2


def test_a_fixed_alpha_on_raw_pixels_warns_with_the_remedy():
    X, y = digits(30)
    with pytest.warns(UserWarning, match="divide pixels by 255"):
        MANDyClassifier(basis.Trigonometric(0.59)).fit(255 * X, y)


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        (basis.Product([basis.Mode([basis.Identity()], 5)]), "only 2 features"),
        (basis.CoordinateMajor([np.log]), "NaN or infinity"),
        (basis.CoordinateMajor([basis.Sine]), "Expected a function"),
        (basis.Polynomial(300), "overflows"),
        ("polynomial", "must come from ttlearn.basis"),
    ],
)
def test_a_basis_that_does_not_suit_the_data_says_why(chosen, message):
    with pytest.raises(ValueError, match=message):
        gram([[-1.0, 9.0]], basis=chosen)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (Legendre(3), 0.3),
        (Sine(), 1),
        (SignedSquare(), [0.1, -0.3]),
        (BSpline([0, 0.5, 1, 2]), 0.3),
        (BSpline([0, 0.5, 1, 2]), [0.1, 0.3]),
    ],
)
def test_a_function_takes_plain_numbers_as_it_takes_an_array(function, x):
    np.testing.assert_allclose(np.ravel(function(x)), function(np.array(x, float, ndmin=1)))
