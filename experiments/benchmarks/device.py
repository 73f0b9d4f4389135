"""The Gram matrix and the paper's fits on a PyTorch device, beside Numba."""

import importlib
from functools import partial

import numpy as np

from benchmarks.images import BASIS
from benchmarks.methods import add_fit
from benchmarks.timing import Measurements, best_times
from ttlearn import gram
from ttlearn.basis import Kernel
from ttlearn.datasets.builtin import load_mnist
from ttlearn.devices import MissingDevice, find_device, on_device
from ttlearn.images import Pool

NUMBA = "Numba"
DEVICE = "PyTorch"
LIMITED = "PyTorch, memory_limit=4GB"
GRAM_SAMPLES = 6000
FITS = {"MNIST": "dataset=mnist", "Fashion": "dataset=fashion"}
EXACT = "dataset=mnist train_size=10000"


def _best_device() -> str:
    """Return the first of the usual accelerators that works here, or else the CPU."""
    for name in ("cuda", "xpu", "mps"):
        try:
            find_device(name)
        except MissingDevice:
            continue
        return name
    return "cpu"


def _cross(kernel: Kernel, X: np.ndarray, Y: np.ndarray, dtype: type) -> np.ndarray:
    return kernel.operand(X, dtype).cross(kernel.operand(Y, dtype))


def _measure_gram(found: Measurements, device: str, note: str) -> None:
    pictures = load_mnist("mnist").train[: 2 * GRAM_SAMPLES].X
    X, Y = np.split(Pool(2).fit_transform(pictures / 255), 2)
    expected = gram(X, Y, BASIS)
    kernels = {NUMBA: BASIS, DEVICE: on_device(BASIS, device)}
    for dtype in (np.float64, np.float32):
        calls = {by: partial(_cross, kernel, X, Y, dtype) for by, kernel in kernels.items()}
        errors = {by: np.abs(call() - expected).max() for by, call in calls.items()}
        for by, seconds in best_times(calls, 3).items():
            work = f"Gram, {dtype.__name__}"
            found.add(work, by, len(X), seconds, error=errors[by], note=note * (by == DEVICE))


def measure_device(found: Measurements) -> None:
    device = _best_device()
    note = f"{find_device(device).name}, torch {importlib.import_module('torch').__version__}"
    _measure_gram(found, device, note)
    for name, overrides in {"MNIST, exact": EXACT, **FITS}.items():
        sides = {NUMBA: "", DEVICE: f"method.device={device}"}
        if name == "MNIST":
            sides[LIMITED] = f"method.device={device} memory_limit=4GB"
        for by, settings in sides.items():
            add_fit(found, f"MANDy, {name}", by, f"{overrides} method=mandy {settings}")
