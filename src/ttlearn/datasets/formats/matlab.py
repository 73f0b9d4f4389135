"""MATLAB's .mat files up to version 7, through SciPy."""

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.arrays import PART_WORDS, sample_keys
from ttlearn.datasets.formats.sheet import decoding
from ttlearn.datasets.formats.streams import check_unpacked, open_unpacked, read_unpacked
from ttlearn.datasets.picture_sets.folders import split_named

NOT_NUMBERS = "char", "cell", "struct", "object", "sparse", "function", "opaque"


def _dense(array: Any) -> np.ndarray:
    if sparse.issparse(array):
        return array.toarray()
    if array.dtype.hasobject:  # a cell array, as of class names
        return np.array(["".join(map(str, np.ravel(cell))) for cell in array.ravel()])
    return array


def _fields(name: str, value: Any, split: str | None = None) -> Iterator[tuple[str, Any]]:
    """Yield the arrays in nested structs, with dataset.train.images as "train_images"."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(field, value[field].item(), split_named(name) or split)
        return
    side = math.isqrt(value.shape[-1])
    if name == "images" and value.ndim == 2 and side * side == value.shape[1] > 1:
        # MATLAB flattens a picture by columns.
        value = _dense(value).reshape(-1, side, side).transpose(0, 2, 1).reshape(value.shape)
    if not value.dtype.names:
        yield f"{split}_{name}" if split else name, value


def read_matlab(path: Path, request: Request, part: str) -> list[np.ndarray]:
    return read_variables(path, (part, "any"))


def read_variables(path: Path, parts: tuple[str, ...]) -> list[np.ndarray]:
    content = read_unpacked(path, copies=2)
    if content.startswith(b"MATLAB 7.3"):
        raise DataError(f"{path} is in MATLAB's HDF5 format. Save it with save(..., '-v7').")
    with decoding(path, "a MATLAB file"):
        declared = whosmat(io.BytesIO(content))
        shapes = {name: shape for name, shape, kind in declared if kind != "struct"}
        structs = [name for name, _, kind in declared if kind == "struct"]
        variables = {}
        # A struct beside the samples only holds notes on them.
        if structs and not sample_keys(list(shapes), (*PART_WORDS, "plain"), path):
            loaded = loadmat(io.BytesIO(content), variable_names=structs)
            fields = [each for name in structs for each in _fields(name, loaded[name])]
            if len(variables := dict(fields)) < len(fields):
                raise DataError(f"{path} holds several sets in its structs. Save one of them.")
        names = sample_keys([*variables, *shapes], parts, path)
        plain = [name for name in names if name in shapes]
        check_unpacked(path, sum(8 * math.prod(shapes[name]) for name in plain), copies=2)
        variables |= loadmat(io.BytesIO(content), variable_names=plain)
        found = [_dense(variables[name]) for name in names]
    if len(found) < 2:
        return found
    X = found[0]
    labels = found[1].ravel() if 1 in found[1].shape else found[1]
    if len(X) == len(labels):
        return [X, labels]
    # MATLAB's habit is a sample per column, or per last index.
    labels = labels.T if labels.ndim == 2 and labels.shape[1] == X.shape[-1] else labels
    return [np.moveaxis(X, -1, 0) if X.shape[-1] == len(labels) else X, labels]


def read_columns(path: Path) -> dict[str, np.ndarray]:
    """Return the variables that have a value, or a row, for each time, in the file's order.

    They are those of the commonest length. The result is empty for any other kind of file.
    """
    if not path.is_file():
        return {}
    with open_unpacked(path) as file:
        if not re.match(rb"MATLAB [56]\.\d MAT-file", file.read(32)):
            return {}
    content = read_unpacked(path, copies=2)
    with decoding(path, "a MATLAB file"):
        shapes = {
            name: shape
            for name, shape, kind in whosmat(io.BytesIO(content))
            if len(shape) == 2 and max(shape) > 1 and min(shape) > 0 and kind not in NOT_NUMBERS
        }
        lengths = [max(shape) for shape in shapes.values()]
        length = max(lengths, key=lambda array: (lengths.count(array), array), default=0)
        names = [name for name, shape in shapes.items() if length in shape]
        check_unpacked(path, sum(8 * math.prod(shapes[name]) for name in names), copies=2)
        variables = loadmat(io.BytesIO(content), variable_names=names)
    if complex_names := [name for name in names if np.iscomplexobj(variables[name])]:
        raise DataError(f"{complex_names[0]} of {path} is complex. Save its real parts.")
    arrays = {name: variables[name].astype(float) for name in names}
    return {name: array if len(array) == length else array.T for name, array in arrays.items()}
