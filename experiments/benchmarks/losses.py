"""The sweeps: under other losses, and compression."""

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.metrics import log_loss

from benchmarks.timing import Measurements
from ttlearn import ARRClassifier, ARRRegressor, compress
from ttlearn.datasets.builtin import load_mnist
from ttlearn.images import Pool, Scale
from ttlearn.losses import Huber, Loss
from ttlearn.runtime.stopwatch import stopwatch

SEEDS = 0, 1, 2
IMAGE_SETS = {"MNIST": "mnist", "Fashion": "fashion"}
SQUARED = "squared"
HINGE = "hinge"
LOGISTIC = "logistic"
OWN_HINGE = "hinge, as a user's Loss"
COMPRESSED = "hinge, compressed to rank 5 with X and y"
FRIEDMAN = "Friedman-1"
CLEAN = "Huber, clean targets"
WILD = "Huber, 4% wild targets"
WRONG_LABELS = "MNIST, 5% wrong labels"
SMALL = 6000


class OwnHinge(Loss):
    """The squared hinge loss as a user would write it, so that no fused kernel serves it."""

    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(0, 1 - y * f) ** 2

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -2 * y * np.maximum(0, 1 - y * f)

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(y * f < 1, 2.0, 0.0)


def _reduced_images(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    dataset = load_mnist(name)
    shape = dataset.train.shape
    scale = Scale("global", shape).fit(dataset.train.X)
    train, test = (
        Pool(2, shape).fit_transform(scale.transform(part.X))
        for part in (dataset.train, dataset.test)
    )
    return train, dataset.train.labels, test, dataset.test.labels


def measure_losses(found: Measurements) -> None:
    for work, name in IMAGE_SETS.items():
        X, y, X_test, y_test = _reduced_images(name)
        for seed in SEEDS:
            _measure_one_seed(found, work, seed, X, y, X_test, y_test)
        if name == "mnist":
            _measure_wrong_labels(found, X[:SMALL], y[:SMALL], X_test, y_test)
    _measure_wild_targets(found)


def _measure_one_seed(found: Measurements, work: str, seed: int, *data: np.ndarray) -> None:
    X, y, X_test, y_test = data
    losses: dict[str, str | Loss] = {HINGE: "hinge", LOGISTIC: "logistic", OWN_HINGE: OwnHinge()}
    models = {}
    for by, loss in losses.items():
        with stopwatch() as times:
            models[by] = ARRClassifier(loss=loss, random_state=seed).fit(X, y)
        scores = {"test_accuracy": models[by].score(X_test, y_test)}
        if by == LOGISTIC:
            scores["log_loss"] = log_loss(y_test, models[by].predict_proba(X_test))
        found.add(work, by, len(X), times.seconds, **scores)
    compressions = {
        "hinge, rounded to rank 5": (),
        "hinge, compressed to rank 5 with X": (X,),
        COMPRESSED: (X, y),
    }
    for by, given in compressions.items() if work == "MNIST" else ():
        with stopwatch() as times:
            small = compress(models[HINGE], 5, *given)
        accuracy = small.score(X_test, y_test)
        found.add(work, by, len(X), times.seconds, test_accuracy=accuracy)


def _measure_wrong_labels(
    found: Measurements, X: np.ndarray, y: np.ndarray, X_test: np.ndarray, y_test: np.ndarray
) -> None:
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        labels = np.where(rng.random(len(y)) < 0.05, (y + rng.integers(1, 10, len(y))) % 10, y)
        for loss in (SQUARED, HINGE):
            accuracy = ARRClassifier(loss=loss).fit(X, labels).score(X_test, y_test)
            found.add(WRONG_LABELS, loss, len(X), None, test_accuracy=accuracy)


def _measure_wild_targets(found: Measurements) -> None:
    X, y = make_friedman1(2 * SMALL, noise=1, random_state=7)
    rng = np.random.default_rng(7)
    wild = y + np.where(rng.random(len(y)) < 0.04, 100 * rng.standard_normal(len(y)), 0)
    parabola = Huber(delta=1e9)  # least squares, with the basis and the ridge that Huber's gets
    for by, loss, targets in (
        (CLEAN, Huber(), y),
        (WILD, Huber(), wild),
        ("least squares, clean targets", parabola, y),
        ("least squares, 4% wild targets", parabola, wild),
    ):
        with stopwatch() as times:
            model = ARRRegressor(loss=loss).fit(X[:SMALL], targets[:SMALL])
        seconds = times.seconds
        found.add(FRIEDMAN, by, SMALL, seconds, test_r2=model.score(X[SMALL:], y[SMALL:]))
