"""The measurements on 14x14 images."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.peer import Peer
from benchmarks.timing import Measurements, best_times, lab_run, threads
from ttlearn import ARRRegressor, MANDyRegressor, gram
from ttlearn.basis import Trigonometric
from ttlearn.datasets.builtin import load_mnist
from ttlearn.images import Pool
from ttlearn.lab.paper import PAPER_ALPHA
from ttlearn.tensor.starts import starting_cores

BASIS = Trigonometric(PAPER_ALPHA)
PRODUCT_SIZE = 4000
SMALL = 6000
LARGE = 60_000

FITS = {
    "MANDy": "method=mandy",
    "ARR": "method=arr",
    "SVC": "method=svc",
    "KernelRidge": "method=kernel_ridge",
}
LARGE_FITS = {"ARR": "method=arr", "MANDy": "method=mandy", "MANDy, 3 GB": "memory_limit=3GB"}
# That of the paper's curve, so `make paper` finds it finished.
EXACT = "dataset=mnist method=mandy curve=5000 train_score_size=60000"


def _reduced(name: str) -> tuple[np.ndarray, np.ndarray]:
    train = load_mnist(name).train[:20_000]
    return Pool(2).fit_transform(train.X / 255), np.eye(10)[train.labels]


def _with_threads(count: int, call: Callable[[], object]) -> Callable[[], object]:
    def limited() -> object:
        with threads(count):
            return call()

    return limited


def _compare(
    found: Measurements, work: str, size: int, calls: dict[str, Callable[[], object]], repeats: int
) -> None:
    for name, seconds in best_times(calls, repeats).items():
        found.add(work, name, size, seconds)


def _by_threads(call: Callable[[], object]) -> dict[str, Callable[[], object]]:
    return {"1 thread": _with_threads(1, call), "2 threads": _with_threads(2, call)}


def measure_machine(found: Measurements, repeats: int) -> None:
    A, B = np.random.default_rng(0).random((2, PRODUCT_SIZE, PRODUCT_SIZE))
    product = partial(np.matmul, A, B, out=np.zeros_like(A))
    _compare(found, "Matrix product", PRODUCT_SIZE, {"NumPy": product}, repeats)
    _compare(found, "Matrix product", PRODUCT_SIZE, _by_threads(product), 1)


def measure_compilation(found: Measurements) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("first run", "second run"):
            metrics = lab_run("figures=false", Path(folder, name), NUMBA_CACHE_DIR=folder)
            found.add("Compiling, digits", name, metrics["train_size"], metrics["compile_seconds"])


def measure_gram(found: Measurements, peer: Peer | None, quick: bool) -> None:
    size, peer_size, repeats = (6000, 2000, 4) if quick else (10_000, 3000, 7)
    for name, title in (("mnist", "MNIST"), ("fashion", "Fashion")):
        samples = _reduced(name)[0]
        X = samples[:size]
        Y = samples[size : 2 * size]
        # These compile the kernels.
        gram(X[:300], basis=BASIS)
        gram(X[:300], Y[:300], BASIS)
        cross = partial(gram, X, Y, BASIS)
        calls: dict[str, Callable[[], object]] = {
            "gram(X, Y)": cross,
            "gram(X)": partial(gram, X, basis=BASIS),
            "rbf_kernel": partial(rbf_kernel, X, Y),
            "1 thread": _with_threads(1, cross),
        }
        _compare(found, f"Gram, {title}", size, calls, repeats)
        if peer:
            X = X[:peer_size]
            Y = Y[:peer_size]
            work = f"Small Gram, {title}"
            _compare(found, work, peer_size, {"ttlearn": partial(gram, X, Y, BASIS)}, repeats)
            _compare(
                found, work, peer_size, {"scikit_tt": partial(peer.gram, X, Y, PAPER_ALPHA)}, 1
            )


def measure_solvers(found: Measurements, peer: Peer | None, quick: bool) -> None:
    samples, targets = _reduced("mnist")
    size = 2000 if quick else SMALL
    X = samples[:size]
    Y = targets[:size, :2]
    start = starting_cores("ones", list(BASIS.local_vectors(X[:1])), 10, np.random.RandomState(0))
    arr = partial(ARRRegressor(BASIS, sweeps=1, init=start).fit, X, Y)
    work = "ARR, 2 classes, 1 sweep"
    _compare(found, work, size, {"ttlearn": arr}, 2)
    _compare(found, work, size, _by_threads(arr), 2)
    if peer:
        _compare(found, work, size, {"scikit_tt": partial(peer.arr, X, Y, PAPER_ALPHA, start)}, 1)
        X = samples[: size // 2]
        Y = targets[: size // 2]
        work = "Kernel MANDy fit"
        _compare(found, work, len(X), {"ttlearn": partial(MANDyRegressor(BASIS).fit, X, Y)}, 2)
        theirs = partial(peer.kernel_mandy, X, Y, PAPER_ALPHA)
        _compare(found, work, len(X), {"scikit_tt": theirs}, 1)


def add_fit(
    found: Measurements, work: str, by: str, overrides: str, folder: Path, **environment: str
) -> pd.Series:
    """Record the figures of one run, and return its predictions."""
    metrics = lab_run(overrides, folder, **environment)
    more = {key: metrics[key] for key in ("predict_seconds", "peak_memory_mb", "test_accuracy")}
    if metrics.get("solver") == "greedy":
        more["note"] = f"keeps {metrics['support_size']:,}"
    if "density" in metrics:
        more["note"] = f"density {metrics['density']:.2%}"
    if (model := folder / "model.npz").exists():
        more["model_mb"] = model.stat().st_size / 1e6
    # In version 0.1, fit_seconds included the compiling.
    whole = metrics.get("fit_and_compile_seconds", metrics["fit_seconds"])
    seconds = whole - metrics["compile_seconds"]
    found.add(work, by, metrics["train_size"], seconds, **more)
    return pd.read_csv(folder / "predictions.csv")["predicted"]


def measure_fits(found: Measurements, quick: bool) -> None:
    with tempfile.TemporaryDirectory() as name:

        def fit(by: str, overrides: str) -> None:
            add_fit(found, "Fit, MNIST", by, f"dataset=mnist {overrides} figures=false", Path(name))

        for by, overrides in FITS.items():
            fit(by, f"{overrides} train_size={SMALL}")
        small = found.rows[-1]
        growth = LARGE / SMALL
        seconds = small["seconds"] * growth**2
        needed = 8 * LARGE**2 / 1e6
        note = "extrapolated lower bounds: time grows with m^2 at least; its matrix alone"
        found.add("Fit, MNIST", "KernelRidge", LARGE, seconds, peak_memory_mb=needed, note=note)
        for by, overrides in () if quick else LARGE_FITS.items():
            fit(by, overrides)


def measure_exact(found: Measurements) -> None:
    with tempfile.TemporaryDirectory() as name:
        default = add_fit(Measurements(), "Fit, MNIST", "MANDy", "dataset=mnist", Path(name))
        exact = add_fit(found, "Fit, MNIST", "MANDy, exact", EXACT, Path(name))
    found.rows[-1]["agreement"] = (default == exact).mean()
