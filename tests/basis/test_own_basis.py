"""A basis with only local_vectors, a kernel with only __call__, and subclasses of ours."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from ttlearn import ARRRegressor, MANDyRegressor, PoorFitWarning, explain, gram
from ttlearn.basis import Basis, Centred, GaussianKernel, Kernel, Polynomial, Trigonometric

X = np.random.default_rng(0).random((120, 3))
Y = X[:, 0] * X[:, 1] - X[:, 2]


def linear_vectors(self, X):
    return [np.array([np.ones(len(X)), x]) for x in X.T]


class Called(Kernel):
    def __call__(self, X, Y):
        return np.exp(-2 * cdist(X, Y, "sqeuclidean"))


class Doubled(GaussianKernel):
    def __call__(self, X, Y):
        return 2 * super().__call__(X, Y)


def own(parent, **methods):
    return type("Mine", (parent,), methods)()


@pytest.mark.parametrize("parent", [Basis, Trigonometric, Centred])
def test_local_vectors_alone_decide(parent):
    basis = own(parent, local_vectors=linear_vectors)
    assert_allclose(gram(X, basis=basis), gram(X, basis=Polynomial(1)))
    assert not basis.unit_diagonal
    weights = 1 + X[:, 0]
    for model in (
        MANDyRegressor(basis, ridge=1e-9),
        MANDyRegressor(basis, ridge=1e-6, solver="cg"),
        ARRRegressor(basis, 2, rcond=1e-9, init="data", validation_fraction=0.2),
    ):
        assert_allclose(model.fit(X, Y, weights).predict(X), Y, atol=1e-3)
    assert "psi0_1" in model.equations()[0]
    expected = explain(MANDyRegressor(Polynomial(1)).fit(X, Y), X[:2], X[:5]).values
    assert_allclose(explain(model, X[:2], X[:5]).values, expected, atol=1e-6)


def test_a_basis_whose_modes_mix_features_is_explained_rightly():
    basis = own(Trigonometric, local_vectors=lambda self, X: linear_vectors(self, X[:, ::-1]))
    found, expected = (
        explain(MANDyRegressor(each).fit(X, Y), X[:2], X[:5]).values
        for each in (basis, Polynomial(1))
    )
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["auto", "cholesky", "nystrom", "greedy"])
def test_a_kernel_needs_only_its_call(solver):
    found, expected = (
        MANDyRegressor(kernel, 0.01, solver).fit(X[:100], Y[:100]).predict(X[100:])
        for kernel in (Called(), GaussianKernel(2.0))
    )
    assert_allclose(found, expected, atol=1e-4)


def test_a_subclass_of_a_kernel_is_obeyed_by_conjugate_gradients_too():
    assert_allclose(gram(X, X[:7], Doubled(1.0)), 2 * gram(X, X[:7], GaussianKernel(1.0)))
    many = np.random.default_rng(1).random((600, 3))
    exact, iterated = (
        MANDyRegressor(Doubled(3.0), 0.01, solver).fit(many, many.sum(axis=1)).predict(many)
        for solver in ("cholesky", "cg")
    )
    assert_allclose(iterated, exact, atol=1e-4)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (own(Basis), "needs a method local_vectors"),
        (own(Kernel), "needs a method __call__"),
        (own(Basis, local_vectors=lambda self, X: [X]), r"shape \(mode size, samples\)"),
        (own(Basis, local_vectors=lambda self, X: [X.T - X.mean()]), "in other company"),
        (own(Basis, local_vectors=lambda self, X: [np.nan * X.T]), "finite"),
        (own(Kernel, __call__=lambda self, X, Y: Y @ X.T), "a row for each row of X"),
        (own(Kernel, __call__=lambda self, X, Y: X @ Y.T**2), "symmetric"),
    ],
)
def test_a_faulty_one_is_named(basis, message):
    with pytest.raises(ValueError, match=message):
        MANDyRegressor(basis).fit(X, Y)


def test_an_indefinite_kernel_gets_a_warning():
    with pytest.warns(PoorFitWarning, match="not positive semidefinite"):
        gram(X, basis=own(Kernel, __call__=lambda self, X, Y: cdist(X, Y)))
