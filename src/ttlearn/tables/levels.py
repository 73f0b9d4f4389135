"""The levels of a category: finding them in training, and recognising them afterwards."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ttlearn.tables.cells import Cells
from ttlearn.tables.text import is_gap, is_genotype, loose_key, matches, usual_spellings

NEW = -1  # the code of a level that training never saw


def find_levels(cells: Cells) -> tuple[tuple[str, ...], dict[str, str]]:
    """Return the levels, with "" for a gap, and the spellings that were merged into another."""
    codes, distinct = cells.distinct
    counts: Counter[str] = Counter()
    for text, count in zip(distinct.to_pylist(), np.bincount(codes).tolist(), strict=True):
        counts["" if is_gap(text) else text] += count
    usual = usual_spellings(counts)
    merged = {text: level for text, level in usual.items() if text != level}
    return tuple(sorted(set(usual.values()), key=loose_key)), merged


def _unique_keys(keys: Sequence[Hashable]) -> dict[Hashable, int]:
    counts = Counter(keys)
    return {key: code for code, key in enumerate(keys) if key is not None and counts[key] == 1}


def _text_keys(texts: Sequence[str]) -> list[list[Hashable]]:
    """Return ever looser keys of the texts. A text has None where a key does not apply."""
    loose: list[Hashable] = ["" if is_gap(text) else loose_key(text) for text in texts]
    return [loose, [None if is_genotype(text) else text.casefold() for text in texts]]


def _number_keys(cells: Cells) -> list[Hashable]:
    found = cells.numbers
    values = np.where(np.isnan(found.by_mark["."]), found.by_mark[","], found.by_mark["."])
    usable = np.abs(values) < 2**53  # larger whole numbers are not exact
    if found.units is not None and found.censored is not None:
        usable &= (found.units == "") & ~found.censored
    return [value if use else None for value, use in zip(values.tolist(), usable, strict=True)]


def level_codes(cells: Cells, levels: Sequence[str], verbatim: bool) -> np.ndarray:
    """Return each cell's index among the levels, or NEW.

    A cell that is not spelled like a level may still differ only in case, or be the same number.
    With ``verbatim`` the levels were text, so that "3.10" is not the level "3.1".
    """
    rows, distinct = cells.distinct
    codes = pd.Index(levels, dtype=object).get_indexer(distinct.to_numpy(zero_copy_only=False))
    unknown = np.flatnonzero(codes == NEW)
    if not len(unknown):
        return codes[rows]
    others = cells.take(np.unique(rows, return_index=True)[1][unknown])
    numbers = _number_keys(others)
    if verbatim:
        # pandas writes 1 as "1.0" in a column with gaps.
        same = ~np.isnan(others.typed_numbers) | matches(others.text, r"^-?[1-9]?\d*[.,]0$")
        numbers = [key if use else None for key, use in zip(numbers, same, strict=True)]
    level_keys = [*_text_keys(levels), _number_keys(Cells(pd.Series(levels, dtype=object)))]
    cell_keys = [*_text_keys(others.text.to_pylist()), numbers]
    for of_levels, of_cells in zip(level_keys, cell_keys, strict=True):
        known = _unique_keys(of_levels)
        found = [known.get(key, NEW) for key in of_cells]
        codes[unknown] = np.where(codes[unknown] == NEW, found, codes[unknown])
    return codes[rows]
