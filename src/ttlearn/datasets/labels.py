"""Labels as files give them, made comparable."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from ttlearn.tables.cells import clean_text, usual_spellings

log = logging.getLogger(__name__)

# "007" and "+1" are names: as numbers they would not be written back the same.
WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0*)?", re.ASCII)
SCIENTIFIC = re.compile(r"-?\d\.\d+e[+-]\d\d", re.ASCII)  # what numpy.savetxt writes


def _whole_number(text: str) -> int | None:
    if match := WHOLE.fullmatch(text):
        return int(match[1])
    return int(float(text)) if SCIENTIFIC.fullmatch(text) and float(text).is_integer() else None


def unify_labels(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Whole numbers if all labels of all parts are, and otherwise text."""
    names, codes = np.unique(
        np.concatenate([part.astype(str) for part in parts]), return_inverse=True
    )
    texts = [clean_text(name) for name in names]
    numbers = [_whole_number(text) for text in texts]
    labels = np.array(texts if None in numbers else numbers)[codes]
    return np.split(labels, np.cumsum([len(part) for part in parts])[:-1])


def merge_spellings(parts: list[np.ndarray]) -> list[np.ndarray]:
    """ "Cat", "cat" and "cat." as one class, under its commonest spelling."""
    names, counts = np.unique(np.concatenate(parts), return_counts=True)
    if names.dtype.kind != "U":
        return parts
    usual = usual_spellings(dict(zip(names.tolist(), counts, strict=True)))
    for name, spelling in usual.items():
        if name != spelling:
            log.warning("Warning: the label %r is taken for %r.", name, spelling)
    return [np.array(list(usual.values()))[np.searchsorted(names, part)] for part in parts]
