"""Files from which the fit of one output resumes."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from ttlearn.runtime.files import end_to_end, taken_apart
from ttlearn.solvers.checkpoint_files import read_arrays, write_arrays
from ttlearn.solvers.sweeps.history import Fit
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.train import ScaledTrain

# The outputs can be computed again.
PLAIN_FIELDS = [f.name for f in fields(Fit) if f.name not in ("train", "latest", "outputs")]


def write_checkpoint(path: Path, fit: Fit) -> None:
    arrays: dict[str, Any] = {}
    for name, value in vars(fit).items():
        if isinstance(value, TensorTrain):
            cores = value.cores
            if isinstance(value, ScaledTrain):
                cores = value.unscaled_cores()
                arrays[f"{name}_log_scale"] = value.log_scale
            arrays[name], arrays[f"{name}_shapes"] = end_to_end(cores)
        elif name in PLAIN_FIELDS:
            arrays[name] = value
    write_arrays(path, arrays)


def _read_train(arrays: Any, name: str) -> TensorTrain:
    cores = taken_apart(arrays[name], arrays[f"{name}_shapes"])
    if f"{name}_log_scale" in arrays:
        return ScaledTrain(cores, float(arrays[f"{name}_log_scale"]))
    return TensorTrain(cores)


def _read_fit(arrays: Any) -> Fit:
    return Fit(
        train=_read_train(arrays, "train"),
        latest=_read_train(arrays, "latest") if "latest" in arrays else None,
        **{name: arrays[name].tolist() for name in PLAIN_FIELDS},
    )


def read_checkpoint(path: Path) -> Fit | None:
    """Return the fit in a checkpoint, or None if the file is missing or damaged."""
    return read_arrays(path, _read_fit)
