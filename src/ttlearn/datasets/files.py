"""Users' own files as a data set."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ttlearn.datasets.dataset import DataError, Dataset, Request, Samples, Source
from ttlearn.datasets.flat_pictures import interleaved, with_shape
from ttlearn.datasets.formats import arrays, find_format, matlab, pictures
from ttlearn.datasets.formats.delimited.parse import read_delimited
from ttlearn.datasets.formats.streams import open_unpacked
from ttlearn.datasets.labels import as_marks, merge_spellings, unify_labels
from ttlearn.datasets.picture_sets.embedded import picture_column, read_embedded
from ttlearn.datasets.picture_sets.folders import TABLE_SUFFIXES, shards_of
from ttlearn.datasets.picture_sets.listing import Listing, find_pictures, holds_pictures
from ttlearn.datasets.signals import with_grid
from ttlearn.datasets.splitting import split_for_test, with_structure
from ttlearn.datasets.table import read_table
from ttlearn.runtime.checks import check_choice, check_count

log = logging.getLogger(__name__)

IN_ORDER = (
    "Warning: %s has no file names, so its labels go to the pictures of %s in alphabetical order. "
    "A table of names and labels is safer."
)


def _is_array(path: Path) -> bool:
    kind = find_format(path)
    return kind is not None and not kind.suffixes


def _read_labels(path: Path, count: int, request: Request) -> np.ndarray:
    if not _is_array(path) and path.suffix.lower() in TABLE_SUFFIXES:
        raise DataError(
            f"{path} is a table, which labels picture files by their names. For other samples, "
            "give an IDX, .npy or .npz file of labels, or add them to the samples' table."
        )
    return arrays.as_labels(arrays.read_arrays(path)[-1], count, request.regression, path)


def _of_arrays(found: list[np.ndarray], path: Path, request: Request) -> Samples:
    X, *labels = found[:2]
    if request.shape and X.size == request.width and X.shape[:2] == tuple(request.shape[:2]):
        X = X[None]  # one image
    samples = arrays.as_samples(X, path, gaps=request.mixed)
    samples = replace(samples, lines=found[2] if len(found) > 2 else np.arange(len(X)) + 1)
    if labels and request.scored:
        with contextlib.suppress(DataError):  # no fault of the labels may stop a prediction
            return replace(samples, y=arrays.as_labels(labels[0], len(X), request.regression, path))
    if not labels or not request.labelled:
        return samples
    y = arrays.as_labels(labels[0], len(X), request.regression, path)
    return replace(samples, y=y, source=replace(samples.source, label="the file's own labels"))


def read_samples(
    path: Path, request: Request, part: str, label_file: Path | None
) -> tuple[Samples, Request]:
    """Return a file's samples, and the request with the label columns that were found."""
    for_file = replace(request, labelled=request.labelled and label_file is None)
    if holds_pictures(path):
        if label_file and not _is_array(label_file):
            split = "train" if request.width is None else "test"
            listing = find_pictures({split: path}, {split: label_file}, request)[split]
            return pictures.decode(listing, request), request
        samples = pictures.read_pictures(path, for_file)
        if label_file:
            log.warning(IN_ORDER, label_file, path)
    else:
        kind = find_format(path)
        found = kind.read(path, for_file, part) if kind else None
        if isinstance(found, list):
            samples = _of_arrays(found, path, for_file)
            if for_file.labelled and samples.y is None:
                label_file = arrays.labels_beside(path)
        elif isinstance(found, Samples):
            samples = found
        else:
            sheet = found or read_delimited(path, for_file)
            if (column := picture_column(sheet, for_file, path)) is not None:
                samples = read_embedded(sheet, column, path, for_file)
            else:
                samples, columns = read_table(path, for_file, sheet)
                request = replace(request, label=columns or None)
    if label_file:
        y = _read_labels(label_file, len(samples), request)
        samples = replace(samples, y=y, source=replace(samples.source, label=label_file.name))
    return samples, request


def _has_part(path: Path, part: str) -> bool:
    if not path.is_file():
        return part in shards_of(path)
    with open_unpacked(path) as file:
        start = file.read(8)
    if start.startswith(b"MATLAB"):
        return bool(matlab.read_variables(path, (part,)))
    is_npz = start.startswith(arrays.NPZ) and _is_array(path)
    return bool(is_npz and arrays.read_arrays(path, (part,)))


def read_like(
    path: Path, request: Request, label_file: Path | None = None, part: str = "test"
) -> Samples:
    """Read samples that must match the training data that ``request`` describes."""
    samples = read_samples(path, request, part, label_file)[0]
    if samples.X.shape[1] != request.width:
        raise DataError(
            f"{path} has {samples.X.shape[1]:,} features per sample, but the training data had "
            f"{request.width:,}. Give samples of the same size, one per row."
        )
    if request.source.grid:
        return with_grid(samples, request.source.grid, path)
    if samples.shape and request.shape and samples.shape != tuple(request.shape):
        raise DataError(
            f"{path} has images of shape {samples.shape}, but the training data had "
            f"{tuple(request.shape)}. Transpose or resize them."
        )
    if request.source.has_planes and not samples.shape:
        return replace(samples, X=interleaved(samples.X))
    return samples


def _checked_shape(shape: Sequence[int] | str | None) -> Sequence[int] | None:
    if shape is None or shape == "table":
        return None
    if not isinstance(shape, list | tuple) or not 1 <= len(shape) <= 4:
        raise DataError(
            "dataset.shape must be [length], [height,width(,channels)], "
            f"[depth,height,width,channels] or table; got {shape!r}."
        )
    for side in shape:
        check_count("Each entry of dataset.shape", side)
    return shape


def _check_classes(train: np.ndarray, test: np.ndarray | None, path: Path) -> None:
    classes = np.unique(train)
    if len(classes) < 2 or len(classes) > max(20, len(train) // 2):
        raise DataError(
            f"{path} has {len(classes):,} distinct labels in {len(train):,} samples. Check which "
            "column holds them (dataset.label), or set dataset.task=regression."
        )
    if test is not None and len(unknown := np.setdiff1d(test, classes)):
        log.warning("Test labels that training lacks count as errors: %s", unknown[:5].tolist())


def _with_like_labels(parts: dict[str, Samples], path: Path) -> dict[str, Samples]:
    """Give all parts one label for each sample, or all the same several, as training has them."""
    training = parts["train"]
    columns = training.labels.shape[1:]
    alike = dict(parts)
    for name, part in parts.items():
        if part.y is not None and columns:
            names = training.source.label_names or [*map(str, range(*columns))]
            alike[name] = part = replace(part, y=as_marks(part.y, names))
            if part.source.label_names and list(part.source.label_names) != list(names):
                raise DataError(f"The {name} split of {path} needs the label columns {names}.")
        if part.y is not None and part.y.shape[1:] != columns:
            raise DataError(
                f"The {name} split of {path} has another number of labels for each sample than "
                "the training split. Check its columns of zeros and ones."
            )
    return alike


def _places(
    train: Path, test: Path | None, label_files: dict[str, Path | None], request: Request
) -> dict[str, Path | Listing]:
    """Return where each split is: its pictures with their labels, or its file."""
    places: dict[str, Path | Listing] = {"train": train}
    places |= {part: train for part in ("validation", "test") if _has_part(train, part)}
    folders = {
        split: path
        for split, path in (("train", train), ("test", test))
        if path
        and holds_pictures(path)
        and not ((label_file := label_files[split]) and _is_array(label_file))
    }
    tables = {
        split: label_file
        for split, label_file in label_files.items()
        if label_file and not _is_array(label_file)
    }
    places |= find_pictures(folders, tables, request) if folders else {}
    if test and "test" not in folders:
        places["test"] = test
    elif (
        label_files["test"]
        and "test" not in tables
        and isinstance(found := places.get("test"), Listing)
    ):
        places["test"] = found.folder
    return places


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
    groups: str | int | bool | None = None,
    ordered: bool | None = None,
    side: int | None = None,
    needs_labels: bool = True,
) -> Dataset:
    """Read tables, arrays or folders of pictures as a data set.

    docs/your-data.md explains the arguments.
    With ``mixed``, a table may hold text and gaps, and comes as a DataFrame. With ``side``, and no
    ``shape``, picture files are decoded only when they are needed, as RGB squares of that side.
    Without ``needs_labels``, unlabelled samples all get the label 0.
    """
    check_choice("dataset.task (unless 'dynamics')", task, ("classification", "regression"))
    source = Path(str(train)).expanduser()
    test_path, *label_paths = (
        None if name is None else Path(str(name)).expanduser()
        for name in (test, train_labels, test_labels)
    )
    ignored = [ignore] if isinstance(ignore, str | int) else ignore
    sides = _checked_shape(shape)
    grid = sides if len(sides or ()) in (1, 4) else None
    request = Request(True, task == "regression", label, ignored, encoding, None if grid else sides)
    request = replace(request, sheet=None if sheet is None else str(sheet), mixed=mixed)
    request = replace(request, header=header, delimiter=delimiter, decimal=decimal)
    request = replace(
        request, groups=None if groups is False else groups, needs_labels=needs_labels
    )
    label_files = dict(zip(("train", "test"), label_paths, strict=True))
    places = _places(source, test_path, label_files, request)
    if side and shape is None and isinstance(places["train"], Listing):
        request = replace(request, shape=(side, side, 3), is_lazy=True)
    if isinstance(listing := places.pop("train"), Listing):
        training = pictures.decode(listing, request)
    else:
        training, request = read_samples(source, request, "train", label_files["train"])
    if training.y is None and not needs_labels:
        training = replace(training, y=np.zeros(len(training), int))
    if training.y is None:
        raise DataError(
            f"{source} has no labels. Name their column with dataset.label, or "
            "their file with dataset.train_labels."
        )
    if request.groups is not None and training.groups is None:
        raise DataError(
            f"dataset.groups names a column, and {source} has no table. For pictures, give a table "
            "of labels, or the level of their folders, such as dataset.groups=2."
        )
    if shape == "table":
        training = replace(training, shape=None, source=replace(training.source, grid=()))
    elif grid:
        training = with_grid(training, grid, source)
    elif sides or not training.source.grid:
        training = with_shape(training, request, source)

    parts = {"train": training}
    if (splits := training.splits) is not None:
        parts = {name: training[splits == name] for name in dict.fromkeys(splits.tolist())}
        training = parts["train"]
    like = _like(training, request) if places else request
    tested = "test" if "test" in places or "test" in parts else "validation"
    for name, place in places.items():
        if isinstance(place, Listing):
            samples = pictures.decode(place, like)
        else:
            samples = read_like(place, like, label_files["test"] if name == tested else None, name)
        parts[name] = _named_as(training, samples)
    if tested == "validation" and tested in parts:
        log.info("Testing on the validation split, as there is no test split.")
        parts["test"] = parts.pop("validation")
    if "validation" in parts and parts["validation"].y is None:
        log.warning("Leaving out the validation split, as it has no labels.")
        del parts["validation"]
    has_classes = not request.regression and training.labels.ndim == 1
    if not request.regression:
        parts = _with_like_labels(parts, source)
    if has_classes:
        labelled = {name: part for name, part in parts.items() if part.y is not None}
        labels = unify_labels([part.labels for part in labelled.values()])
        labels = merge_spellings(labels) if mixed else labels
        parts |= {
            name: replace(labelled[name], y=y) for name, y in zip(labelled, labels, strict=True)
        }
        if needs_labels:
            _check_classes(labels[0], np.concatenate(labels[1:]) if labels[1:] else None, source)
    training = with_structure(parts["train"], has_classes, ordered, groups is None)
    if "test" not in parts:
        dataset = split_for_test(training, test_size, seed, request.regression)
    else:
        dataset = Dataset(training, parts["test"], request.regression)
    return replace(dataset, validation=parts.get("validation"))


def _without_constants(training: Samples) -> Source:
    """Mark a table's columns that do not vary as unused, so a test file may hold anything there."""
    source = training.source
    if training.shape or not isinstance(training.X, pd.DataFrame):
        return source
    pairs = zip(source.columns, (cells for _, cells in training.X.items()), strict=True)
    columns = [
        column if len(cells.unique()) > 1 else replace(column, kind="unused")
        for column, cells in pairs
    ]
    return replace(source, columns=columns)


def _like(training: Samples, request: Request) -> Request:
    """Return the request for further files that are like the training data."""
    is_measured = training.shape is not None and not request.is_lazy
    brightest = float(np.asarray(training.X).max()) if is_measured else 255.0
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
