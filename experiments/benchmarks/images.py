"""Gram matrices, solvers and a tree's epoch on 14x14 images, beside other libraries."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

from benchmarks import networks
from benchmarks.image_peers import GAMMA
from benchmarks.peer import Peer
from benchmarks.timing import OURS, Measurements
from ttlearn import ARRRegressor, MANDyRegressor, TTNClassifier, gram
from ttlearn.basis import Trigonometric
from ttlearn.datasets.builtin import load_mnist
from ttlearn.images import Pool
from ttlearn.lab.paper import PAPER_ALPHA
from ttlearn.tensor.starts import starting_cores

BASIS = Trigonometric(PAPER_ALPHA)
PRODUCT_SIZE = 4000
Calls = dict[str, Callable[[], object]]


def _reduced(name: str) -> tuple[np.ndarray, np.ndarray]:
    train = load_mnist(name).train[:20_000]
    return Pool(2).fit_transform(train.X / 255), train.labels


def measure_machine(found: Measurements) -> None:
    A, B = np.random.default_rng(0).random((2, PRODUCT_SIZE, PRODUCT_SIZE))
    product = partial(np.matmul, A, B, out=np.zeros_like(A))
    found.compare("Matrix product", PRODUCT_SIZE, {"NumPy": product}, 3)


def measure_gram(found: Measurements, peer: Peer | None, quick: bool) -> None:
    size, peer_size = (2000, 500) if quick else (10_000, 3000)
    for name, title in (("mnist", "MNIST"), ("fashion", "Fashion-MNIST")):
        X, Y = np.split(_reduced(name)[0][: 2 * size], 2)
        calls: Calls = {OURS: partial(gram, X, Y, BASIS), "rbf_kernel": partial(rbf_kernel, X, Y)}
        work = f"Gram matrix, {title}"
        found.compare(work, size, calls, 5)
        if peer:
            X, Y = X[:peer_size], Y[:peer_size]
            found.compare(work, peer_size, {OURS: partial(gram, X, Y, BASIS)}, 5)
            found.compare(work, peer_size, {"scikit_tt": partial(peer.gram, X, Y, PAPER_ALPHA)}, 1)


def measure_solvers(found: Measurements, peer: Peer | None, quick: bool) -> None:
    size = 500 if quick else 3000
    X, labels = (each[:size] for each in _reduced("mnist"))
    Y = np.eye(10)[labels]
    calls: Calls = {
        OURS: partial(MANDyRegressor(BASIS, 0, fit_intercept=False).fit, X, Y),
        "KernelRidge": partial(KernelRidge(1e-8, kernel="rbf", gamma=GAMMA).fit, X, Y),
        "SVC": partial(SVC(C=10, gamma=GAMMA).fit, X, labels),
    }
    found.compare("Kernel MANDy", size, calls, 3)
    if peer:
        theirs = partial(peer.kernel_mandy, X, Y, PAPER_ALPHA)
        found.compare("Kernel MANDy", size, {"scikit_tt": theirs}, 1)
        rng = np.random.RandomState(0)
        start = starting_cores("ones", list(BASIS.local_vectors(X[:1])), 10, rng)
        work = "ARR, a sweep for 2 classes"
        ours = partial(ARRRegressor(BASIS, sweeps=1, init=start).fit, X, Y[:, :2])
        found.compare(work, size, {OURS: ours}, 3)
        theirs = partial(peer.arr, X, Y[:, :2], PAPER_ALPHA, start)
        found.compare(work, size, {"scikit_tt": theirs}, 1)


def measure_tree_epoch(found: Measurements) -> None:
    if importlib.util.find_spec("torch") is None:
        return
    samples, labels = _reduced("mnist")
    X = samples.reshape(-1, 14, 14, 1)
    ends: list[float] = []
    model = TTNClassifier(epochs=4, batch_size=256, random_state=0)
    model.fit(X, labels, monitor=lambda *_: ends.append(time.perf_counter()))
    work = "An epoch of a tree"
    found.add(work, OURS, len(X), float(np.diff(ends).min()))
    network = networks.tree(256, model.settings_["dropout"])
    epoch = partial(network.train, networks.standardised(X, X[:1])[0], labels, 1)
    found.compare(work, len(X), {"The same in PyTorch": epoch}, 3)
