"""Against outputs of scikit_tt, the authors' library."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttlearn import ARRClassifier, MANDyClassifier, gram
from ttlearn.basis import Trigonometric
from ttlearn.datasets.builtin import load_mnist
from ttlearn.images import Pool

from helpers import SHARED, needs_shared

pytestmark = needs_shared
BASIS = Trigonometric(0.19 * np.pi)


@pytest.fixture
def reference():
    with np.load(SHARED / "reference" / "mnist.npz") as arrays:
        return dict(arrays)


@pytest.fixture
def mnist(monkeypatch):
    monkeypatch.setenv("TTLEARN_DATA", str(SHARED / "data"))
    data = load_mnist("mnist")
    train, test = (Pool(2).fit_transform(X / 255) for X in (data.train.X[:1000], data.test.X[:100]))
    return train, data.train.y[:1000], test


@pytest.mark.parametrize(("key", "turns"), [("gram_paper", 0.19), ("gram_half_pi", 0.5)])
def test_gram(reference, mnist, key, turns):
    found = gram(mnist[0][:40], mnist[2][:30], Trigonometric(turns * np.pi))
    assert_allclose(found, reference[key], rtol=0, atol=1e-12)


def test_mandy(reference, mnist):
    scores = MANDyClassifier(BASIS, ridge=0).fit(*mnist[:2]).decision_function(mnist[2])
    assert_allclose(scores, reference["mandy_scores"], rtol=0, atol=1e-8)


def test_arr(reference):
    start = [reference[f"arr_start_{k:02d}"] for k in range(16)]
    model = ARRClassifier(BASIS, rank=4, sweeps=2, rcond=1e-2, init=start)
    model.fit(reference["arr_x"], reference["arr_labels"])
    scores = model.decision_function(reference["arr_test"])
    assert_allclose(scores, reference["arr_scores"], rtol=0, atol=1e-6)
