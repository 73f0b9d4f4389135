"""Files from which the fit of one output resumes."""

import logging
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ttlearn.runtime.files import atomic_write
from ttlearn.solvers.sweeps.history import Fit
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.train import ScaledTrain

log = logging.getLogger(__name__)

TRAINS = "train", "latest"


def write_checkpoint(path: Path, fit: Fit) -> None:
    """Write the fit. A failure is logged, since the fit can go on without the file."""
    arrays: dict[str, Any] = {}
    for name, value in vars(fit).items():
        if isinstance(value, ScaledTrain):
            arrays[f"{name}_log_scale"] = value.log_scale
            arrays |= {f"{name}_{k}": core for k, core in enumerate(value.unscaled_cores())}
        elif isinstance(value, TensorTrain):
            arrays |= {f"{name}_{k}": core for k, core in enumerate(value.cores)}
        elif value is not None:
            arrays[name] = value
    try:
        with atomic_write(path) as file:
            np.savez(file, sites=len(fit.train.cores), **arrays)
    except OSError as error:
        log.warning("No checkpoint could be written to %s (%s); the fit goes on.", path, error)


def _read_train(arrays: Any, name: str) -> TensorTrain:
    cores = [arrays[f"{name}_{k}"] for k in range(arrays["sites"])]
    if f"{name}_log_scale" in arrays:
        return ScaledTrain(cores, float(arrays[f"{name}_log_scale"]))
    return TensorTrain(cores)


def read_checkpoint(path: Path) -> Fit | None:
    """Return the fit in a checkpoint, or None if the file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            names = [field.name for field in fields(Fit) if field.name not in TRAINS]
            return Fit(
                train=_read_train(arrays, "train"),
                latest=_read_train(arrays, "latest") if "latest_0" in arrays else None,
                **{name: arrays[name].tolist() for name in names},
            )
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        return None
