import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_estimator

import ttlearn
from ttlearn.basis import GaussianKernel, Trigonometric

from helpers import digits

CLASSIFIERS = [
    ttlearn.MANDyClassifier(),
    ttlearn.ARRClassifier(rank=4, sweeps=2),
    ttlearn.DMRGClassifier(rank=12, sweeps=1),
    ttlearn.TTNClassifier(epochs=30, random_state=0),
]
# The checks are of the interface, and fit hundreds of times.
QUICK = {
    "Con": {"ranks": "16 32d", "epochs": 20},
    "TTN": {"rank": 4, "epochs": 20},
    "ARR": {"rank": 4, "sweeps": 2},
}
each_classifier = pytest.mark.parametrize("model", CLASSIFIERS, ids=lambda m: type(m).__name__)
each_but_the_tree = pytest.mark.parametrize(
    "model", CLASSIFIERS[:-1], ids=lambda m: type(m).__name__
)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [n for n in ttlearn.__all__ if n.endswith(("ifier", "ressor"))])
def test_scikit_learns_checks(kind):
    results = check_estimator(getattr(ttlearn, kind)(**QUICK.get(kind[:3], {})))
    assert sum(result["status"] == "passed" for result in results) > 40


@each_classifier
@pytest.mark.parametrize("names", [["b", "ä", "猫"], [-1, 7, 3], [2.0, 0.0, 1.0], [True, False]])
def test_any_label_type(model, names):
    X, y = digits()
    X, labels = X[y < len(names)], np.array(names)[y[y < len(names)]]
    predicted = clone(model).fit(X, labels).predict(X)
    assert predicted.dtype == labels.dtype
    assert np.mean(predicted == labels) > 0.95


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@each_classifier
@pytest.mark.parametrize(
    "convert",
    [pd.DataFrame, sparse.csr_matrix, sparse.coo_array, np.uint8, np.asfortranarray, read_only],
)
def test_any_container_gives_the_same_scores(model, convert):
    X, y = digits(60)
    expected = clone(model).fit(X * 16, y).decision_function(X * 16)
    given = convert(X * 16)
    assert_allclose(clone(model).fit(given, y).decision_function(given), expected, atol=1e-9)


@each_classifier
def test_bad_samples_get_clear_errors(model):
    X, y = digits(40)
    for value, message in ((np.nan, "NaN"), (np.inf, "infinity")):
        with pytest.raises(ValueError, match=message):
            clone(model).fit(np.where(X == 1, value, X), y)
    with pytest.raises(ValueError, match="0 sample"):
        clone(model).fit(X[:0], y[:0])
    with pytest.raises(ValueError, match=r"63 features.*64"):
        clone(model).fit(X, y).predict(X[:, 1:])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ttlearn.MANDyClassifier(solver="lu"), "solver must be one of"),
        (ttlearn.MANDyClassifier(ridge=-1), "ridge must be"),
        (ttlearn.MANDyClassifier(memory_limit="lots"), "like '4GB'"),
        (ttlearn.MANDyClassifier(Trigonometric(0)), "alpha"),
        (ttlearn.MANDyClassifier(Trigonometric([1, 2])), "one for each feature"),
        (ttlearn.MANDyClassifier(GaussianKernel(categorical=[64])), "only 64"),
        (ttlearn.MANDyClassifier(class_weight={"cat": 2}), "classes are"),
        (ttlearn.ARRClassifier(rank=0), "rank must be"),
        (ttlearn.ARRClassifier(init=[np.ones((1, 2, 1))]), "one finite core"),
        (ttlearn.ARRClassifier(GaussianKernel()), "no tensor-product features"),
        (ttlearn.DMRGClassifier(optimizer="adam"), "optimizer must be"),
    ],
)
def test_bad_settings_get_clear_errors(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*digits(40))


@each_classifier
def test_work_that_cannot_fit_is_refused_with_the_amount(model):
    with pytest.raises(
        MemoryError, match=r"needs [\d.]+ [kM]B of memory.*(fewer samples|the rank)"
    ):
        clone(model).set_params(memory_limit="100kB").fit(*digits())


def test_a_grid_search_over_a_pipeline_reaches_the_basis():
    pipeline = make_pipeline(MinMaxScaler(), ttlearn.MANDyClassifier(Trigonometric()))
    search = GridSearchCV(pipeline, {"mandyclassifier__basis__alpha": [0.5, 5.0]}, cv=2)
    assert search.fit(*digits()).best_params_ == {"mandyclassifier__basis__alpha": 0.5}


@each_but_the_tree
def test_a_search_reaches_the_default_basis(model):
    assert clone(model).set_params(basis__alpha=1).basis.get_params()["alpha"] == 1
    search = GridSearchCV(model, {"basis__alpha": [0.5, 5.0]}, cv=2, error_score="raise")
    assert search.fit(*digits(100)).best_params_ == {"basis__alpha": 0.5}
    assert model.basis is None


@each_classifier
def test_calibrated_probabilities(model):
    X, y = digits(1797)
    calibrated = CalibratedClassifierCV(model, cv=3).fit(X[::2], y[::2])
    probabilities = calibrated.predict_proba(X[1::2])
    assert_allclose(probabilities.sum(axis=1), 1)
    assert log_loss(y[1::2], probabilities) < 0.5 * np.log(10)


@each_but_the_tree
def test_the_coefficient_trains_give_the_scores(model):
    X, y = digits(40)
    fitted = clone(model).fit(X[:, 18:30], y)
    vectors = list(fitted.basis_.local_vectors(X[:9, 34:46]))
    values = [train.evaluate(vectors) for train in fitted.coefficient_trains()]
    assert_allclose(np.transpose(values), fitted.decision_function(X[:9, 34:46]), atol=1e-7)


def test_the_same_seed_gives_the_same_model():
    X, y = digits(100)
    first, second, other = (
        ttlearn.ARRClassifier(rank=3, sweeps=1, init="random", random_state=seed, n_jobs=jobs)
        .fit(X, y)
        .decision_function(X)
        for seed, jobs in ((0, 1), (0, 2), (1, 2))
    )
    assert_array_equal(first, second)
    assert not np.allclose(first, other)
