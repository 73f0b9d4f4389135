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

# The outputs can be computed again.
PLAIN_FIELDS = [f.name for f in fields(Fit) if f.name not in ("train", "latest", "outputs")]


def write_checkpoint(path: Path, fit: Fit) -> None:
    """Write the fit. A failure is logged, since the fit can go on without the file."""
    arrays: dict[str, Any] = {}
    for name, value in vars(fit).items():
        if isinstance(value, TensorTrain):
            cores = value.cores
            if isinstance(value, ScaledTrain):
                cores = value.unscaled_cores()
                arrays[f"{name}_log_scale"] = value.log_scale
            arrays[name] = np.concatenate([core.ravel() for core in cores])
            arrays[f"{name}_shapes"] = [core.shape for core in cores]
        elif name in PLAIN_FIELDS:
            arrays[name] = value
    try:
        with atomic_write(path) as file:
            np.savez(file, **arrays)
    except OSError as error:
        log.warning("No checkpoint could be written to %s (%s); the fit goes on.", path, error)


def _read_train(arrays: Any, name: str) -> TensorTrain:
    shapes = arrays[f"{name}_shapes"]
    parts = np.split(arrays[name], np.cumsum(shapes.prod(axis=1))[:-1])
    cores = list(map(np.reshape, parts, shapes))
    if f"{name}_log_scale" in arrays:
        return ScaledTrain(cores, float(arrays[f"{name}_log_scale"]))
    return TensorTrain(cores)


def read_checkpoint(path: Path) -> Fit | None:
    """Return the fit in a checkpoint, or None if the file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return Fit(
                train=_read_train(arrays, "train"),
                latest=_read_train(arrays, "latest") if "latest" in arrays else None,
                **{name: arrays[name].tolist() for name in PLAIN_FIELDS},
            )
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        return None
