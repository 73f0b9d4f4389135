"""The one parser of numbers as people write them: "1,234.5", "(3)", "$5", "4 kg", "<0.4"."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import pyarrow
from pyarrow import compute

from ttlearn.tables.text import flags, matches

MARKS = ".", ","
OTHER_MARK = {".": ",", ",": "."}
MARK_NAMES = {".": "point", ",": "comma"}

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_CURRENCY = "(?:[$\u20ac\u00a3\u00a5\u20b9] ?)?"
_DECORATED = (
    "^(?P<limit>[<>\u2264\u2265]?)=? ?"
    rf"(?P<sign>[+-]?){_CURRENCY}(?P<inner_sign>-?)"
    rf"(?P<numeral>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?{_EXPONENT}) ?{_CURRENCY}"
    r"(?P<unit>(?:%|\pL[^\s\d]{0,11}|°[CF]?)?)$"
)
# What a spreadsheet or an accountant writes, and its plain form.
_RESPELLINGS = (
    ("\u2212", "-"),
    ("\u2019", "'"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([0-9]+[.,][0-9.,]+)-$", r"-\1"),
    ("(?i)^true$", "1"),
    ("(?i)^false$", "0"),
)


@dataclass(frozen=True)
class Readings:
    """A column's numbers. Only the whole column, or training, tells which mark is the right one.

    Attributes
    ----------
    by_mark : for each decimal mark, the values that the cells then have, or NaN
    units : the unit after each number, or None if no cell has one
    censored : where a cell is a limit such as "<0.4", or None if no cell is
    """

    by_mark: dict[str, np.ndarray]
    units: np.ndarray | None = None
    censored: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Readings":
        by_mark = {mark: values[rows] for mark, values in self.by_mark.items()}
        if self.units is None or self.censored is None:
            return Readings(by_mark)
        return Readings(by_mark, self.units[rows], self.censored[rows])


def plain_pattern(mark: str) -> str:
    """Match a number with that decimal mark, and with no separator, unit or other decoration."""
    return rf"^[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}$"


def _grouped_pattern(mark: str) -> str:
    """Match a number whose thousands may be separated. India groups the higher digits in twos."""
    separators = OTHER_MARK[mark], "'", " "
    groups = "|".join(f"([{gap}][0-9]{{2,3}})*[{gap}][0-9]{{3}}" for gap in separators)
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({groups}))"
    return rf"^[+-]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}$"


def _floats(text: pyarrow.Array) -> np.ndarray:
    values = compute.cast(text, pyarrow.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def _parse(numerals: pyarrow.Array, mark: str) -> np.ndarray:
    text = compute.if_else(matches(numerals, _grouped_pattern(mark)), numerals, None)
    for separator in (OTHER_MARK[mark], "'", " "):
        text = compute.replace_substring(text, separator, "")
    return _floats(compute.replace_substring(text, mark, "."))


def _read_plain(text: pyarrow.Array, mark: str) -> Readings:
    """Read the usual column, of plain decimals, by one cast. Raise ArrowInvalid for any other."""

    def cast(cells: pyarrow.Array) -> np.ndarray:
        if mark == ",":
            cells = compute.replace_substring(compute.replace_substring(cells, ".", "!"), ",", ".")
        return _floats(cells)

    cast(text[:200])  # a failing cast is slow, so fail early
    values = cast(text)
    position = compute.find_substring(text, mark).fill_null(-1).to_numpy()
    length = compute.binary_length(text).fill_null(0).to_numpy()
    other = np.where(position < 0, values, np.nan)
    # Under the other convention, a mark before the last three digits may separate the thousands.
    maybe = np.flatnonzero((position > 0) & (length - position == 4))
    grouped = maybe[matches(text.take(maybe), r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$")]
    other[grouped] = np.round(1000 * values[grouped])
    return Readings({mark: values, OTHER_MARK[mark]: other})


def _read_decorated(text: pyarrow.Array) -> Readings:
    for pattern, replacement in _RESPELLINGS:
        text = compute.replace_substring_regex(text, pattern, replacement)
    found = compute.extract_regex(text, _DECORATED)
    parts = {field.name: compute.struct_field(found, field.name) for field in found.type}
    signs = [flags(compute.equal(parts[name], "-")) for name in ("sign", "inner_sign")]
    factors = np.where(signs[0] | signs[1], -1.0, 1.0)
    # Half of a detection limit is the usual stand-in for a positive reading below it.
    factors[matches(parts["limit"], "[<\u2264]") & (factors > 0)] = 0.5
    units = parts["unit"].fill_null("").to_numpy(zero_copy_only=False)
    percent = units == "%"
    divisors = np.where(percent, 100, 1)
    by_mark = {mark: factors * _parse(parts["numeral"], mark) / divisors for mark in MARKS}
    return Readings(by_mark, np.where(percent, "", units), matches(parts["limit"], "."))


def read(text: pyarrow.Array) -> Readings:
    """Read trimmed text in which the gaps are null."""
    for mark in MARKS:
        with contextlib.suppress(pyarrow.ArrowInvalid):
            return _read_plain(text, mark)
    encoded = compute.dictionary_encode(text, null_encoding="encode")
    codes = encoded.indices.to_numpy()
    distinct = encoded.dictionary
    decorated = matches(distinct, "[^0-9.,+-]|-$")
    by_mark = {mark: _parse(distinct, mark) for mark in MARKS}
    if not decorated.any():
        return Readings(by_mark).take(codes)
    found = _read_decorated(compute.if_else(decorated, distinct, None))
    by_mark = {mark: np.where(decorated, found.by_mark[mark], by_mark[mark]) for mark in MARKS}
    return replace(found, by_mark=by_mark).take(codes)
