"""MANDy on dynamical systems, beside scikit_tt."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peer import Peer, find_peer
from benchmarks.timing import Measurements, in_new_process
from ttlearn import MANDyRegressor, TensorTrain
from ttlearn.datasets.dataset import Dataset
from ttlearn.datasets.systems import SYSTEMS
from ttlearn.lab.evaluation import coefficient_error, relative_error
from ttlearn.runtime.memory import available_memory, format_size, peak_memory
from ttlearn.tensor.train import evaluate_trains

SMALL_CASES = (("fpu", 4, 2000), ("kuramoto", 10, 1000))
LARGE_CASES = (("fpu", 10, 2000), ("kuramoto", 100, 12_000))
TITLES = {"fpu": "Fermi-Pasta-Ulam", "kuramoto": "Kuramoto"}


def _peer_trains(peer: Peer, system: str, data: Dataset) -> list[TensorTrain]:
    X = data.train.X.T
    Y = data.train.labels.T
    if system == "fpu":
        powers = [lambda x, k=k: x**k for k in range(4)]
        train = peer.regression.mandy_cm(X, Y, powers, threshold=1e-11)
    else:
        train = peer.regression.mandy_fm(X, Y, [np.sin, np.cos], threshold=1e-11)
    *shared, last, outputs = (core[:, :, 0, :] for core in train.cores)
    return [TensorTrain([*shared, last @ outputs[:, k]]) for k in range(len(Y))]


def _case(system: str, oscillators: int, samples: int, folder: Path | None) -> dict[str, Any]:
    data = SYSTEMS[system](oscillators, samples)
    assert data.basis is not None and data.coefficients is not None
    peer = Peer(folder) if folder else None
    if peer is None:
        MANDyRegressor().fit(np.eye(3), np.ones(3))  # loads the kernels
    started = time.perf_counter()
    if peer:
        trains = _peer_trains(peer, system, data)
    else:
        trains = (
            MANDyRegressor(data.basis).fit(data.train.X, data.train.labels).coefficient_trains()
        )
    costs = {"seconds": time.perf_counter() - started, "peak_memory_mb": peak_memory() / 1e6}
    predicted = evaluate_trains(trains, data.basis.local_vectors(data.test.X))
    return costs | {
        "test_relative_error": relative_error(predicted, data.test.labels),
        "coefficient_error": coefficient_error(trains, data.coefficients),
    }


def measure_dynamics(found: Measurements, folder: Path | None, quick: bool) -> None:
    libraries = {"ttlearn": None} | ({"scikit_tt": folder} if find_peer(folder) else {})
    for system, oscillators, samples in SMALL_CASES + (() if quick else LARGE_CASES):
        work = f"{TITLES[system]}, {oscillators} oscillators"
        # scikit_tt writes out the diagonal cores of the data tensor.
        core_bytes = 8 * samples**2 * (4 if system == "fpu" else oscillators + 1)
        for name, where in libraries.items():
            if where and core_bytes > available_memory():
                note = f"not run: one of its cores needs {format_size(core_bytes)}"
                found.add(work, name, samples, None, note=note)
                continue
            measured = in_new_process(_case, system, oscillators, samples, where)
            found.add(work, name, samples, **measured)
