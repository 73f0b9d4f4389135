"""Single cells as people write them: gaps, and numbers with separators or a unit."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "?", "-", "--"}
    | {".", "\u2013", "\u2014", "\\n", "inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_CURRENCY = r"(?:[$\u20ac\u00a3\u00a5\u20b9]\s?)"
_QUANTITY = re.compile(
    rf"(?P<sign>[+-]?){_CURRENCY}?(?P<inner>-?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' \u2019]*[0-9])?[.,]?)"
    rf"(?P<exponent>[eE][+-]?[0-9]+)?\s?{_CURRENCY}?(?P<unit>%|[^\W\d_][^\s\d]{{0,11}}|\u00b0[CF]?)?"
)
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DIGITS = {
    mark: re.compile(
        rf"([0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}' \u2019])([0-9]{{2,3}}(?P=gap))*[0-9]{{3}})"
        rf"([{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}


def clean_text(text: str) -> str:
    """The same text however it was typed: macOS and Windows compose accents differently."""
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "").strip())


def is_gap(text: str) -> bool:
    return text.lower() in GAPS


def quantity(text: str, mark: str = ".") -> tuple[float, str] | None:
    """The number and the unit in "-1,234.5 kg", if ``mark`` is its decimal mark; else None."""
    if mark == "." and _PLAIN.fullmatch(text):
        return float(text), ""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if text[:1] + text[-1:] == "()":  # as accountants write a minus
        text = f"-{text[1:-1]}"
    match = _QUANTITY.fullmatch(text) if len(text) < 400 else None
    if not match or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(mark, ".")
    value, unit = float(digits + (match["exponent"] or "")), match["unit"] or ""
    value *= -1 if "-" in match["sign"] + match["inner"] else 1
    return (value / 100, "") if unit == "%" else (value, unit)


def certain_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some cell cannot do without: "1,5" needs one, "1,234" neither."""
    found: set[str] = set()
    for text in texts:
        # A cell can only add a mark that it holds, or the opposite of one that it repeats.
        if ("," in text and found != {".", ","}) or ("." in text and "." not in found):
            fitting = [mark for mark in ".," if quantity(text, mark)]
            found.update(fitting if len(fitting) == 1 else ())
    return found


def level_name(cell: Any) -> str:
    """One spelling of a category, whether it came as 1, 1.0 or "1"; "" for a gap."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, bool | np.bool_):
        cell = int(cell)
    text = clean_text(str(cell))
    if isinstance(cell, Real) or _PLAIN.fullmatch(text):
        if re.fullmatch(r"-?[1-9][0-9]*", text):  # exact, even past 2^53
            return text
        number = float(text if isinstance(cell, str) else cell)
        whole = number.is_integer()
        return "" if not math.isfinite(number) else str(int(number) if whole else number)
    return "" if is_gap(text) else {"true": "1", "false": "0"}.get(text.lower(), text)


def loose_key(text: str) -> str:
    """What "Male", "male" and "MALE." share. Short codes such as "Aa" keep their case."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    return text if len(text) <= 2 and text.lower() != "no" else text.rstrip(".").casefold() or text


def usual_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """For each text, the commonest of those with its ``loose_key``."""
    usual = {loose_key(text): text for text in sorted(counts, key=lambda t: (counts[t], t))}
    return {text: usual[loose_key(text)] for text in counts}
