"""Questions of accuracy and memory that the manual raises, each of which can be measured alone."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import joblib
import numpy as np

from benchmarks import device, losses, photographs
from benchmarks.images import BASIS
from benchmarks.methods import DATASETS, SAMPLES, add_fit
from benchmarks.pages import Folders, Page, Row
from benchmarks.timing import Measurements
from ttlearn import MANDyClassifier, TTNClassifier
from ttlearn.datasets.builtin import load_mnist
from ttlearn.datasets.files import load_files
from ttlearn.images import Pool

SEEDS = 0, 1, 2
# Its dense triangle would take 115 GB in float32.
SHIFTED = "dataset=mnist resolution=full train_size=48000 augment.shift=1 method.solver=sparse"
CIFAR_MOVES: dict[str, Any] = {"shift": 2, "flip": True}


def measure_sparse(found: Measurements) -> None:
    for name, title in DATASETS.items():
        for solver in ("sparse", "cg"):
            overrides = f"dataset={name} resolution=full method.solver={solver}"
            add_fit(found, title, f"mandy, {solver}", overrides)


def measure_shifted(found: Measurements) -> None:
    add_fit(found, "MNIST with shifts", "mandy, sparse", SHIFTED)


def measure_hinge(found: Measurements) -> None:
    for name, title in DATASETS.items():
        add_fit(found, title, "arr_hinge", f"dataset={name} resolution=full method=arr_hinge")
    add_fit(found, "Fashion-MNIST", "fashion_hinge_groups", "experiment=fashion_hinge_groups")


def measure_best_trees(found: Measurements) -> None:
    for name, title in DATASETS.items():
        for seed in SEEDS:
            add_fit(found, title, f"{name}_ttn_best", f"experiment={name}_ttn_best seed={seed}")


def measure_cifar(found: Measurements, folder: Any) -> None:
    """Fit raw colour pixels with the default settings, which were not chosen on them."""
    data = load_files(train=str(folder / "train"), test=str(folder / "test"))
    assert data.test is not None
    for by, moves in (("ttn", {}), ("ttn, with shifts and mirror images", CIFAR_MOVES)):
        for seed in SEEDS:
            model = TTNClassifier(shape=data.train.shape, random_state=seed, **moves)
            accuracy = model.fit(data.train.X, data.train.labels).score(
                data.test.X, data.test.labels
            )
            found.add("CIFAR-10", by, len(data.train), None, test_accuracy=accuracy)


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
        for solver, size in (("greedy", SAMPLES), ("cg", SAMPLES // 2)):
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


def _rows(measure: Callable[..., None], needs_cifar: bool, folders: Folders) -> Iterator[Row]:
    if needs_cifar and not folders.cifar:
        raise ValueError("This part needs --cifar FOLDER.")
    found = Measurements()
    measure(found, *[folders.cifar] * needs_cifar)
    yield from found.rows


def _part(title: str, measure: Callable[..., None], needs_cifar: bool = False) -> Any:
    return title, partial(_rows, measure, needs_cifar)


PAGE = Page(
    "studies",
    "Studies",
    {
        "sparse": _part("The sparse Gram matrix at 28x28", measure_sparse),
        "shifted": _part("The sparse Gram matrix of shifted copies", measure_shifted),
        "hinge": _part("The hinge loss at 28x28", measure_hinge),
        "tree_best": _part("The best trees on raw pixels", measure_best_trees),
        "cifar": _part("Trees on CIFAR-10, from a lossy JPEG copy", measure_cifar, True),
        "pretrained": _part("Pretrained features", photographs.measure_pretrained, True),
        "unfamiliar": _part("Unfamiliar pictures", photographs.measure_unfamiliar, True),
        "losses": _part("Losses and compression", losses.measure_losses),
        "dask": _part("Dask", measure_dask),
        "device": _part("A PyTorch device beside Numba", device.measure_device),
    },
    "performance.md#studies",
)
