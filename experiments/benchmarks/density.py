"""The non-negative tree: likelihoods, a race with cirkit, imputation and anomalies."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.impute import KNNImputer
from sklearn.metrics import roc_auc_score

from benchmarks.cirkit_peer import losses_over_time
from benchmarks.pages import Folders, Page, Row
from benchmarks.timing import lab_run
from ttlearn import ConvTNClassifier, TreeDensity
from ttlearn.datasets.builtin import load_mnist
from ttlearn.runtime.stopwatch import stopwatch

SETS = "mnist", "fashion"
BITS = 784 * math.log(2)  # nats a picture, for one bit a pixel
BINARY_RANKS, BINARY_EPOCHS = [16, 64, 192, 384, 512], 12
RACE_BITS = 1.35
RACE_HELD_OUT = 2000
RACE_RANKS = [8, 16, 16, 16, 16]
PEER_SETTINGS = (16, 0.1), (32, 0.1)  # units and Adam's rate: 8 units, and a rate of 0.3, stall
MOST_PEER_SECONDS = 60
COMPLETED = 200  # pictures, as KNNImputer is slow


def _load(name: str) -> tuple[np.ndarray, ...]:
    data = load_mnist(name)
    train, test = (np.asarray(part.X).reshape(-1, 28, 28) for part in (data.train, data.test))
    return train, data.train.labels, test, data.test.labels


def measure_likelihoods(_: Folders) -> Iterator[Row]:
    runs = [(name, f"dataset={name} method=density resolution=full") for name in SETS]
    runs += [(name, f"experiment={name}_density_best") for name in SETS]
    for name, words in [*runs, ("mnist", "dataset=mnist method=mandy resolution=full")]:
        with tempfile.TemporaryDirectory() as folder:
            metrics = lab_run(f"{words} figures=false", Path(folder))
        found = {"seconds": metrics["fit_seconds"], "accuracy": metrics["test_accuracy"]}
        yield {"work": name, "by": words, "bits": metrics.get("test_bits_per_value"), **found}
    rng = np.random.default_rng(0)
    train, test = (np.uint8(255 * rng.random(X.shape) < X) for X in _load("mnist")[::2])
    with stopwatch() as times:
        model = TreeDensity(BINARY_RANKS, random_state=0, epochs=BINARY_EPOCHS).fit(train)
    by = f"rank={BINARY_RANKS}, epochs={BINARY_EPOCHS}"
    yield {"work": "binary mnist", "by": by, "seconds": times.seconds, "nats": -model.score(test)}


def measure_race(_: Folders) -> Iterator[Row]:
    X = np.random.default_rng(0).permutation(_load("mnist")[0])
    held, train = X[:RACE_HELD_OUT], X[RACE_HELD_OUT:]
    TreeDensity(epochs=1).fit(held)  # loads the kernels
    for epochs in (1, 2, 4):
        with stopwatch() as times:
            model = TreeDensity(RACE_RANKS, random_state=0, epochs=epochs).fit(train)
        if (bits := -model.score(held) / BITS) <= RACE_BITS:
            break
    by = f"rank={RACE_RANKS}, epochs={epochs}"
    yield {"work": "ttlearn", "by": by, "seconds": times.seconds, "bits": bits}
    for units, rate in PEER_SETTINGS:
        for seconds, loss in losses_over_time(train, held, units, rate, 10):
            if loss / BITS <= RACE_BITS or seconds > MOST_PEER_SECONDS:
                break
        by = f"{units} units, rate {rate}"
        yield {"work": "cirkit", "by": by, "seconds": seconds, "bits": loss / BITS}


def _other_sets(folder: Path | None) -> dict[str, np.ndarray]:
    """Return the test pictures of every set, at 28x28."""
    found = {name: _load(name)[2] for name in SETS}
    for file in sorted(folder.glob("*.npz")) if folder else ():
        pictures = map(Image.fromarray, np.load(file)["X_test"])
        found[file.stem] = np.array(
            [x.resize((28, 28), Image.Resampling.BILINEAR) for x in pictures]
        )
    return found


def _lower_halves(
    name: str, density: TreeDensity, X: np.ndarray, test: np.ndarray
) -> Iterator[Row]:
    whole = test[:COMPLETED].reshape(COMPLETED, -1)
    given = np.where(np.arange(784) < 392, whole, np.nan).astype(np.float32)
    neighbours = KNNImputer().fit(X.reshape(len(X), -1).astype(np.float32))
    for by, imputer in {"TreeDensity": density, "KNNImputer": neighbours}.items():
        with stopwatch() as times:
            filled = imputer.transform(given)
        error = np.mean((filled - whole)[:, 392:] ** 2) / 255**2
        work = f"{name}, lower half missing"
        yield {"work": work, "by": by, "milliseconds": 1000 * times.seconds, "squared_error": error}


def measure_uses(folders: Folders) -> Iterator[Row]:
    others = _other_sets(folders.pictures)
    for name in SETS:
        X, y, test, labels = _load(name)
        density = TreeDensity(random_state=0).fit(X)
        network = ConvTNClassifier(random_state=0).fit(X, y)
        given = np.where(np.random.default_rng(0).random(test.shape) < 0.5, np.nan, test)
        means = np.where(np.isnan(given), X.mean(axis=0), given)
        for by, filled in {"TreeDensity": density.impute(given), "pixel means": means}.items():
            accuracy = network.score(filled, labels)
            yield {
                "work": f"{name}, half missing",
                "by": f"{by}, then convtn",
                "accuracy": accuracy,
            }
        yield from _lower_halves(name, density, X, test)
        usual = density.decision_function(test)
        for other, pictures in others.items():
            scores = density.decision_function(pictures)
            row: Row = {"work": f"{name}, anomalies", "by": other, "marked": np.mean(scores < 0)}
            is_usual = np.arange(len(usual) + len(scores)) < len(usual)
            yield row | (
                {} if other == name else {"auc": roc_auc_score(is_usual, [*usual, *scores])}
            )


PAGE = Page(
    "density",
    "The non-negative tree",
    {
        "density_likelihoods": ("Likelihoods of the test pictures, at 28x28", measure_likelihoods),
        "density_race": (f"Time to {RACE_BITS} bits a pixel on MNIST", measure_race),
        "density_uses": ("Missing pixels and anomalies, with no settings", measure_uses),
    },
)
