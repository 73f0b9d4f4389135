"""Entropies of trains and trees, against the dense tensor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ttlearn
from ttlearn import basis

from helpers import digits

pytestmark = pytest.mark.usefixtures("seeded")

X = np.random.default_rng(0).random((300, 6)) ** np.arange(1, 7)
Y = np.column_stack([np.sin(3 * X[:, 0] * X[:, 4]) + X[:, 2] * X[:, 5], X[:, 1] * X[:, 3]])


def entropy(dense, modes):
    matrix = np.moveaxis(dense, modes, range(len(modes))).reshape(
        np.prod([dense.shape[k] for k in modes]), -1
    )
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    return special.entr(squares / squares.sum()).sum()


def orthonormal(dense, model):
    for k, mode in enumerate(model.basis_.local_vectors(X)):
        triangle = np.linalg.qr(mode.T, mode="r")
        dense = np.moveaxis(np.tensordot(triangle, dense, (1, k)), 0, k)
    return dense


@pytest.mark.parametrize("samples", [None, X])
@pytest.mark.parametrize("is_tree", [False, True])
def test_the_entropies_are_those_of_the_dense_tensor(is_tree, samples):
    if is_tree:
        model = ttlearn.TTNRegressor(4, 5, shape=(2, 3), basis=basis.Polynomial(2)).fit(X, Y)
        tensors = np.moveaxis(model.tree_.to_dense(), -1, 0)
        cuts = [list(group) for group in model.tree_.children[:-2]]
    else:
        model = ttlearn.ARRRegressor(basis.Polynomial(2), rank=3, sweeps=2).fit(X, Y)
        tensors = [train.to_dense() for train in model.trains_]
        cuts = [list(range(k)) for k in range(1, 6)]
    tensors = [dense if samples is None else orthonormal(dense, model) for dense in tensors]
    bonds = [[entropy(dense, modes) for modes in cuts] for dense in tensors]
    assert_allclose(model.entanglement_entropy(samples), bonds, atol=1e-7)
    pixels = [[entropy(dense, [k]) for k in range(6)] for dense in tensors]
    assert_allclose(model.pixel_entropy(samples).reshape(2, 6), pixels, atol=1e-7)
    assert np.max(bonds) > 0.01


def test_on_data_it_does_not_depend_on_how_the_basis_is_written():
    bases = basis.Polynomial(1), basis.Centred(7.0)
    models = [ttlearn.MANDyRegressor(each, 0, fit_intercept=False).fit(X, Y) for each in bases]
    own, on_data = ([model.entanglement_entropy(given) for model in models] for given in (None, X))
    assert_allclose(*on_data, atol=1e-6)
    assert np.abs(own[0] - own[1]).max() > 0.01


@pytest.mark.parametrize("method", ["ttn", "arr method.sweeps=1 method.rank=3"])
def test_a_run_draws_the_map_of_its_pixels(run, method):
    folder = run(*f"method={method} train_size=300 figures=true".split())[1]
    maps = ttlearn.load(folder / "model.npz")[-1].pixel_entropy(digits()[0])
    assert maps.shape == (10, 8, 8) and (folder / "figures/pixel_entropy.png").exists()
    assert maps[:, 0, 0].max() < 1e-9 < maps[:, 4, 4].min()  # a blank pixel has none
