"""Labels as files give them, made comparable."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ttlearn.datasets.dataset import DataError
from ttlearn.tables.cells import Cells, Report
from ttlearn.tables.text import clean_text, is_gap, usual_spellings

log = logging.getLogger(__name__)

WORD_GAPS = "na", "n/a", "none", "null", "-"  # which can also be the name of a class
TRUTHS = {"false": 0, "true": 1}
LEAST_CLASS = 3  # rows, for one of those to be a class

# "007" and "+1" are names: as numbers they would not be written back the same.
WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0*)?", re.ASCII)
SCIENTIFIC = re.compile(r"-?\d\.\d+e[+-]\d\d", re.ASCII)  # what numpy.savetxt writes


def class_labels(
    cells: Cells, title: str, may_be_missing: bool, report: Report
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's labels as text, and mark where they are missing."""
    codes, distinct = cells.distinct
    texts = np.array(distinct.to_pylist())
    counts = np.bincount(codes)
    gaps = np.array([is_gap(text) for text in texts])
    if gaps.any() and np.isnan(cells.numbers.by_mark["."][~cells.gaps]).any():
        # Among words, and as common as a class, "NA" is more likely North America.
        are_classes = np.isin(np.char.lower(texts), WORD_GAPS)
        if may_be_missing:
            are_classes &= counts >= max(counts[~gaps].min(), LEAST_CLASS)
        if are_classes.any():
            text = str(texts[are_classes][0])
            report(f"{text!r} in {title} is taken for a class. If it is a gap, empty it.")
        gaps &= ~are_classes
    return texts[codes], gaps[codes]


def _whole_number(text: str) -> int | None:
    if match := WHOLE.fullmatch(text):
        return int(match[1])
    return int(float(text)) if SCIENTIFIC.fullmatch(text) and float(text).is_integer() else None


def unify_labels(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each part's labels as whole numbers if all of them are such, and else as text."""
    joined = np.concatenate([part.astype(str) for part in parts])
    names = np.unique(joined)
    codes = np.searchsorted(names, joined)  # quicker than sorting all the labels
    texts = [clean_text(name) for name in names]
    numbers = [_whole_number(text) for text in texts]
    labels = np.array(texts if None in numbers else numbers)[codes]
    return np.split(labels, np.cumsum([len(part) for part in parts])[:-1])


def merge_spellings(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Make "Cat", "cat" and "cat." one class, under its commonest spelling."""
    names, counts = np.unique(np.concatenate(parts), return_counts=True)
    if names.dtype.kind != "U":
        return parts
    usual = usual_spellings(dict(zip(names.tolist(), counts, strict=True)))
    for name, spelling in usual.items():
        if name != spelling:
            log.warning("Warning: the label %r is taken for %r.", name, spelling)
    return [np.array(list(usual.values()))[np.searchsorted(names, part)] for part in parts]


def from_marks(marks: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Return the class of each one-hot row. If any row has no or several ones, return them all."""
    if (marks.sum(axis=1) == 1).all():
        return np.array(names)[marks.argmax(axis=1)]
    return marks.astype(np.uint8)


def as_marks(y: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Undo ``from_marks``, for a part of a set with several labels that has one in each row."""
    return y if y.ndim > 1 else (y.astype(str)[:, None] == np.array(names)).astype(np.uint8)


def _zeros_and_ones(cells: Cells) -> np.ndarray:
    codes, distinct = cells.distinct
    numbers = (TRUTHS.get(text.lower(), _whole_number(text)) for text in distinct.to_pylist())
    return np.array([number if number in (0, 1) else np.nan for number in numbers])[codes]


def marks_of(table: Sequence[Cells], path: Path) -> np.ndarray:
    """Read label columns of zeros and ones."""
    columns = [_zeros_and_ones(cells) for cells in table]
    for cells, values in zip(table, columns, strict=True):
        if (wrong := np.isnan(values)).any():
            raise DataError(
                f"{path}: several label columns must hold zeros and ones, and one has "
                f"{cells.quote(wrong)}. Name one column with dataset.label, or set "
                "dataset.task=regression."
            )
    return np.column_stack(columns)


def masked(y: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    return np.ma.array(y, mask=np.broadcast_to(is_missing, y.T.shape).T)
