"""The greedy solver and conjugate gradients: against peers, on streams, and on Dask."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from benchmarks.image_peers import PEERS, run_peer
from benchmarks.images import BASIS, LARGE, add_fit
from benchmarks.timing import Measurements, best_times, in_new_process
from ttlearn import MANDyClassifier
from ttlearn.datasets.builtin import load_mnist
from ttlearn.images import Pool, augmented

FIXED_SUPPORT = 6144
RUNS = {
    ("Fit, MNIST", "MANDy, greedy"): "dataset=mnist method.solver=greedy method.ridge=1e-3",
    ("Fit, MNIST", "MANDy, cg"): "dataset=mnist method.solver=cg",
    ("Fit, MNIST", "MANDy, cg, same ridge"): "dataset=mnist method.solver=cg method.ridge=1e-3",
    ("Fit, MNIST", "ARR"): "dataset=mnist method=arr",
    ("Fit, MNIST", "ARR, hinge loss"): "dataset=mnist method=arr_hinge",
}
TREE_EPOCHS = 1, 3, "auto"
GREEDY_RUNS = {
    ("Fit, Fashion", "MANDy, greedy"): "dataset=fashion method.solver=greedy method.ridge=3e-2",
    ("Fit, Fashion", "MANDy, cg, same ridge"): "dataset=fashion method.solver=cg method.ridge=3e-2",
    ("Fit, MNIST", "mnist_million"): "experiment=mnist_million",
}


def measure_runs(found: Measurements, runs: dict[tuple[str, str], str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        for (work, by), overrides in runs.items():
            add_fit(found, work, by, f"{overrides} figures=false", Path(name))


def measure_race(found: Measurements, peers: Path | None) -> None:
    measure_runs(found, RUNS)
    for epochs in TREE_EPOCHS:
        overrides = f"dataset=mnist method=ttn method.epochs={epochs}"
        measure_runs(found, {("Fit, MNIST", "Tree"): overrides})
        found.rows[-1]["note"] = f"epochs={epochs}"
    for peer in PEERS:
        for mark in in_new_process(run_peer, peer, peers):
            found.add("Peers, MNIST", peer, LARGE, **mark)


def measure_growth(found: Measurements) -> None:
    train = load_mnist("mnist").train[:50_000]
    X = train.X / 255
    model = MANDyClassifier(BASIS, 1e-3, "greedy", tol=0, max_support=FIXED_SUPPORT)
    moves: dict[str, Any] = {"shift": 1.5, "rotation": 10, "transformer": Pool(2).fit(X)}
    fits = {
        str(copies * len(X)): partial(model.fit, augmented(X, copies, **moves), train.labels)
        for copies in (2, 20)
    }
    for size, seconds in best_times(fits, 2).items():
        found.add(f"Greedy, support {FIXED_SUPPORT:,}", f"{int(size):,} copies", int(size), seconds)


def measure_dask(found: Measurements) -> None:
    """Time two workers of one thread each against one process with both threads."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        print("Skipping Dask: it is not installed.", flush=True)
        return
    data = load_mnist("mnist")
    assert data.test is not None
    X, test = (Pool(2).fit_transform(part.X / 255) for part in (data.train, data.test))
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        for solver, size in (("greedy", LARGE), ("cg", LARGE // 2)):
            results: dict[str, list[tuple[float, MANDyClassifier]]] = {"loky": [], "dask": []}
            for backend in [*results] * 2:
                model = MANDyClassifier(BASIS, 1e-3, solver)
                started = time.perf_counter()
                with joblib.parallel_config(backend=backend):
                    model.fit(X[:size], data.train.labels[:size])
                results[backend].append((time.perf_counter() - started, model))
            (alone, local), (spread, other) = (min(v, key=lambda p: p[0]) for v in results.values())
            same = np.mean(local.predict(test) == other.predict(test))
            note = f"{(other.report_.bytes_per_step or 0) / 1e6:.1f} MB moved per step"
            found.add(f"Dask, {solver}", "one process", size, alone)
            found.add(f"Dask, {solver}", "two workers", size, spread, agreement=same, note=note)
