import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from ttlearn import gram
from ttlearn.basis import (
    Categorical,
    GaussianKernel,
    LaplaceKernel,
    Mode,
    Polynomial,
    Product,
    Trigonometric,
)
from ttlearn.kernels import gram_tiles
from ttlearn.solvers.kernel.gram_operator import PANEL, GramOperator

import naive


def pixels(rng, count, width):
    return rng.random((count, width)) * (rng.random((count, width)) < 0.6)


def slow(X, Y, alpha):
    return naive.gram(naive.trigonometric(X, alpha), naive.trigonometric(Y, alpha))


@given(st.integers(1, 300), st.integers(1, 150), st.integers(1, 140), st.floats(0.01, 3))
def test_the_trigonometric_gram_matches_the_slow_one(rows, columns, width, alpha):
    rng = np.random.default_rng(rows)
    X, Y = pixels(rng, rows, width), pixels(rng, columns, width)
    assert_allclose(gram(X, Y, Trigonometric(alpha)), slow(X, Y, alpha), atol=1e-13)


@pytest.mark.parametrize("size", [1, 7, 64, 257, 520, 531])
def test_one_triangle_gives_the_whole_matrix(rng, size):
    X = pixels(rng, size, 9)
    G = gram(X)
    assert_allclose(G, slow(X, X, 0.59), atol=1e-14)
    assert (G == G.T).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_the_fast_and_the_general_kernel_agree(rng, dtype, tolerance):
    X = pixels(rng, 150, 200)
    fast, general = (Trigonometric(0.3).operand(X, dtype, forced) for forced in (False, True))
    assert (fast.form, general.form) == (gram_tiles.TangentRows, gram_tiles.GeneralRows)
    assert_allclose(fast.cross(fast), general.cross(general), atol=tolerance)


def test_a_quarter_turn_takes_the_general_kernel_even_on_one_side_only(rng):
    X, Y, basis = (
        rng.integers(0, 2, (20, 30)) * 1.0,
        pixels(rng, 9, 30) / 9,
        Trigonometric(np.pi / 2),
    )
    assert basis.operand(X, np.float64).is_general
    assert_allclose(gram(X, basis=basis), slow(X, X, np.pi / 2), atol=1e-14)
    assert_allclose(gram(Y, X, basis), slow(Y, X, np.pi / 2), rtol=1e-10)


@pytest.mark.parametrize(("size", "has_ratios"), [(1e-4, True), (1e-12, False)])
def test_tiny_pixels_do_not_overflow_the_ratios(rng, size, has_ratios):
    X, Y = size * (1 + rng.random((9, 200))), rng.random((9, 200))
    assert bool(len(Trigonometric(0.59).operand(X, np.float64).rows.ratios)) == has_ratios
    assert_allclose(gram(X, Y), slow(X, Y, 0.59), rtol=1e-12)


def test_long_inputs_neither_overflow_nor_underflow(rng):
    X = 1 - 0.01 * rng.random((12, 5000))
    assert_allclose(gram(X, basis=Trigonometric(0.9)), slow(X, X, 0.9), rtol=1e-10)


def test_the_general_kernel_on_a_polynomial_basis(rng):
    X, Y = rng.normal(size=(70, 3)), rng.normal(size=(67, 3))
    left, right = ([np.vander(x, 3, increasing=True).T for x in Z.T] for Z in (X, Y))
    assert_allclose(gram(X, Y, Polynomial(2)), naive.gram(left, right), rtol=1e-12)


def test_the_gaussian_kernel(rng):
    X, Y = pixels(rng, 70, 11), pixels(rng, 67, 11)
    assert_allclose(gram(X, Y, GaussianKernel(0.8)), np.exp(-0.32 * cdist(X, Y, "sqeuclidean")))


@given(st.integers(1, 90), st.integers(1, 70), st.integers(1, 4), st.sampled_from([0.3, 3]))
def test_a_degree_and_an_alpha_per_feature(rows, width, degree, largest):
    rng = np.random.default_rng(rows)
    X, Y, alphas = pixels(rng, rows, width), pixels(rng, 37, width), largest * rng.random(width)
    expected = np.prod(np.cos(alphas * (X[:, None] - Y)), axis=2) ** degree
    basis = Trigonometric(alphas, degree)
    assert_allclose(gram(X, Y, basis), expected, atol=1e-12)
    assert_allclose(naive.gram(*([*basis.local_vectors(Z)] for Z in (X, Y))), expected, atol=1e-12)
    assert basis.mode_sizes(X) == [degree + 1] * width


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
@given(st.integers(1, 300), st.integers(1, 20), st.integers(0, 3), st.sampled_from([0.01, 1, 30]))
def test_distance_kernels_match_the_slow_one(dtype, tolerance, rows, width, codes, spread):
    rng = np.random.default_rng(rows)
    X = np.hstack([spread * rng.normal(size=(rows, width)), rng.integers(-1, 9, (rows, codes))])
    alphas, categorical = rng.random(width + codes), range(width, width + codes)
    for kind, weights, power in ((LaplaceKernel, alphas, 1), (GaussianKernel, alphas**2 / 2, 2)):
        samples = kind(alphas, categorical).resolve(X).operand(X, dtype)
        expected = naive.distance_kernel(X, X, weights, power, categorical)
        assert_allclose(samples.cross(samples), expected, atol=tolerance)


def test_the_vector_exponential_is_exact_to_rounding_down_to_underflow():
    distances = np.concatenate([np.linspace(0, 690, 5000), [800, 1e300]])
    found = gram([[0.0]], distances[:, None], LaplaceKernel(1.0))[0]
    assert_allclose(found[:-2], np.exp(-distances[:-2]), rtol=3e-13)
    assert_allclose(found[:10], np.exp(-distances[:10]), rtol=1e-15)
    assert found[-2:].tolist() == [0, 0]


def test_a_categorical_mode_gives_the_kernel_of_a_categorical_column(rng):
    X, Y = rng.integers(0, 4, (30, 1)), rng.integers(-1, 5, (20, 1))
    basis = Product([Mode([Categorical(4, np.exp(-0.7))], 0)])
    assert_allclose(gram(X, Y, basis), gram(X, Y, LaplaceKernel(0.7, [0])))
    with pytest.raises(ValueError, match="whole numbers"):
        gram(X + 0.5, basis=LaplaceKernel(0.7, [0]))


def test_gram_matrices_of_groups(rng):
    X, groups = pixels(rng, 200, 6), rng.integers(0, 200, (3, 70))
    for group, G in zip(
        groups, Trigonometric(0.5).operand(X, np.float64).groups(groups), strict=True
    ):
        assert_allclose(G, slow(X[group], X[group], 0.5), atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("budget", [0, 900_000, 10**9])
def test_products_are_the_same_whatever_is_stored(rng, dtype, budget):
    X, vectors = pixels(rng, 700, 12), rng.normal(size=(700, 19))
    G, operator = slow(X, X, 0.7), GramOperator(Trigonometric(0.7).operand(X, dtype), budget)
    for top, largest in operator.column_maxima():
        assert_allclose(largest, G[top : top + PANEL, :top].max(axis=0), atol=1e-6)
    assert_allclose(operator @ vectors, G @ vectors, atol=1e3 * np.finfo(dtype).eps)
    assert sum(panel.nbytes for panel in operator._stored) <= budget
    assert (operator.stored_fraction == 1) == (budget == 10**9)


@pytest.mark.parametrize("budget", [0, 10**9])
def test_rounded_tiles_have_16_bits_and_24_where_samples_are_close(rng, budget):
    # Two clusters, so that the tiles between them have small entries alone.
    X = 0.1 * pixels(rng, 700, 12) + (np.arange(700) >= 2 * PANEL)[:, None]
    G = slow(X, X, 0.7)
    operator = GramOperator(Trigonometric(0.7).operand(X, np.float32), budget, rounded=True)
    for top, largest in operator.column_maxima():
        assert_allclose(largest, G[top : top + PANEL, :top].max(axis=0), atol=1e-6)
    errors = np.abs(operator @ np.eye(700) - G)
    assert errors[G > 0.4].max() < 2e-6  # as in float32; 16 bits would give 1.5e-5
    assert (errors / G)[G < 0.4].max() < 1e-4
    if budget:
        places = np.concatenate([panel.places for panel in operator._stored])
        assert places.min() == -1 < places.max()
        assert all(panel.entries.itemsize == 2 for panel in operator._stored)


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        ([[0, np.nan]], None, "NaN"),
        ([[0, 1]], [[np.inf, 0]], "infinity"),
        ([[0, 1]], [[0, 1, 2]], "equally wide"),
        (np.zeros((0, 2)), None, "0 sample"),
    ],
)
def test_bad_input_is_refused(X, Y, message):
    with pytest.raises(ValueError, match=message):
        gram(X, Y)


def test_a_matrix_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"3,000,000 x 3,000,000.*TB"):
        gram(np.zeros((3_000_000, 1)))
