"""Users' own files as a data set."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ttlearn.datasets.dataset import DataError, Dataset, Samples, split
from ttlearn.datasets.formats import arrays, pictures
from ttlearn.datasets.formats.delimited.table import read_table
from ttlearn.datasets.formats.streams import open_unpacked
from ttlearn.datasets.labels import unify_labels
from ttlearn.datasets.request import Request
from ttlearn.runtime.checks import check_choice, check_count

log = logging.getLogger(__name__)

LEAST_IMAGE_SIDE = 8


def _start(path: Path) -> bytes:
    with open_unpacked(path) as file:
        return file.read(8)


def _read_labels(path: Path, count: int, request: Request) -> np.ndarray:
    return arrays.as_labels(arrays.read_arrays(path)[-1], count, request.regression, path)


def _read(
    path: Path, request: Request, part: str, label_file: Path | None
) -> tuple[Samples, Request]:
    """The samples, and the request with the label columns that were found."""
    own = replace(request, labelled=request.labelled and label_file is None)
    if path.is_dir() or path.suffix.lower() in pictures.SUFFIXES:
        samples = pictures.read_pictures(path, own)
    elif arrays.is_array_file(_start(path)):
        X, *labels = arrays.read_arrays(path, (part, "any"))
        if request.shape and X.size == request.width and X.shape[:2] == tuple(request.shape[:2]):
            X = X[None]  # one image
        samples = arrays.as_samples(X, path)
        if labels and own.labelled:
            samples = replace(samples, y=arrays.as_labels(labels[0], len(X), own.regression, path))
        elif own.labelled:
            label_file = arrays.labels_beside(path)
    else:
        samples, columns = read_table(path, own)
        request = replace(request, label=columns or None)
    if label_file:
        samples = replace(samples, y=_read_labels(label_file, len(samples), request))
    return samples, request


def read_like(path: Path, request: Request, label_file: Path | None = None) -> Samples:
    """Samples that must match the training data that ``request`` describes."""
    samples = _read(path, request, "test", label_file)[0]
    if samples.X.shape[1] != request.width:
        raise DataError(
            f"{path} has {samples.X.shape[1]:,} features per sample, but the training data had "
            f"{request.width:,}. Give samples of the same size, one per row."
        )
    if samples.shape and request.shape and samples.shape != tuple(request.shape):
        raise DataError(
            f"{path} has images of shape {samples.shape}, but the training data had "
            f"{tuple(request.shape)}. Transpose or resize them."
        )
    return samples


def _checked_shape(shape: Sequence[int] | str | None) -> Sequence[int] | None:
    if shape is None or shape == "table":
        return None
    if not isinstance(shape, list | tuple) or len(shape) not in (2, 3):
        raise DataError(f"dataset.shape must be [height,width(,channels)] or table; got {shape!r}.")
    for side in shape:
        check_count("Each entry of dataset.shape", side)
    return shape


def _with_shape(samples: Samples, shape: Sequence[int] | None, path: Path) -> Samples:
    width = samples.X.shape[1]
    if shape:
        channels = width // (shape[0] * shape[1])
        if shape[0] * shape[1] * channels != width or list(shape[2:]) not in ([], [channels]):
            raise DataError(f"{path} has {width:,} values per sample, not dataset.shape={shape}.")
        return replace(samples, shape=(shape[0], shape[1], channels))
    for channels in () if samples.shape else (1, 3):
        side = math.isqrt(width // channels)
        if side >= LEAST_IMAGE_SIDE and side * side * channels == width:
            log.info("Taking each row as a %dx%d image; dataset.shape=table would not.", side, side)
            return replace(samples, shape=(side, side, channels))
    return samples


def _check_classes(train: np.ndarray, test: np.ndarray | None, path: Path) -> None:
    classes = np.unique(train)
    if len(classes) < 2 or len(classes) > max(20, len(train) // 2):
        raise DataError(
            f"{path} has {len(classes):,} distinct labels in {len(train):,} samples. Check which "
            "column holds them (dataset.label), or set dataset.task=regression."
        )
    if test is not None and len(unknown := np.setdiff1d(test, classes)):
        log.warning("Test labels that training lacks count as errors: %s", unknown[:5].tolist())


def load_files(
    train: str | Path,
    test: str | Path | None = None,
    train_labels: str | Path | None = None,
    test_labels: str | Path | None = None,
    label: str | int | list[str | int] | None = None,
    ignore: Sequence[str | int] | str = (),
    task: str = "classification",
    shape: Sequence[int] | str | None = None,
    encoding: str | None = None,
    test_size: float = 0.2,
    seed: int = 0,
) -> Dataset:
    """Tables, arrays or folders of pictures. docs/your-data.md explains the arguments."""
    check_choice("dataset.task", task, ("classification", "regression"))
    source = Path(str(train)).expanduser()
    test_path, train_label_file, test_label_file = (
        None if name is None else Path(str(name)).expanduser()
        for name in (test, train_labels, test_labels)
    )
    folders = {p.name.lower(): p for p in pictures.subfolders(source)} if source.is_dir() else {}
    if "train" in folders and pictures.subfolders(folders["train"]):
        source, test_path = folders["train"], test_path or folders.get("test")

    ignored = [ignore] if isinstance(ignore, str | int) else ignore
    request = Request(True, task == "regression", label, ignored, encoding, _checked_shape(shape))
    training, request = _read(source, request, "train", train_label_file)
    if training.y is None:
        raise DataError(f"{source} has no labels. Name their file with dataset.train_labels.")
    if shape == "table":
        training = replace(training, shape=None)
    else:
        training = _with_shape(training, request.shape, source)

    is_npz = source.is_file() and _start(source).startswith(arrays.NPZ)
    if test_path is None and is_npz and arrays.read_arrays(source, ("test",)):
        test_path = source
    parts = [training]
    if test_path:
        like = describing(training.X.shape[1], training.shape, training.columns, training.X.max())
        like = replace(like, labelled=True, regression=request.regression, label=request.label)
        parts.append(
            read_like(test_path, replace(like, ignore=ignored, encoding=encoding), test_label_file)
        )
    if not request.regression:
        labels = unify_labels([part.y for part in parts if part.y is not None])
        parts[: len(labels)] = [replace(part, y=y) for part, y in zip(parts, labels, strict=False)]
        _check_classes(labels[0], parts[-1].y, source)
    if not test_path:
        parts = list(split(parts[0], test_size, seed, not request.regression, "dataset.test_size"))
    return Dataset(parts[0], parts[1], request.regression)


def describing(
    width: int, shape: Sequence[int] | None, columns: list[str] | None, brightest: float
) -> Request:
    """A request for unlabelled samples like training data with these traits."""
    return Request(False, shape=shape, width=width, columns=columns, brightest=float(brightest))
