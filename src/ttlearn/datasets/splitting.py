"""Dividing a data set's samples, as ``runtime/splits.py`` divides any rows."""

import logging
import warnings
from dataclasses import replace

import numpy as np

from ttlearn.datasets.dataset import DataError, Dataset, Samples
from ttlearn.runtime import splits
from ttlearn.runtime.checks import check_count
from ttlearn.solvers.selection.dependence import CHECK, find_structure
from ttlearn.tables import ColumnReader

log = logging.getLogger(__name__)


def with_structure(samples: Samples, classes: bool, ordered: bool | None, seeks: bool) -> Samples:
    """Note on a table's rows any groups or order in time, which the user gave or which they show.

    ``ordered`` is None if the user has not said. ``seeks`` says whether to look for groups.
    """
    is_given = ordered or samples.groups is not None or not (seeks or ordered is None)
    if is_given or samples.shape or samples.source.grid or len(samples) < CHECK.least_rows:
        return replace(samples, ordered=bool(ordered))
    with warnings.catch_warnings(action="ignore"):  # the model reads it again, and says so then
        reader = ColumnReader().fit(samples.X)
        raw = reader.transform(samples.X)
    classes = classes and samples.labels.ndim == 1
    y = np.unique(samples.labels, return_inverse=True)[1] if classes else samples.labels
    if (found := find_structure(reader, raw, y, classes, ordered is None, seeks)) is None:
        return samples
    log.info(found.note)
    return replace(samples, groups=found.groups, ordered=found.groups is None, structure=found.note)


def parts_of(samples: Samples, sizes: list[float], seed: int, classes: bool) -> np.ndarray:
    units = splits.units_of(samples.X, samples.labels, samples.groups)
    if samples.ordered:
        return splits.split(units, sizes)
    return splits.split(units, sizes, np.random.default_rng(seed), samples.y if classes else None)


def split(
    samples: Samples, size: float, seed: int, classes: bool, option: str
) -> tuple[Samples, Samples]:
    """Return the rest, and ``size`` samples (a count or a fraction) that are held out."""
    valid = isinstance(size, int | float) and not isinstance(size, bool)
    if not valid or not 0 < size < len(samples) or (size > 1 and size % 1):
        raise DataError(
            f"{option} must be a fraction, or a count below the {len(samples):,} samples; "
            f"got {size!r}."
        )
    if samples.groups is not None and (groups := len(np.unique(samples.groups))) < 3:
        raise DataError(
            f"dataset.groups has {groups} groups, too few to hold one out for a test and one "
            "for the fit's choices. Name another column, or set dataset.test_size=0."
        )
    count = int(size) if size >= 1 else max(1, round(size * len(samples)))
    held = parts_of(samples, [len(samples) - count, count], seed, classes) == 1
    if not held.any():
        raise DataError(
            "Every sample has a label of its own, or is a copy, so none can be held out. Check "
            "which column holds the labels (dataset.label), and the task (dataset.task)."
        )
    return samples[~held], samples[held]


def split_for_test(samples: Samples, size: float, seed: int, regression: bool) -> Dataset:
    if not size:
        return Dataset(samples, samples[:0], regression)
    has_classes = not regression and samples.labels.ndim == 1
    train, test = split(samples, size, seed, has_classes, "dataset.test_size")
    return Dataset(train, test, regression, is_split_by_us=True)


def repeats_of(train: Samples, test: Samples) -> np.ndarray:
    """Mark the test samples that are among the training samples too."""
    dtypes = [getattr(part.X, "dtype", None) for part in (train, test)]
    dtype = None if dtypes[0] == dtypes[1] else np.float64
    return np.isin(splits.row_hashes(test.X, dtype), splits.row_hashes(train.X, dtype))


def training_subset(
    samples: Samples, size: int | None, seed: int, classes: bool, is_random: bool = False
) -> Samples:
    """Return a stratified draw of ``size`` samples, or the first if those are mixed."""
    if size is None:
        return samples
    check_count("train_size", size)
    if size > len(samples):
        raise DataError(f"train_size={size} exceeds the {len(samples):,} training samples.")
    if size == len(samples) or not (classes or is_random):
        return samples[:size]
    labels = samples.labels if classes else None
    if labels is not None and size < (count := len(np.unique(labels))):
        raise DataError(f"train_size={size} cannot hold all {count} classes. Raise it.")
    if labels is not None and not is_random:
        is_sorted = np.count_nonzero(labels[1:] != labels[:-1]) < count
        if not is_sorted and len(np.unique(labels[:size])) == count:
            return samples[:size]
        log.warning(
            "The first %d samples would miss or starve some classes, as when data is sorted by "
            "label. Taking a seeded, stratified sample of that size instead.",
            size,
        )
    sizes = [size, len(samples) - size]
    return samples[
        splits.split(np.arange(len(samples)), sizes, np.random.default_rng(seed), labels) == 0
    ]
