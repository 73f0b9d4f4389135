"""Convolutional tensor networks: beside a tuned CNN and the machine's limit."""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.deploying import measure_answers
from benchmarks.pages import Folders, Page, Row
from benchmarks.timing import OURS, best_times, lab_run, threads
from benchmarks.tuned_cnn import TunedCNN
from ttlearn import AutoClassifier, ConvTNClassifier
from ttlearn.datasets.builtin import load_mnist
from ttlearn.datasets.files import load_files
from ttlearn.images import Pool
from ttlearn.runtime.stopwatch import stopwatch
from ttlearn.solvers.descent.conv_packing import ConvPacking

PEER = "Tuned CNN"
SEEDS = 0, 1, 2
SMALL, COLOUR = "16p 32p 128d", "32p 64p 64p 256d"
CIFAR_BEST = {"ranks": "64p 128p 128 128p", "epochs": 24, "shift": 2, "flip": True}
EPOCHS = 1, 2, 3, 4, 6, 8
Pictures = tuple[np.ndarray, np.ndarray]


class Race(NamedTuple):
    """Both sides get these levels and moves, and climb ``EPOCHS`` from ``least`` on."""

    data: str
    pool: int
    target: float
    settings: dict[str, Any]
    least: int = 1


RACES = {
    "MNIST 14x14 to 99.0%": Race("mnist", 2, 0.99, {"ranks": SMALL}),
    "MNIST 28x28 to 99.5%": Race("mnist", 1, 0.995, {"ranks": SMALL, "shift": 1}, 2),
    "Fashion 28x28 to 93.0%": Race("fashion", 1, 0.93, {"ranks": SMALL}, 2),
    "CIFAR-10 to 83%": Race("cifar", 1, 0.83, {"ranks": COLOUR, "flip": True}, 3),
}


def load(name: str, pool: int, cifar: Path | None) -> tuple[Pictures, Pictures]:
    if cifar and name == "cifar":
        data = load_files(train=str(cifar / "train"), test=str(cifar / "test"))
    else:
        data = load_mnist(name)
    assert data.test is not None
    pooling = Pool(pool, data.train.shape).fit(data.train.X[:1])
    classes = np.unique(data.train.labels)
    train, test = (
        (
            pooling.transform(part.X).astype(np.float32).reshape(-1, *pooling.output_shape_),
            np.searchsorted(classes, part.labels),
        )
        for part in (data.train, data.test)
    )
    return train, test


def fit(model: Any, train: Pictures, test: Pictures) -> Row:
    time.sleep(0.3)  # the threads of the fit before spin for a while
    with stopwatch() as times:
        model.fit(*train)
    seconds = times.seconds - getattr(model, "compile_seconds", 0)
    return {"seconds": seconds, "accuracy": model.score(*test)}


def peer(race: Race, train: Pictures) -> Callable[..., TunedCNN]:
    """Return the peer, under ``torch.compile`` if that is faster."""
    some = train[0][:10_000], train[1][:10_000]
    settings: Any = race.settings | {"epochs": 1, "batch_size": 256, "random_state": 0}
    eager, compiled = (
        fit(TunedCNN(compiles=compiles, **settings), some, some)["seconds"]
        for compiles in (False, True)
    )
    return partial(TunedCNN, compiles=compiled < eager)


def measure_race(folders: Folders) -> Iterator[Row]:
    """Each side takes the fewest epochs that reach the target on a sixth of the training images."""
    for work, race in RACES.items():
        if race.data == "cifar" and not folders.cifar:
            continue
        train, test = load(race.data, race.pool, folders.cifar)
        held, rest = np.split(
            np.random.default_rng(0).permutation(len(train[1])), [len(train[1]) // 6]
        )
        split = [(train[0][rows], train[1][rows]) for rows in (rest, held)]
        kinds: dict[str, Any] = {OURS: ConvTNClassifier, PEER: peer(race, train)}
        for by, kind in kinds.items():
            for epochs in (count for count in EPOCHS if count >= race.least):
                make = partial(kind, epochs=epochs, **race.settings)
                # It sees five sixths of the images, so it may make a tenth more errors.
                error = 1 - fit(make(random_state=0), *split)["accuracy"]
                if error <= 1.1 * (1 - race.target):
                    break
            compiles = getattr(make(random_state=0), "compiles", False)
            note = f"epochs: {epochs}" + ", torch.compile" * compiles
            for seed in SEEDS:
                yield {"work": work, "by": by, "note": note} | fit(
                    make(random_state=seed), train, test
                )


def _runs(work: str, by: str, overrides: str) -> Iterator[Row]:
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            metrics = lab_run(f"{overrides} seed={seed} figures=false", Path(folder))
            size = Path(folder, "model.npz").stat().st_size / 1e6
        found = {"seconds": metrics["fit_seconds"], "accuracy": metrics["test_accuracy"]}
        memory = {"peak_memory_mb": metrics["peak_memory_mb"], "model_mb": size}
        yield {"work": work, "by": by, **found, **memory}


def measure_defaults(_: Folders) -> Iterator[Row]:
    for name in ("mnist", "fashion"):
        yield from _runs(f"{name} 28x28", "convtn", f"dataset={name} method=convtn resolution=full")


def measure_best(_: Folders) -> Iterator[Row]:
    for name in ("mnist", "fashion"):
        yield from _runs(f"{name} 28x28", f"{name}_convtn_best", f"experiment={name}_convtn_best")


def measure_cifar_best(folders: Folders) -> Iterator[Row]:
    settings: Any = CIFAR_BEST
    if folders.cifar:
        data = load("cifar", 1, folders.cifar)
        for seed in SEEDS:
            found = fit(ConvTNClassifier(**settings, random_state=seed), *data)
            yield {"work": "CIFAR-10", "by": OURS, "note": str(settings)} | found


def _automatic_tasks(folders: Folders) -> Iterator[tuple[str, Pictures, Pictures]]:
    for file in sorted(folders.pictures.glob("*.npz")) if folders.pictures else ():
        arrays = np.load(file)
        train, test = ((arrays[f"X_{part}"], arrays[f"y_{part}"]) for part in ("train", "test"))
        yield file.stem, train, test
    if folders.cifar:
        (X, y), test = load("cifar", 1, folders.cifar)
        some = np.random.default_rng(0).permutation(len(y))[:1000]
        yield "1,000 of CIFAR-10", (X[some], y[some]), test
        yield "CIFAR-10", (X, y), test


def measure_auto(folders: Folders) -> Iterator[Row]:
    for work, train, test in _automatic_tasks(folders):
        model = AutoClassifier()
        found = fit(model, train, test)
        yield {"work": work, "by": OURS, "note": model.choice_.partition("; ")[2]} | found


def _epoch(ranks: str, shape: tuple[int, ...], count: int, precision: str, cores: int) -> Row:
    """Time a later epoch. Its arithmetic is three times that of the forward pass."""
    X = np.random.default_rng(0).standard_normal((count, *shape), np.float32)
    model = ConvTNClassifier(ranks, 3, precision=precision, batch_size=256)
    ends: list[float] = []
    with threads(cores), warnings.catch_warnings(action="ignore"):  # the labels are noise
        model.fit(X, np.arange(count) % 10, monitor=lambda *_: ends.append(time.perf_counter()))
    seconds = float(np.diff(ends).min())
    rate = 6 * count * ConvPacking(model.network_).products / seconds / 1e9
    by = f"{precision}, {cores} threads"
    return {"work": f"{ranks}, {count:,} pictures", "by": by, "seconds": seconds, "gflops": rate}


def measure_epoch(_: Folders) -> Iterator[Row]:
    A = np.ones((4000, 4000), np.float32)
    seconds = best_times({"": partial(np.matmul, A, A)}, 3)[""]
    rate = 2 * len(A) ** 3 / seconds / 1e9
    yield {"work": "Matrix product", "by": "NumPy, float32", "seconds": seconds, "gflops": rate}
    layouts: Any = ((SMALL, (28, 28), 30_000), ("32p 64p 64 64p", (32, 32, 3), 10_000))
    for ranks, shape, count in layouts:
        for settings in (("float32", 2), ("bfloat16", 2), ("bfloat16", 1)):
            yield _epoch(ranks, shape, count, *settings)
    for method in ("convtn", "ttn"):
        with tempfile.TemporaryDirectory() as folder:
            words = f"method={method} figures=false"
            metrics = lab_run(words, Path(folder, "run"), NUMBA_CACHE_DIR=folder)
        yield {"work": "Compiling", "by": method, "seconds": metrics["compile_seconds"]}


PAGE = Page(
    "convolutional",
    "Convolutional tensor networks",
    {
        "conv_race": ("Time to a target, beside a tuned CNN", measure_race),
        "conv_defaults": ("At 28x28, with no settings", measure_defaults),
        "conv_best": ("The best networks", measure_best),
        "conv_cifar_best": (
            "A large network on CIFAR-10, from a lossy JPEG copy",
            measure_cifar_best,
        ),
        "conv_auto": ("The automatic model on pictures; one seed", measure_auto),
        "conv_epoch": ("One epoch, and the first fit's compiling", measure_epoch),
        "answers": ("Answers of a saved model, at 28x28", measure_answers),
    },
)
