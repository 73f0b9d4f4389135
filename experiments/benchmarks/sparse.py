"""The sparse Gram matrix beside the dense one, on images at 28x28."""

import tempfile
from pathlib import Path

from benchmarks.images import add_fit
from benchmarks.timing import Measurements
from benchmarks.trains import DATASETS

SHIFTED = "Shifted MNIST, 28x28"


def measure_sparse(found: Measurements) -> None:
    for name, dataset in DATASETS.items():
        for solver in ("sparse", "cg"):
            overrides = f"{dataset} resolution=full method.solver={solver} figures=false"
            with tempfile.TemporaryDirectory() as folder:
                add_fit(found, f"{name}, 28x28", solver, overrides, Path(folder))


def measure_shifted(found: Measurements) -> None:
    """Fit 48,000 images and their four shifts by a pixel, whose dense triangle takes 115 GB."""
    overrides = "dataset=mnist resolution=full train_size=48000 augment.shift=1 figures=false"
    with tempfile.TemporaryDirectory() as folder:
        add_fit(found, SHIFTED, "sparse", f"{overrides} method.solver=sparse", Path(folder))
