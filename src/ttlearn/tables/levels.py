"""The levels of a category: finding them in training, and recognising them afterwards."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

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


def _look_up(cell_keys: Sequence[Hashable], level_keys: Mapping[int, Hashable]) -> list[int]:
    """Return the code of the one level that has each cell's key, or NEW.

    A key of None never fits.
    """
    counts = Counter(level_keys.values())
    known = {key: code for code, key in level_keys.items() if key is not None and counts[key] == 1}
    return [known.get(key, NEW) for key in cell_keys]


def _rough_key(text: str) -> str:
    """Return a quick key that any two spellings of a level share, and a few others do too."""
    if is_gap(text):
        return ""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _spelling_key(text: str) -> str:
    return "" if is_gap(text) else loose_key(text)


def _case_key(text: str) -> str | None:
    return None if is_genotype(text) else text.casefold()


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
    texts = others.text.to_pylist()
    rough_keys = set(map(_rough_key, texts))
    near = {code: level for code, level in enumerate(levels) if _rough_key(level) in rough_keys}
    attempts = [
        _look_up([*map(key, texts)], {code: key(level) for code, level in near.items()})
        for key in ((_spelling_key, _case_key) if near else ())
    ]
    # Under ``verbatim`` only "1.0" can be another number's text: pandas writes 1 so beside gaps.
    pattern = r"^-?[1-9]?\d*[.,]0$" if verbatim else r"(?i)^(\PL*\d|true$|false$)"
    may_be_number = ~np.isnan(others.typed_numbers) | matches(others.text, pattern)
    if may_be_number.any():
        keys = np.array(_number_keys(others), object)
        keys[~may_be_number] = None
        level_keys = _number_keys(Cells(pd.Series(levels, dtype=object)))
        attempts.append(_look_up(keys.tolist(), dict(enumerate(level_keys))))
    for found in attempts:
        codes[unknown] = np.where(codes[unknown] == NEW, found, codes[unknown])
    return codes[rows]
