"""The text of cells: what counts as a gap, and which spellings are the same."""

import re
import unicodedata
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow
from pyarrow import compute

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "?", "-", "--"}
    | {".", "..", "...", "\u2026", "\u2013", "\u2014", "\\n"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_LETTERS = re.compile(r"[^\W\d_]{3,}")
_DOUBLED_LETTERS = re.compile(r"(?:(.)\1+)+")


def clean_text(text: str) -> str:
    """Trim a text and compose its accents, which macOS and Windows store differently."""
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "").strip())


def is_gap(text: str) -> bool:
    return text.lower() in GAPS


def flags(array: pyarrow.Array) -> np.ndarray:
    """Convert Arrow's booleans to NumPy's, with False for null."""
    return (array.fill_null(False) if array.null_count else array).to_numpy(zero_copy_only=False)


def matches(text: pyarrow.Array, pattern: str) -> np.ndarray:
    return flags(compute.match_substring_regex(text, pattern))


def map_non_ascii(text: pyarrow.Array, change: Callable[[str], str]) -> pyarrow.Array:
    """Apply a Python function to the few cells that need one, once for each distinct text."""
    special = flags(compute.invert(compute.string_is_ascii(text)))
    if not special.any():
        return text
    encoded = compute.dictionary_encode(text.filter(special))
    changed = pyarrow.array(map(change, encoded.dictionary.to_pylist()), text.type)
    return compute.replace_with_mask(text, pyarrow.array(special), changed.take(encoded.indices))


def name_key(name: object) -> str:
    """Return a column's name without the case and spacing that differ between two files."""
    return " ".join(clean_text(str(name)).casefold().split())


def is_genotype(text: str) -> bool:
    """Tell whether every letter is doubled, as in "AaBB". Case then carries the meaning."""
    return bool(_DOUBLED_LETTERS.fullmatch(text.casefold()))


def loose_key(text: str) -> str:
    """Return the key that "Male", "male" and "MALE." share.

    Only a text that holds a word loses its case, so codes such as "mW" or "AABB" keep theirs.
    """
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    has_word = text.lower() == "no" or not all(map(is_genotype, _LETTERS.findall(text)))
    return text.rstrip(".").casefold() if has_word else text


def usual_spellings(counts: Mapping[str, int]) -> dict[str, str]:
    """Map each text to the commonest of those that have its ``loose_key``."""
    keys = {text: loose_key(text) for text in counts}
    usual = {keys[text]: text for text in sorted(counts, key=lambda text: (counts[text], text))}
    return {text: usual[keys[text]] for text in counts}
