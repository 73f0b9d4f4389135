"""Users' own files as a data set."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError, Dataset, Samples, Source, split
from ttlearn.datasets.formats import arrays, find_format, matlab, pictures
from ttlearn.datasets.formats.streams import open_unpacked
from ttlearn.datasets.labels import merge_spellings, unify_labels
from ttlearn.datasets.request import Request
from ttlearn.datasets.table import read_table
from ttlearn.runtime.checks import check_choice, check_count

log = logging.getLogger(__name__)

LEAST_IMAGE_SIDE = 8
LEAST_LIKENESS = 0.2  # the correlation of neighbouring pixels
VALIDATION_FOLDERS = "val", "valid", "validation"


def _read_labels(path: Path, count: int, request: Request) -> np.ndarray:
    return arrays.as_labels(arrays.read_arrays(path)[-1], count, request.regression, path)


def _of_arrays(found: list[np.ndarray], path: Path, request: Request) -> Samples:
    X, *labels = found[:2]
    if request.shape and X.size == request.width and X.shape[:2] == tuple(request.shape[:2]):
        X = X[None]  # one image
    samples = arrays.as_samples(X, path, gaps=request.mixed)
    samples = replace(samples, lines=found[2] if len(found) > 2 else np.arange(len(X)) + 1)
    if not labels or not request.labelled:
        return samples
    y = arrays.as_labels(labels[0], len(X), request.regression, path)
    return replace(samples, y=y, source=Source("the file's own labels"))


def read_samples(
    path: Path, request: Request, part: str, label_file: Path | None
) -> tuple[Samples, Request]:
    """Return a file's samples, and the request with the label columns that were found."""
    own = replace(request, labelled=request.labelled and label_file is None)
    if path.is_dir() or path.suffix.lower() in pictures.SUFFIXES:
        samples = pictures.read_pictures(path, own)
    else:
        kind = find_format(path)
        found = kind.read(path, own, part) if kind else None
        if isinstance(found, list):
            samples = _of_arrays(found, path, own)
            if own.labelled and samples.y is None:
                label_file = arrays.labels_beside(path)
        else:
            samples, columns = read_table(path, own, found)
            request = replace(request, label=columns or None)
    if label_file:
        y = _read_labels(label_file, len(samples), request)
        samples = replace(samples, y=y, source=replace(samples.source, label=label_file.name))
    return samples, request


def _has_test_arrays(path: Path) -> bool:
    if not path.is_file():
        return False
    with open_unpacked(path) as file:
        start = file.read(8)
    if start.startswith(b"MATLAB"):
        return bool(matlab.read_variables(path, ("test",)))
    is_npz = start.startswith(arrays.NPZ) and (kind := find_format(path)) and not kind.suffixes
    return bool(is_npz and arrays.read_arrays(path, ("test",)))


def read_like(path: Path, request: Request, label_file: Path | None = None) -> Samples:
    """Read samples that must match the training data that ``request`` describes."""
    samples = read_samples(path, request, "test", label_file)[0]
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


def _looks_like_images(X: Any, shape: tuple[int, int, int]) -> bool:
    """Tell whether each value resembles the one below it more than one half a row away."""
    if any(dtype.kind not in "biuf" for dtype in getattr(X, "dtypes", [])):
        return False
    rows = np.asarray(X[:: max(1, len(X) // 1000)], np.float64)
    rows = rows - rows.mean(axis=0)
    line = shape[1] * shape[2]
    below, along = (
        np.sum(rows[:, lag:] * rows[:, :-lag]) for lag in (line, shape[1] // 2 * shape[2])
    )
    return bool(below > max(along, LEAST_LIKENESS * np.sum(rows**2)))


def _with_shape(samples: Samples, request: Request, path: Path) -> Samples:
    shape = request.shape
    width = samples.X.shape[1]
    if shape:
        channels = width // (shape[0] * shape[1])
        if shape[0] * shape[1] * channels != width or list(shape[2:]) not in ([], [channels]):
            raise DataError(f"{path} has {width:,} values per sample, not dataset.shape={shape}.")
        return replace(samples, shape=(shape[0], shape[1], channels))
    for channels in () if samples.shape else (1, 3):
        side = math.isqrt(width // channels)
        if side >= LEAST_IMAGE_SIDE and side * side * channels == width:
            if request.mixed and not _looks_like_images(samples.X, (side, side, channels)):
                continue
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
    sheet: str | None = None,
    mixed: bool = False,
    header: int | bool | Sequence[int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    groups: str | int | None = None,
    ordered: bool = False,
) -> Dataset:
    """Read tables, arrays or folders of pictures as a data set.

    docs/your-data.md explains the arguments.
    With ``mixed``, a table may hold text and gaps, and comes as a DataFrame.
    """
    check_choice("dataset.task (unless 'dynamics')", task, ("classification", "regression"))
    source = Path(str(train)).expanduser()
    test_path, train_label_file, test_label_file = (
        None if name is None else Path(str(name)).expanduser()
        for name in (test, train_labels, test_labels)
    )
    folders = {p.name.lower(): p for p in pictures.subfolders(source)} if source.is_dir() else {}
    validation_path = None
    if "train" in folders and pictures.subfolders(folders["train"]):
        source = folders["train"]
        test_path = test_path or folders.get("test")
        validation_path = next((folders[n] for n in VALIDATION_FOLDERS if n in folders), None)
    if validation_path and not test_path:
        log.info("Testing on %s, as there is no test folder.", validation_path)
        test_path = validation_path
        validation_path = None

    ignored = [ignore] if isinstance(ignore, str | int) else ignore
    request = Request(True, task == "regression", label, ignored, encoding, _checked_shape(shape))
    request = replace(request, sheet=None if sheet is None else str(sheet), mixed=mixed)
    request = replace(request, header=header, delimiter=delimiter, decimal=decimal, groups=groups)
    training, request = read_samples(source, request, "train", train_label_file)
    if training.y is None:
        raise DataError(
            f"{source} has no labels. Name their column with dataset.label, or "
            "their file with dataset.train_labels."
        )
    if groups is not None and training.groups is None:
        raise DataError(f"dataset.groups names a column, and {source} is no table. Leave it out.")
    if shape == "table":
        training = replace(training, shape=None)
    else:
        training = _with_shape(training, request, source)

    if test_path is None and _has_test_arrays(source):
        test_path = source
    parts = {"train": training}
    others = {"test": (test_path, test_label_file), "validation": (validation_path, None)}
    for name, (path, label_file) in others.items():
        if path:
            parts[name] = _named_as(training, read_like(path, _like(training, request), label_file))
    if not request.regression:
        labelled = {name: part for name, part in parts.items() if part.y is not None}
        labels = unify_labels([part.labels for part in labelled.values()])
        labels = merge_spellings(labels) if mixed else labels
        parts |= {
            name: replace(labelled[name], y=y) for name, y in zip(labelled, labels, strict=True)
        }
        _check_classes(labels[0], np.concatenate(labels[1:]) if labels[1:] else None, source)
    if not test_path and test_size == 0:
        parts["test"] = parts["train"][:0]
    elif not test_path:
        stratify = not request.regression
        halves = split(parts["train"], test_size, seed, stratify, "dataset.test_size", ordered)
        parts["train"], parts["test"] = halves
    return Dataset(
        parts["train"], parts["test"], request.regression, validation=parts.get("validation")
    )


def _without_constants(training: Samples) -> Source:
    """Mark a table's columns that do not vary as unused, so a test file may hold anything there."""
    source = training.source
    if training.shape or not isinstance(training.X, pd.DataFrame):
        return source
    pairs = zip(source.columns, (cells for _, cells in training.X.items()), strict=True)
    columns = [
        own if len(cells.unique()) > 1 else replace(own, kind="unused") for own, cells in pairs
    ]
    return replace(source, columns=columns)


def _like(training: Samples, request: Request) -> Request:
    """Return the request for further files that are like the training data."""
    brightest = 255.0 if training.shape is None else float(np.asarray(training.X).max())
    return replace(
        request,
        shape=training.shape,
        width=training.X.shape[1],
        columns=training.columns,
        brightest=brightest,
        source=_without_constants(training),
        groups=None,
    )


def _named_as(training: Samples, other: Samples) -> Samples:
    """Give the samples the training data's column names. The reader has matched them already."""
    if not isinstance(training.X, pd.DataFrame):
        return other
    return replace(other, X=pd.DataFrame(other.X).set_axis(training.X.columns, axis=1))


def describing(
    width: int, shape: Sequence[int] | None, columns: list[str] | None, brightest: float
) -> Request:
    """Return a request for unlabelled samples, like training data that has these traits."""
    return Request(False, shape=shape, width=width, columns=columns, brightest=float(brightest))
