"""Which columns of a table are features, labels and sample names."""

import logging
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats.header import LABEL_NAMES
from ttlearn.datasets.formats.sheet import NUMERAL, WORD, Layout
from ttlearn.tables.text import name_key

log = logging.getLogger(__name__)

INDEX_NAME = re.compile(r"|unnamed: \d+(\.\d+)?|index|id|image_?id|file_?name")


@dataclass(frozen=True)
class Roles:
    features: list[int]
    labels: list[int]
    name: int | None
    groups: int | None = None


def column_names(layout: Layout) -> list[str] | None:
    """Return the header. Where several columns of data lack a name, each gets its position."""
    header = layout.header or []
    unnamed = [k for k, name in enumerate(header) if not name and any(layout.column(k))]
    unnamed = [k for k in unnamed if not _is_index(layout, k)]
    if len(unnamed) < 2:
        return layout.header
    return [f"position {k}" if k in unnamed else name for k, name in enumerate(header)]


def _find(column: str | int, layout: Layout, path: Path) -> int:
    """Return a column's index, from its name or position. A negative one counts from the end."""
    keys = [name_key(name) for name in layout.header or []]
    if isinstance(column, int) and -layout.width <= column < layout.width:
        return column % layout.width
    if layout.header and column in layout.header:
        return layout.header.index(str(column))
    if name_key(column) in keys:
        return keys.index(name_key(column))
    known = f"its columns start {layout.header[:6]}" if layout.header else "it has no header"
    raise DataError(f"{path} has no column {column!r}; {known}. Give a name or a position from 0.")


def _is_index(layout: Layout, k: int) -> bool:
    if layout.header:
        name = name_key(layout.header[k])
        if not name:  # several unnamed columns are the headings of a published table's rows
            return k == 0 and all(layout.header[1:2])
        return bool(INDEX_NAME.fullmatch(name))
    cells = layout.column(k)
    counts = ([str(n + first) for n in range(len(cells))] for first in (0, 1))
    return k == 0 and len(cells) > 10 and cells in counts


def _looks_like_labels(cells: list[str]) -> bool:
    counts = Counter(cells)
    whole = all(re.fullmatch(r"-?\d+([.,]0*)?|-?\d\.\d0*e\+0\d", cell) for cell in counts)
    return whole and 0 < len(counts) <= 0.7 * len(cells) and max(counts.values()) < 0.8 * len(cells)


def _guess_label(layout: Layout, columns: list[int], request: Request, path: Path) -> int:
    """Return the column that most likely holds the labels, and say so if there is any doubt."""
    names = {name_key(layout.header[k]): k for k in columns} if layout.header else {}
    named = [names[name] for name in LABEL_NAMES if name in names]
    texts = [k for k in columns if layout.shapes[k] > NUMERAL]
    # Among pixel0, pixel1, ... a column with another kind of name stands out.
    stems = {k: re.sub(r"\d+", "", name) for name, k in names.items()}
    counts = Counter(stems.values())
    odd = [k for k in stems if counts[stems[k]] == 1] if len(counts) == 2 else []
    ends = [k for k in sorted({columns[0], columns[-1]}) if _looks_like_labels(layout.column(k))]
    if request.regression:
        numbers = [k for k in columns if layout.shapes[k] != WORD]
        named = [k for k in named if k in numbers]
        plausible = numbers[::-1]
        odd = [k for k in odd if k in numbers]
        guesses = [named[:1], odd, [] if request.mixed else ends, numbers[-1:]]
    else:
        coordinate = named[:1] == [names.get("y")] and texts and named[0] not in texts
        repeating = [k for k in texts if len(set(layout.column(k))) < len(layout.sample)]
        texts = repeating or texts  # a text of its own in every row is a name
        plausible = [*ends, *texts]
        guesses = [[] if coordinate else named[:1], texts, odd, ends]
    label = next((candidates[0] for candidates in guesses if len(candidates) == 1), None)
    others = [k for k in dict.fromkeys([*named, *plausible]) if k != label]
    listed = ", ".join(layout.describe(k) for k in others[:5])
    if len(others) > 5:
        listed += ", ..."
    remedy = (
        "Name it, as in dataset.label=species, or give its position: 0 is the first, -1 the last."
    )
    if label is None:
        perhaps = f"; perhaps {listed}" if others else ""
        raise DataError(
            f"It is not clear which column of {path} holds the labels{perhaps}. {remedy}"
        )
    at_an_end = label in (columns[0], columns[-1])
    plainly_named = named == [label] and (at_an_end or not ends) and label != names.get("category")
    if others and not plainly_named and odd != [label]:
        log.warning(
            "Warning: taking %s of %s as the label, but it could also be %s. %s",
            *(layout.describe(label), path, listed, remedy),
        )
    elif label not in named:
        log.info("Taking %s of %s as the labels.", layout.describe(label), path)
    return label


def _as_in_training(layout: Layout, request: Request) -> Roles | None:
    """Return the training file's roles for a file as wide as that, with or without labels."""
    whole = list(request.source.roles)
    for roles in (whole, [role for role in whole if role != "label"]):
        if len(roles) == layout.width:
            features, labels = (
                [k for k, role in enumerate(roles) if role == wanted]
                for wanted in ("feature", "label")
            )
            return Roles(features, labels, None)
    return None


def _match(layout: Layout, wanted: list[str], path: Path) -> list[int] | None:
    """Return the positions of the model's columns, or None if the file has none of their names."""
    header = column_names(layout) or []
    exact = set(wanted) <= set(header)
    keys = header if exact else [name_key(name) for name in header]
    positions = {key: k for k, key in enumerate(keys)}
    counts = Counter(keys)
    sought = {name: name if exact else name_key(name) for name in wanted}
    missing = [name for name, key in sought.items() if key not in positions]
    if len(missing) == len(wanted):
        if header:
            log.warning("No column of %s has a name from training. Taking them in order.", path)
        return None
    if missing:
        raise DataError(
            f"{path} lacks {len(missing)} of the training data's columns, such as {missing[:5]}. "
            "Add or rename them."
        )
    _refuse_repeats([name for name, key in sought.items() if counts[key] > 1], path)
    return [positions[key] for key in sought.values()]


def _refuse_repeats(repeated: list[str], path: Path) -> None:
    if repeated:
        raise DataError(f"{path} has more than one column named {repeated[0]!r}. Rename one.")


def _named_labels(layout: Layout, request: Request, path: Path) -> list[int]:
    if request.label is None:
        return []
    given = request.label if isinstance(request.label, list) else [request.label]
    return [_find(column, layout, path) for column in given]


def assign_roles(
    layout: Layout, request: Request, path: Path, is_empty: Callable[[int], bool] | None = None
) -> Roles:
    """Decide which columns are the features, the labels, the samples' names and the groups.

    ``is_empty`` tells whether a whole column is empty, which the layout's first rows cannot.
    """
    header = column_names(layout)
    is_empty = is_empty or (lambda k: not any(layout.column(k)))
    ignored = {_find(column, layout, path) for column in request.ignore if request.width is None}
    ignored |= {k for k, name in enumerate(header or []) if name in request.ignore}
    groups = None if request.groups is None else _find(request.groups, layout, path)
    ignored |= set() if groups is None else {groups}
    # A spreadsheet may add columns with nothing in them.
    unnamed = (k for k in range(layout.width) if not (layout.header and layout.header[k]))
    ignored |= {k for k in unnamed if is_empty(k)}
    columns = [k for k in range(layout.width) if k not in ignored]
    matched = _match(layout, request.columns, path) if request.columns else None
    repeats_roles = request.mixed or len(request.source.label_names) > 1
    if matched is None and repeats_roles and (roles := _as_in_training(layout, request)):
        return roles
    if matched is None and len(columns) == request.width:
        return Roles(columns, [], None)

    spare = [k for k in columns if k not in set(matched)] if matched else columns
    try:
        labels = _named_labels(layout, request, path)
    except DataError:
        if request.width is None:
            raise
        labels = []  # a test file need not have labels
    labels = [k for k in labels if k in spare]
    indices = [k for k in spare if request.named and k not in labels and _is_index(layout, k)]
    rest = [k for k in spare if k not in labels and k not in indices]
    name = indices[-1] if indices else None
    if matched:
        known = [k for k in rest if header and name_key(header[k]) in LABEL_NAMES]
        titles = request.source.label_names or [request.source.label or "label"]
        trained = [k for title in titles for k in rest if header and header[k] == title]
        return Roles(matched, labels or trained or known[:1], name)
    if request.width is None:
        is_titled = any(name_key(title) in LABEL_NAMES for title in header or ())
        wanted = request.labelled and (request.needs_labels or is_titled)
        counts = Counter(header[k] for k in rest) if header else Counter()
        _refuse_repeats([title for title, count in counts.items() if count > 1], path)
    else:
        wanted = len(rest) == request.width + 1
    if wanted and rest and not labels:
        labels = [_guess_label(layout, rest, request, path)]
        rest.remove(labels[0])
    notes = [k for k in rest if layout.shapes[k] == WORD]
    if notes and request.width is None and not request.mixed:
        described = ", ".join(map(layout.describe, notes[:5]))
        log.warning("Leaving out text in %s: %s. method=auto would use it.", path, described)
        rest = [k for k in rest if k not in notes]
    if not rest:
        raise DataError(
            f"{path} has no columns of features. Separate values by , or ; or tabs or spaces."
        )
    return Roles(rest, labels, name, groups)
