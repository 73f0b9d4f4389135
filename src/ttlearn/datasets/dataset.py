"""Samples, data sets, and how they are split."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ttlearn.basis import Basis
from ttlearn.runtime.checks import check_count
from ttlearn.runtime.stream import PictureFiles
from ttlearn.tables import Column
from ttlearn.tensor import TensorTrain

log = logging.getLogger(__name__)


class DataError(ValueError):
    """Data that cannot be used as it is. The message names the place and the remedy."""


@dataclass(frozen=True)
class Source:
    """What the training file was like, so that new files are read in the same way."""

    label: str | None = None  # where the labels came from, in words
    roles: Sequence[str] = ()  # of a table's columns: "feature", "label" or "other"
    white: float | None = None  # of picture files: the value that white was read as
    floats: bool = False  # whether they held floating-point values
    columns: Sequence[Column] = ()  # how a table wrote its features
    targets: Sequence[Column] = ()  # and the targets of a regression
    has_header: bool = True
    ground: int = 255  # the brightness that transparent pictures are put on
    has_planes: bool = False  # flat rows hold all red, then all green, then all blue
    is_lazy: bool = False  # picture files are decoded for a pretrained network, a batch at a time
    # A model must read new files as it read its training data. Only a migration sets these.
    plain_pictures: bool = False  # colour has 8 bits, and transparency lies on white
    plain_dates: bool = False  # Parquet's periods are numbers, and its dates end in the year 2262
    duration_ticks: bool = False  # Parquet's durations are counts of ticks


@dataclass(frozen=True)
class Samples:
    """Rows of features, with whatever else their source says about them."""

    X: Any  # an array; or a DataFrame, if it may hold text
    y: np.ndarray | None = None
    shape: tuple[int, int, int] | None = None  # height, width and channels, if they are images
    columns: list[str] | None = None
    names: np.ndarray | None = None  # of files, or from an index column
    source: Source = Source()
    lines: np.ndarray | None = None  # where each is in its file, counted from 1
    skipped: str = ""  # the lines of that file that are no samples, and why
    groups: np.ndarray | None = None  # of rows that are held out together

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        parts = {"y": self.y, "names": self.names, "lines": self.lines, "groups": self.groups}
        taken: dict[str, Any] = {key: part[rows] for key, part in parts.items() if part is not None}
        return replace(self, X=getattr(self.X, "iloc", self.X)[rows], **taken)

    @property
    def labels(self) -> np.ndarray:
        if self.y is None:
            raise DataError("These samples have no labels.")
        return self.y


@dataclass(frozen=True)
class Dataset:
    train: Samples
    test: Samples
    regression: bool = False
    class_names: dict[int, str] | None = None
    basis: Basis | None = None  # of a simulated system, with its true coefficients
    coefficients: list[TensorTrain] | None = None
    validation: Samples | None = None

    def digest(self) -> str:
        """Return a digest of all the data, by which a run recognises that it was done before."""
        digest = hashlib.sha256()
        for part in filter(None, (self.train, self.test, self.validation)):
            digest.update(repr((part.shape, part.columns)).encode())
            for array in (part.X, part.y, part.names, part.lines, part.groups):
                if isinstance(array, pd.DataFrame):
                    digest.update(repr((array.dtypes.to_dict(), array.attrs)).encode())
                    digest.update(
                        pd.util.hash_pandas_object(array, index=False).to_numpy().tobytes()
                    )
                elif isinstance(array, PictureFiles):
                    digest.update(array.digests.tobytes())
                elif array is not None:
                    plain = array.astype(str) if array.dtype.hasobject else array
                    digest.update(f"{plain.dtype}{plain.shape}".encode())
                    digest.update(np.ascontiguousarray(plain).view(np.uint8).data)
        return digest.hexdigest()[:16]


def _fair_order(labels: np.ndarray, seed: int) -> np.ndarray:
    """Return a random order whose every start holds all classes, if it can, and in proportion."""
    shuffled = np.random.default_rng(seed).permutation(len(labels))
    codes = np.unique(labels, return_inverse=True)[1][shuffled]
    share = np.empty(len(labels))
    for code, count in enumerate(np.bincount(codes)):
        share[codes == code] = np.arange(count) / count
    return shuffled[np.argsort(share, kind="stable")]


def _whole_groups(
    samples: Samples, count: int, seed: int, stratify: bool, ordered: bool
) -> np.ndarray:
    """Mark about ``count`` rows to hold out: the latest groups, or random ones."""
    codes = pd.factorize(samples.groups)[0]
    sizes = np.bincount(codes)
    order = np.random.default_rng(seed).permutation(len(sizes))
    if ordered:
        order = np.argsort(-np.bincount(codes, np.arange(len(codes))) / sizes, kind="stable")
    elif stratify:  # a group of each class goes last, so that no class leaves the training rows
        last_first = np.argsort(-np.argsort(order)[codes])
        one_of_each = last_first[np.unique(samples.labels[last_first], return_index=True)[1]]
        needed = np.isin(order, codes[one_of_each])
        order = np.concatenate([order[~needed], order[needed]])
    if len(sizes) < 3:
        raise DataError(
            f"dataset.groups has {len(sizes)} groups, too few to hold one out for a test and one "
            "for the fit's choices. Name another column, or set dataset.test_size=0."
        )
    taken = np.argmin(np.abs(np.cumsum(sizes[order]) - count)[:-2]) + 1
    return np.isin(codes, order[:taken])


def split(
    samples: Samples, size: float, seed: int, stratify: bool, option: str, ordered: bool = False
) -> tuple[Samples, Samples]:
    """Return the rest, and ``size`` samples (a count or a fraction) that are held out.

    Groups stay whole. With ``ordered`` the latest samples are held out; otherwise they are drawn
    at random, and no class leaves the rest.
    """
    valid = isinstance(size, int | float) and not isinstance(size, bool)
    if not valid or not 0 < size < len(samples) or (size > 1 and size % 1):
        raise DataError(
            f"{option} must be a fraction, or a count below the {len(samples):,} samples; "
            f"got {size!r}."
        )
    count = int(size) if size >= 1 else max(1, round(size * len(samples)))
    if samples.groups is not None:
        held = _whole_groups(samples, count, seed, stratify, ordered)
        return samples[~held], samples[held]
    if ordered:
        return samples[:-count], samples[-count:]
    classes, labels = np.unique(
        samples.labels if stratify else np.zeros(len(samples)), return_inverse=True
    )
    kept = max(len(samples) - count, len(classes))
    if kept == len(samples):
        raise DataError(
            "Every sample has a label of its own, so none can be held out. Check which column "
            "holds the labels (dataset.label), and that the task is classification (dataset.task)."
        )
    order = _fair_order(labels, seed)
    return samples[np.sort(order[:kept])], samples[np.sort(order[kept:])]


def first_samples(samples: Samples, size: int | None, seed: int, classes: bool) -> Samples:
    """Return the first ``size`` samples, or a stratified draw if they are sorted by label."""
    if size is None:
        return samples
    check_count("train_size", size)
    if size > len(samples):
        raise DataError(f"train_size={size} exceeds the {len(samples):,} training samples.")
    if not classes or size == len(samples):
        return samples[:size]
    labels = samples.labels
    count = len(np.unique(labels))
    if size < count:
        raise DataError(f"train_size={size} cannot hold all {count} classes. Raise it.")
    is_sorted = np.count_nonzero(labels[1:] != labels[:-1]) < count
    if not is_sorted and len(np.unique(labels[:size])) == count:
        return samples[:size]
    log.warning(
        "The first %d samples would miss or starve some classes, as when data is sorted by "
        "label. Taking a seeded, stratified sample of that size instead.",
        size,
    )
    return samples[np.sort(_fair_order(labels, seed)[:size])]


@dataclass(frozen=True)
class Request:
    """The options for reading one file.

    ``width`` is None for training data. It is set when the samples must match the training data.
    """

    labelled: bool = True  # the file itself should hold labels
    regression: bool = False
    label: str | int | list[str | int] | None = None
    ignore: Sequence[str | int] = ()
    encoding: str | None = None
    shape: Sequence[int] | None = None
    width: int | None = None
    columns: list[str] | None = None
    brightest: float = 255.0  # the training data's largest value
    sheet: str | None = None
    mixed: bool = False  # a table may hold text and gaps, and comes as a DataFrame
    source: Source = field(default_factory=Source)  # of the training data
    named: bool = True  # an index column names the samples, and is no feature
    header: int | bool | Sequence[int] | None = None  # its line or lines, counted from 1
    delimiter: str | None = None
    decimal: str | None = None
    local_time: bool = True  # False: times are in UTC, so that their differences are true
    groups: str | int | None = None  # a column that names the rows' groups, and is no feature
    is_lazy: bool = False  # picture files are decoded when they are needed, at ``shape``
