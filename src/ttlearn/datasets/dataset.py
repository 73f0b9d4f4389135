"""Samples, data sets, and what a reader is told."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ttlearn.basis import Basis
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
    label_names: Sequence[str] = ()  # of the label columns, if there are several
    grid: Sequence[int] = ()  # the shape of a signal or a volume, as a network takes it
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
    ordered: bool = False  # the rows are in order of time, so the latest are held out
    structure: str = ""  # the groups or the order that were found in them, in words
    splits: np.ndarray | None = None  # of a file that says which of its rows train

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        parts = {key: vars(self)[key] for key in ("y", "names", "lines", "groups", "splits")}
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
    is_split_by_us: bool = False  # so that no test sample is a copy of a training sample

    @property
    def has_classes(self) -> bool:
        """Whether each sample has one label, and not targets or several labels."""
        return not self.regression and self.train.labels.ndim == 1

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
    groups: str | int | None = None  # the column of the rows' groups; or a level of folders
    is_lazy: bool = False  # picture files are decoded when they are needed, at ``shape``
    needs_labels: bool = True  # False: training data may lack them, as for a density
    scored: bool = False  # though not ``labelled``, any labels are returned, with gaps masked
