"""NumPy's .npy and .npz files, and IDX. Nothing is ever unpickled."""

import logging
import math
import re
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from ttlearn.datasets.dataset import DataError, Samples, Source
from ttlearn.datasets.formats.idx import is_idx, read_idx
from ttlearn.datasets.formats.streams import check_unpacked, open_unpacked, read_at_most

log = logging.getLogger(__name__)

NPY = b"\x93NUMPY"
NPZ = b"PK\x03\x04"
START = rb"\x93NUMPY|PK\x03\x04|\x00\x00[\x08\x09\x0b-\x0e][^\x00]"  # the last is IDX

# Names of the samples and of their labels in an .npz: Keras's, MedMNIST's, and plain ones.
KEY_PATTERNS = [
    ("x_{}", "y_{}"),
    ("{}_images", "{}_labels"),
    ("{}_x", "{}_y"),
    ("x{}", "y{}"),
    ("{}_data", "{}_labels"),
]
PART_WORDS = {"train": ["train"], "validation": ["val", "valid", "validation"], "test": ["test"]}
KEYS = {
    part: [
        (samples.format(word), labels.format(word))
        for word in words
        for samples, labels in KEY_PATTERNS
    ]
    for part, words in PART_WORDS.items()
}
PLAIN_KEYS = [
    ("x", "y"),
    ("images", "labels"),
    ("data", "target"),
    ("data", "labels"),
    ("arr_0", "arr_1"),
    ("fea", "gnd"),
    ("features", "labels"),
]


def is_idx_file(path: Path) -> bool:
    with open_unpacked(path) as file:
        return is_idx(file.read(4))


def _read_npy(file: IO[bytes], place: str) -> np.ndarray:
    version = np.lib.format.read_magic(file)
    header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, fortran_order, dtype = header(file)
    if dtype.hasobject:
        raise DataError(
            f"{place} holds Python objects, which could run code when loaded. Save it again as "
            "numbers or text, as with labels.astype(str)."
        )
    size = math.prod(shape) * dtype.itemsize
    check_unpacked(place, size, copies=2)
    content = read_at_most(file, size)
    if len(content) < size:
        raise EOFError(f"{len(content):,} of {size:,} bytes")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")


def sample_keys(names: list[str], parts: tuple[str, ...], path: Path) -> list[str]:
    """Return the names of the samples' and the labels' arrays, for the first part that is there."""
    keys = {name.lower(): name for name in names}
    pairs = [pair for part in parts for pair in KEYS.get(part, PLAIN_KEYS) if pair[0] in keys]
    pairs.sort(key=lambda pair: pair[0] == "data" and pair[1] not in keys)
    if not pairs and "any" in parts:
        if len(names) == 1:
            return names
        raise DataError(
            f"{path} holds {sorted(keys)}. Name the arrays x_train, y_train, x_test and y_test, "
            "or X and y."
        )
    return [keys[key] for pair in pairs[:1] for key in pair if key in keys]


def _read_npz(path: Path, parts: tuple[str, ...]) -> list[np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise DataError(
                f"{path} is a PyTorch file, which holds a pickle and is never read. If you trust "
                "it, load it with torch.load, and save its arrays with numpy.savez."
            )
        if not names:
            raise DataError(f"{path} is a zip archive. Unpack it, and name a file or folder in it.")
        arrays = []
        for name in sample_keys(names, parts, path):
            with archive.open(f"{name}.npy") as file:
                arrays.append(_read_npy(file, f"{path} ({name})"))
                file.read(1)  # reaching the end checks the checksum
        return arrays


def read_arrays(path: Path, parts: tuple[str, ...] = ("any",)) -> list[np.ndarray]:
    """Return the samples and any labels.

    In an .npz they are those of the first part that it has.
    """
    try:
        with open_unpacked(path) as file:
            start = file.peek(8)
            if start.startswith(NPY):
                return [_read_npy(file, str(path))]
        return _read_npz(path, parts) if start.startswith(NPZ) else [read_idx(path)]
    except DataError:
        raise
    except (
        *(ValueError, EOFError, RuntimeError, SyntaxError, TypeError, AttributeError),
        *(tokenize.TokenError, zipfile.BadZipFile, zlib.error),
    ) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again.") from error


def labels_beside(path: Path) -> Path | None:
    """Return the label file that the usual naming puts next to a file of samples, if it exists."""
    name = re.sub("images|imgs", "labels", path.name).replace("idx3", "idx1")
    name = re.sub(r"(?<![A-Za-z])[xX](?![A-Za-z])", "y", name)
    wide = name.replace("idx1-ubyte", "idx2-int")  # QMNIST's
    files = (path.with_name(each) for each in (name, wide) if each != path.name)
    return next(filter(Path.is_file, files), None)


def as_samples(array: np.ndarray, path: Path, gaps: bool = False) -> Samples:
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 5 or not array.size:
        raise DataError(
            f"{path} holds {array.dtype} of shape {array.shape}. Samples must be numbers, of "
            "shape (n, features), (n, height, width[, channels]) or (n, depth, height, width, "
            "channels)."
        )
    if array.ndim == 4 and array.shape[1] in (1, 3) and array.shape[3] not in (1, 3):
        array = array.transpose(0, 2, 3, 1)  # PyTorch puts channels first
    X = array.reshape(len(array), -1)
    if array.dtype.kind == "f" and not (gaps and array.ndim <= 2) and not np.isfinite(X).all():
        sample, feature = np.argwhere(~np.isfinite(X))[0]
        raise DataError(
            f"{path}, sample {sample}, feature {feature} (from 0): the value is missing or "
            "infinite. Fill it in, or remove the sample."
        )
    if array.ndim == 5:
        return Samples(X, source=Source(grid=array.shape[1:]))
    height, width, channels = (*array.shape[1:], 1, 1, 1)[:3]
    return Samples(X, shape=(height, width, channels) if array.ndim > 2 else None)


def as_labels(array: np.ndarray, count: int, regression: bool, path: Path) -> np.ndarray:
    if array.ndim not in (1, 2) or len(array) != count:
        raise DataError(
            f"{path} has labels of shape {array.shape} for {count:,} samples. Give one per sample."
        )
    if regression and array.dtype.kind not in "biuf":
        raise DataError(f"{path} has targets that are not numbers. Leave dataset.task unset.")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0, 0]
        raise DataError(f"{path}: label {place} (from 0) is missing. Fill it in, or remove it.")
    if regression and array.dtype.kind == "b":
        array = array.astype(float)
    if array.ndim == 1 or array.shape[1] == 1:
        labels = array.ravel()
        return np.char.decode(labels, "utf-8") if labels.dtype.kind == "S" else labels
    if regression:
        return array
    if array.dtype.kind in "biuf" and np.isin(array, (0, 1)).all():
        return array.argmax(axis=1) if (array.sum(1) == 1).all() else array.astype(np.uint8)
    if is_idx_file(path):
        log.info("Taking the first of the %d columns of %s as the labels.", array.shape[1], path)
        return array[:, 0]
    raise DataError(
        f"{path} has {array.shape[1]} labels per sample. Give one, or zeros and ones, or set "
        "dataset.task=regression."
    )
