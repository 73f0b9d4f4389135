"""MATLAB's .mat files up to version 7, through SciPy."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.formats.arrays import sample_keys
from ttlearn.datasets.formats.sheet import decoding
from ttlearn.datasets.formats.streams import check_unpacked, read_unpacked
from ttlearn.datasets.request import Request


def _dense(array: Any) -> np.ndarray:
    if sparse.issparse(array):
        return array.toarray()
    if array.dtype.hasobject:  # a cell array, as of class names
        return np.array(["".join(map(str, np.ravel(cell))) for cell in array.ravel()])
    return array


def read_matlab(path: Path, request: Request, part: str) -> list[np.ndarray]:
    return read_variables(path, (part, "any"))


def read_variables(path: Path, parts: tuple[str, ...]) -> list[np.ndarray]:
    content = read_unpacked(path, copies=2)
    if content.startswith(b"MATLAB 7.3"):
        raise DataError(f"{path} is in MATLAB's HDF5 format. Save it with save(..., '-v7').")
    with decoding(path, "a MATLAB file"):
        shapes = {name: shape for name, shape, _ in whosmat(io.BytesIO(content))}
        names = sample_keys(list(shapes), parts, path)
        check_unpacked(path, sum(8 * math.prod(shapes[name]) for name in names), copies=2)
        variables = loadmat(io.BytesIO(content), variable_names=names)
        found = [_dense(variables[name]) for name in names]
    if len(found) < 2:
        return found
    X, labels = found[0], found[1].ravel() if 1 in found[1].shape else found[1]
    if len(X) == len(labels):
        return [X, labels]
    # MATLAB's habit is a sample per column, or per last index.
    labels = labels.T if labels.ndim == 2 and labels.shape[1] == X.shape[-1] else labels
    return [np.moveaxis(X, -1, 0) if X.shape[-1] == len(labels) else X, labels]
