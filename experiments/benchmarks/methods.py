"""Each method on MNIST and Fashion-MNIST at 14x14, as ``ttlearn run`` fits it."""

import importlib.util
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import convolutional
from benchmarks.image_peers import PEERS, run_peer
from benchmarks.timing import Measurements, in_new_process, lab_run
from ttlearn import ConvTNClassifier

DATASETS = {"mnist": "MNIST", "fashion": "Fashion-MNIST"}
SAMPLES, QUICK_SAMPLES = 60_000, 1000
GREEDY_RIDGES = {"mnist": 1e-3, "fashion": 3e-2}
# With the number of runs. Those after the first have another seed, and shuffled images.
METHODS = {
    "mandy": ("method=mandy", 1),
    "arr": ("method=arr", 3),
    "mandy, greedy": ("method=mandy method.solver=greedy method.ridge={ridge}", 1),
    "arr_hinge": ("method=arr_hinge", 2),
    "ttn": ("method=ttn", 3),
    "convtn": ("method=convtn", 3),
}
LADDER, CNN = "convtn by epochs", convolutional.PEER
EPOCHS = 1, 2, 4


def add_fit(found: Measurements, work: str, by: str, overrides: str) -> None:
    """Record the figures of one run."""
    with tempfile.TemporaryDirectory() as folder:
        metrics = lab_run(f"{overrides} figures=false", Path(folder))
        size = Path(folder, "model.npz").stat().st_size / 1e6
    more = {key: metrics[key] for key in ("predict_seconds", "peak_memory_mb", "test_accuracy")}
    found.add(work, by, metrics["train_size"], metrics["fit_seconds"], model_mb=size, **more)


def measure_methods(found: Measurements, quick: bool) -> None:
    for name, title in DATASETS.items():
        for by, (method, runs) in METHODS.items():
            overrides = f"dataset={name} {method.format(ridge=GREEDY_RIDGES[name])}"
            overrides += f" train_size={QUICK_SAMPLES}" * quick
            for seed in range(1 if quick else runs):
                add_fit(found, title, by, f"{overrides} seed={seed} shuffle={seed > 0}")
        if quick:
            break


def measure_curves(found: Measurements, peers: Path | None) -> None:
    """Trace accuracy against time for other libraries, and for the CNN's levels in our network."""
    for name, title in DATASETS.items():
        train, test = convolutional.load(name, 2, None)
        race = convolutional.Race(name, 2, 1, {"ranks": convolutional.SMALL})
        kinds: dict[str, Any] = {LADDER: ConvTNClassifier}
        if importlib.util.find_spec("torch"):
            kinds[CNN] = convolutional.peer(race, train)
        for epochs in EPOCHS:
            for by, kind in kinds.items():
                fit = convolutional.fit(
                    kind(epochs=epochs, random_state=0, **race.settings), train, test
                )
                more = {"test_accuracy": fit["accuracy"], "note": f"epochs: {epochs}"}
                found.add(title, by, SAMPLES, fit["seconds"], **more)
    for peer in PEERS:
        for mark in in_new_process(run_peer, peer, peers):
            found.add(DATASETS["mnist"], peer, SAMPLES, **mark)


def measure_first_run(found: Measurements) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for by in ("empty", "filled"):
            started = time.perf_counter()
            store = f"sqlite:///{folder}/{by}.db"
            lab_run("", Path(folder, by), NUMBA_CACHE_DIR=folder, MLFLOW_TRACKING_URI=store)
            found.add("ttlearn run", by, 0, time.perf_counter() - started)
