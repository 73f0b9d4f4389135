"""The fast code against the paper's algorithms in plain NumPy."""

import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ttlearn import ARRClassifier, MANDyClassifier, TensorTrain, gram, paper
from ttlearn.basis import Trigonometric

import naive

X, NEW = np.random.default_rng(0).random((2, 80, 9))
LABELS = np.arange(80) % 3
Y = np.eye(3)[LABELS].T
PSI, NEW_PSI = (paper.basis_decomposition(samples.T, 1.2) for samples in (X, NEW))


def test_its_example_runs():
    failed, tried = doctest.testmod(paper)
    assert tried and not failed


def test_its_gram_matrix_is_that_of_the_tensor_products():
    expected = naive.features(PSI) @ naive.features(NEW_PSI).T
    assert_allclose(paper.gram(PSI, NEW_PSI), expected)
    assert_allclose(gram(X, NEW, Trigonometric(1.2)), expected)


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_kernel_mandy_is_algorithm_1(ridge):
    expected = paper.kernel_mandy_outputs(paper.kernel_mandy(PSI, Y, ridge), PSI, NEW_PSI)
    model = MANDyClassifier(Trigonometric(1.2), ridge=ridge).fit(X, LABELS)
    assert_allclose(model.class_scores(NEW), expected.T, atol=1e-8)
    assert_array_equal(model.predict(NEW), paper.classify(expected))


@pytest.mark.parametrize("rank", [1, 3])
def test_the_classifier_is_algorithm_2(rank):
    start = paper.ones_start(PSI, rank)
    assert np.ptp(TensorTrain(start).to_dense()) < 1e-9
    # At a higher rank, the ones leave all directions but one to rounding.
    start = start if rank == 1 else ARRClassifier(rank=rank).fit(X, LABELS).trains_[0].cores
    model = ARRClassifier(Trigonometric(1.2), rank, 2, init="ones" if rank == 1 else start)
    expected = paper.arr_outputs(paper.arr(PSI, Y, start, 2, 1e-2), NEW_PSI)
    assert_allclose(model.fit(X, LABELS).class_scores(NEW), expected.T, atol=1e-6)
