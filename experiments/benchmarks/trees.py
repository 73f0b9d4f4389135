"""Tree tensor networks: beside the paper's methods, PyTorch and the machine's own limit."""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import networks
from benchmarks.image_peers import NETWORK
from benchmarks.images import LARGE, PRODUCT_SIZE, add_fit
from benchmarks.timing import Measurements, best_times, in_new_process, threads
from ttlearn import TTNClassifier
from ttlearn.datasets.builtin import load_mnist
from ttlearn.datasets.dataset import Dataset
from ttlearn.datasets.files import load_files
from ttlearn.images import Pool, augmented
from ttlearn.lab.config import compose
from ttlearn.runtime.memory import peak_memory

DATASETS = {"mnist": "MNIST", "fashion": "Fashion"}
SEEDS = 0, 1, 2
TREE = "Tree"
MANDY = "MANDy"
ARR = "ARR"
EPOCH = "One epoch, MNIST"
SINGLE_PRODUCT = "Matrix product, float32"
COPIES = "One epoch of shifted copies"
COPIED_IMAGES = 50_000
NETWORK_EPOCHS = 12
CIFAR_MOVES: dict[str, Any] = {"shift": 2, "flip": True}


def _has_torch(peers: Path | None) -> bool:
    sys.path.extend([str(peers)] if peers else [])
    if importlib.util.find_spec("torch") is None:
        print("Skipping the networks in PyTorch: it is not installed.", flush=True)
        return False
    return True


def _in_turn(found: Measurements, work: str, tree: str, others: dict[str, str]) -> None:
    """Run the tree's seeds between the other methods, so that a slow spell hits both sides."""
    with tempfile.TemporaryDirectory() as name:
        for seed in SEEDS:
            add_fit(found, work, TREE, f"{tree} seed={seed} figures=false", Path(name))
            found.rows[-1]["note"] = f"seed {seed}"
            for by, overrides in list(others.items())[seed : seed + 1]:
                add_fit(found, work, by, f"{overrides} figures=false", Path(name))


def _add_network(
    found: Measurements, work: str, data: Dataset, pool: int, moves: dict[str, Any]
) -> None:
    assert data.test is not None
    pooling = Pool(pool, data.train.shape).fit(data.train.X[:1])
    shape = pooling.output_shape_
    X, test = networks.standardised(
        *(pooling.transform(part.X).reshape(-1, *shape) for part in (data.train, data.test))
    )
    network = networks.convolutional(shape)
    classes, codes = np.unique(data.train.labels, return_inverse=True)
    started = time.perf_counter()
    network.train(X, codes, NETWORK_EPOCHS, **moves)
    trained = time.perf_counter()
    accuracy = np.mean(classes[network.predict(test)] == data.test.labels)
    more = {
        "predict_seconds": time.perf_counter() - trained,
        "model_mb": sum(4e-6 * each.numel() for each in network.module.parameters()),
        "test_accuracy": accuracy,
        "note": f"{NETWORK_EPOCHS} epochs, one seed",
    }
    found.add(work, NETWORK, len(X), trained - started, **more)


def measure_defaults(found: Measurements, peers: Path | None) -> None:
    for name, title in DATASETS.items():
        others = {by: f"dataset={name} method={by.lower()}" for by in (MANDY, ARR)}
        _in_turn(found, f"{title}, 14x14", f"dataset={name} method=ttn", others)
        if _has_torch(peers):
            _add_network(found, f"{title}, 14x14", load_mnist(name), 2, {})


def measure_best(found: Measurements, peers: Path | None) -> None:
    for name, title in DATASETS.items():
        experiment = f"experiment={name}_ttn_best"
        _in_turn(found, f"{title}, 28x28", experiment, {MANDY: f"experiment={name}_full_mandy"})
        if _has_torch(peers):
            augment = compose([experiment])["augment"]
            moves = {"shift": augment["shift"], "flip": augment["flip"]}
            _add_network(found, f"{title}, 28x28", load_mnist(name), 1, moves)


def measure_cifar(found: Measurements, folder: Path, peers: Path | None) -> None:
    """Fit raw colour pixels with the default settings, which were not chosen on them."""
    data = load_files(train=str(folder / "train"), test=str(folder / "test"))
    assert data.test is not None
    TTNClassifier(epochs=1).fit(data.train.X[::100], data.train.labels[::100])  # loads the kernels
    for work, moves in (("CIFAR-10", {}), ("CIFAR-10, shifts and mirror images", CIFAR_MOVES)):
        for seed in SEEDS:
            model = TTNClassifier(shape=data.train.shape, random_state=seed, **moves)
            started = time.perf_counter()
            model.fit(data.train.X, data.train.labels)
            seconds = time.perf_counter() - started
            accuracy = model.score(data.test.X, data.test.labels)
            more = {"test_accuracy": accuracy, "model_mb": 4e-6 * model.tree_.size}
            found.add(work, TREE, len(data.train), seconds, **more, note=f"seed {seed}")
    if _has_torch(peers):
        _add_network(found, work, data, 1, CIFAR_MOVES)


def _epoch_seconds(model: TTNClassifier, X: np.ndarray, y: np.ndarray, count: int) -> float:
    """Return the time from the end of one epoch to the end of the next."""
    ends: list[float] = []
    with threads(count):
        model.fit(X, y, monitor=lambda *_: ends.append(time.perf_counter()))
    return ends[1] - ends[0]


def _seconds(call: Callable[[], object]) -> float:
    return best_times({"": call}, 1)[""]


def _epoch_of_copies(copies: int) -> dict[str, float]:
    train = load_mnist("mnist").train[:COPIED_IMAGES]
    stream = augmented(Pool(2).fit_transform(train.X), copies, shift=1)
    model = TTNClassifier(epochs=1, batch_size=256, random_state=0)
    model.fit(stream[:500], train.labels[:500])  # loads the kernels
    seconds = best_times({"": partial(model.fit, stream, train.labels)}, 3)[""]
    return {"seconds": seconds, "peak_memory_mb": peak_memory() / 1e6}


def measure_epochs(found: Measurements, peers: Path | None) -> None:
    """Time an epoch at 14x14, in turn with what it is compared with. The best of five counts."""
    train = load_mnist("mnist").train
    X = Pool(2).fit_transform(train.X).reshape(-1, 14, 14, 1)
    model = TTNClassifier(epochs=2, random_state=0).fit(X, train.labels)
    A = np.random.default_rng(0).random((PRODUCT_SIZE, PRODUCT_SIZE), np.float32)
    product = partial(np.matmul, A, A.copy(), out=np.zeros_like(A))
    timers = {
        (EPOCH, "2 threads"): partial(_epoch_seconds, model, X, train.labels, 2),
        (EPOCH, "1 thread"): partial(_epoch_seconds, model, X, train.labels, 1),
        (SINGLE_PRODUCT, "NumPy"): partial(_seconds, product),
    }
    if _has_torch(peers):
        importlib.import_module("torch").set_num_threads(2)
        network = networks.tree(int(model.settings_["batch_size"]), model.settings_["dropout"])
        epoch = partial(network.train, networks.standardised(X, X[:1])[0], train.labels, 1)
        timers[EPOCH, "PyTorch"] = partial(_seconds, epoch)
    with threads(2):
        rounds = [[timer() for timer in timers.values()] for _ in range(5)]
    # Each entry of a W is used once forward, and twice backward but for those of the leaves.
    tree = model.tree_
    operations = (
        2
        * LARGE
        * sum(
            factor[1:].size * (2 if child < tree.mode_count else 3)
            for children, factors in zip(tree.children, tree.factors, strict=True)
            for child, factor in zip(children, factors, strict=True)
        )
    )
    for (work, by), seconds in zip(timers, np.min(rounds, axis=0), strict=True):
        size, count = (LARGE, operations) if work == EPOCH else (PRODUCT_SIZE, 2 * PRODUCT_SIZE**3)
        found.add(work, by, size, seconds, gflops=count / seconds / 1e9)
    for copies in (2, 20):
        size = copies * COPIED_IMAGES
        found.add(COPIES, f"{size:,} copies", size, **in_new_process(_epoch_of_copies, copies))
