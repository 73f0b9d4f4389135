"""Tables with text and gaps as DataFrames. Every decision here is made on the whole file."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ttlearn.datasets.dataset import DataError, Samples
from ttlearn.datasets.formats.delimited.columns import Roles
from ttlearn.datasets.formats.delimited.layout import Layout
from ttlearn.datasets.formats.delimited.parse import parse
from ttlearn.tables.cells import certain_marks, clean_text, is_gap, quantity

log = logging.getLogger(__name__)

WORD_GAPS = {"na", "n/a", "none", "null", "-"}  # which can also be the name of a class


class _Cells:
    """A column's distinct texts, and which of them each row holds."""

    def __init__(self, column: pyarrow.ChunkedArray) -> None:
        encoded = compute.dictionary_encode(column).combine_chunks()
        self.codes = encoded.indices.to_numpy()
        self.texts = [clean_text(text) for text in encoded.dictionary.to_pylist()]

    def each(self, values: list, dtype: type = object) -> np.ndarray:
        return np.array(values, dtype)[self.codes]

    def values(self, mark: str) -> np.ndarray:
        """Floats, with NaN for gaps; if some cells are neither, objects with their text."""

        def value(text: str) -> float | str:
            found = quantity(text, mark)
            if found and not found[1] and "%" not in text and len(text) < 30:
                return found[0]
            return np.nan if is_gap(text) else text

        values = [value(text) for text in self.texts]
        return self.each(values, object if any(isinstance(v, str) for v in values) else float)


def _decimal_marks(columns: dict[int, _Cells], layout: Layout, path: Path) -> dict[int, str]:
    """By a column's own cells; where "1,234" leaves it open, by the other columns."""
    own = {k: certain_marks(cells.texts) for k, cells in columns.items()}
    seen = set().union(*own.values())
    usual = next(iter(seen)) if len(seen) == 1 else "," if layout.delimiter == ";" else "."
    marks = {}
    for k, cells in columns.items():
        if len(own[k]) == 2:  # whichever reads more cells; the rest are reported as slips
            marks[k] = max(".,", key=lambda m: sum(bool(quantity(t, m)) for t in cells.texts))
            continue
        marks[k] = next(iter(own[k]), usual)
        if own[k] or len(seen) == 1:
            continue
        if example := next((t for t in cells.texts if "," in t and quantity(t)), None):
            log.warning(
                "Warning: %s, %s: %r is read as %s. If that is wrong, save the file with decimal "
                "points and no thousands separators.",
                *(path, layout.describe(k), example, (quantity(example, usual) or [None])[0]),
            )
        elif not seen:
            marks[k] = "."
    return marks


def _class_labels(cells: _Cells, place: str) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and where they are missing."""
    counts = dict(zip(cells.texts, np.bincount(cells.codes), strict=True))
    named = {text: count for text, count in counts.items() if not is_gap(text)}
    rarest = min(named.values(), default=0) if not all(map(quantity, named)) else np.inf
    # Among words, and as common as a class, "NA" is more likely North America.
    kept = [t for t, count in counts.items() if t.lower() in WORD_GAPS and count >= max(rarest, 3)]
    if kept:
        log.warning(
            "Warning: %s: %r is taken for a class. If it is a gap, empty it.", place, kept[0]
        )
    gaps = [text not in named and text not in kept for text in cells.texts]
    return cells.each(cells.texts, str), cells.each(gaps, bool)


def _targets(values: np.ndarray, place: str) -> np.ndarray:
    if values.dtype != object:
        return values
    found = [quantity(cell) if isinstance(cell, str) else (cell, "") for cell in values]
    units = {own[1] for own in found if own and own[1]}
    if None in found or len(units) > 1:
        row = (
            found.index(None)
            if None in found
            else next(k for k, q in enumerate(found) if q and q[1])
        )
        raise DataError(
            f"{place}, row {row + 1} of the data: the target {values[row][:40]!r} is not a plain "
            "number. Correct it, name another dataset.label, or leave dataset.task unset."
        )
    return np.array([own[0] for own in found if own])


def _is_totals(columns: list[np.ndarray]) -> bool:
    """Whether the last row sums the others, under a title or a gap that is its own."""
    numbers = [c for c in columns if c.dtype == float and not np.isnan(c[-1])]
    titles = [c for c in columns if c.dtype != float or np.isnan(c[-1])]
    summed = sum(bool(c[-1]) and np.isclose(np.nansum(c[:-1]), c[-1], 1e-3, 0) for c in numbers)
    titled = any(pd.isna(c[-1]) or c[-1] not in c[:-1] for c in titles)
    return len(columns[0]) > 4 and titled and 2 * summed > len(numbers)


def read_mixed(
    content: bytes,
    layout: Layout,
    roles: Roles,
    regression: bool,
    categories: frozenset[str],
    path: Path,
) -> Samples:
    used = [*roles.features, *roles.labels, *([] if roles.name is None else [roles.name])]
    table = parse(content, layout, dict.fromkeys(used, pyarrow.string()), ".", path)
    cells = {k: _Cells(table[str(k)]) for k in used}
    # Empty rows, and the header again where two files were joined, are no samples.
    skipped = np.all([c.each([not t for t in c.texts], bool) for c in cells.values()], axis=0)
    if header := layout.header:
        again = [c.each([t == header[k] for t in c.texts], bool) for k, c in cells.items()]
        skipped |= np.all(again, axis=0)
    if skipped.all():
        raise DataError(f"{path} has no rows of data. Each sample needs a line of values.")
    if skipped.any():
        cells = {k: _Cells(table[str(k)].filter(~skipped)) for k in used}

    numeric = {k: cells[k] for k in roles.features + roles.labels * regression}
    values = {k: cells[k].values(mark) for k, mark in _decimal_marks(numeric, layout, path).items()}
    texts = {k: cells[k].each(cells[k].texts, str) for k in used if k not in values}
    if _is_totals([*values.values(), *texts.values()]):
        log.warning("Leaving out the last row of %s: it holds the columns' totals.", path)
        rows = np.flatnonzero(~skipped)[:-1]
        cells = {k: _Cells(table[str(k)].take(rows)) for k in used}
        numeric = {k: cells[k] for k in numeric}
        values = {k: cells[k].values(m) for k, m in _decimal_marks(numeric, layout, path).items()}

    frame = pd.DataFrame({k: pd.Series(values[k], dtype=values[k].dtype) for k in roles.features})
    for k in (k for k in roles.features if header and header[k] in categories):
        frame[k] = frame[k].astype("category")
    names = None if roles.name is None else cells[roles.name].each(cells[roles.name].texts, str)
    if not roles.labels:
        return Samples(frame, names=names)
    places = [f"{path}, {layout.describe(k)}" for k in roles.labels]
    if regression:
        y = np.column_stack([*map(_targets, (values[k] for k in roles.labels), places)])
        y, missing = y[:, 0] if y.shape[1] == 1 else y, ~np.isfinite(y).all(axis=1)
    else:
        y, missing = _class_labels(cells[roles.labels[0]], places[0])
    return without_unlabelled(Samples(frame, y, names=names), missing, places[0])


def without_unlabelled(samples: Samples, missing: np.ndarray, place: str) -> Samples:
    if missing.all():
        return Samples(samples.X, names=samples.names)
    if missing.any():
        log.warning(
            "Warning: %s: leaving out %d rows with no label; the first is row %d of the data.",
            *(place, missing.sum(), missing.argmax() + 1),
        )
    return samples[~missing]
