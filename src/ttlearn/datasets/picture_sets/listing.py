"""Each picture of a set with its label and its split, from folders and tables of names."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ttlearn.datasets.dataset import DataError, Request
from ttlearn.datasets.formats import refuse_pickle
from ttlearn.datasets.labels import masked, unify_labels
from ttlearn.datasets.picture_sets import folders
from ttlearn.datasets.picture_sets.folders import common_folder, shards_of, split_named
from ttlearn.datasets.picture_sets.label_table import (
    Match,
    Names,
    label_titles,
    match_table,
    read_groups,
    read_labels,
    split_column,
)
from ttlearn.datasets.picture_sets.splits import Part, find_splits

log = logging.getLogger(__name__)

FOLDER_NAMES = "folder names"
MOST_TABLES = 20  # that are tried in one folder; more are notes on single pictures
SHARD = re.compile(r"(part|batch|shard|chunk|fold|images?|imgs?)[ _-]?\d+$", re.IGNORECASE)
OPTIONS = {"train": "dataset.train_labels", "test": "dataset.test_labels"}


@dataclass(frozen=True)
class Listing:
    """The pictures of one split, with their labels if they have any, and where those came from."""

    folder: Path
    files: list[Path]
    labels: np.ndarray | None = None
    origin: str | None = None
    groups: np.ndarray | None = None
    label_names: Sequence[str] = ()

    @property
    def names(self) -> np.ndarray:
        depth = len(self.folder.parts)
        return np.array(["/".join(file.parts[depth:]) for file in self.files])

    def describe(self) -> str:
        labels = "with no labels" if self.labels is None else f"labelled by {self.origin}"
        return f"{len(self.files):,} pictures in {self.folder}, {labels}"


def holds_pictures(path: Path) -> bool:
    return (path.is_dir() and not shards_of(path)) or folders.is_picture(path)


def part_at(path: Path) -> Part:
    """Return one picture, or all below a folder."""
    if not path.is_dir():
        return Part(path.parent, [path])
    if files := folders.pictures_below(path):
        return Part(path, files)
    for file in folders.files_below(path)[:MOST_TABLES]:
        if file.stat().st_size:
            refuse_pickle(file)
    raise DataError(f"{path} holds no pictures. Put PNG or JPEG files in a folder per class.")


def _folder_labels(part: Part, classes: Collection[object] | None) -> np.ndarray | None:
    """Return each picture's topmost folder below those that hold them all, if it has one.

    A folder that holds all of them is a wrapper, such as val/images, unless it is one of
    ``classes``. None stands for the classes of training arrays, which are not known yet.
    """
    root = common_folder(part.files)
    wrappers = root.parts[len(part.folder.parts) :]
    if classes is None and wrappers and wrappers[-1].isdigit():
        return np.full(len(part.files), wrappers[-1])
    if classes is not None and len(classes) and wrappers:
        known, wrapper_labels = unify_labels([np.array(list(classes)), np.array(wrappers)])
        known = np.char.lower(known.astype(str))
        for name, label in zip(wrappers, wrapper_labels, strict=True):
            if str(label).lower() in known:
                return np.full(len(part.files), name)
    depth = len(root.parts)
    if any(len(file.parts) == depth + 1 for file in part.files):
        return None
    return np.array([file.parts[depth] for file in part.files])


def _folder_groups(listing: Listing, level: int) -> np.ndarray:
    """Return each picture's folder at a level: 1 is the topmost that differs, and -1 its own."""
    depth = len(common_folder(listing.files).parts)
    paths = [file.parts[depth:-1] for file in listing.files]
    if not 0 < abs(level) <= min(map(len, paths)):
        raise DataError(
            f"dataset.groups={level} names a level of folders, and some pictures in "
            f"{listing.folder} lie only {min(map(len, paths))} deep. The topmost level is 1."
        )
    return np.array([path[level - (level > 0)] for path in paths])


def _are_shards(labels: np.ndarray) -> bool:
    """Tell whether the folders only divide a large set, as images_001 and part_2 do."""
    return all(SHARD.search(str(name)) for name in np.unique(labels))


def _as_targets(labels: np.ndarray) -> np.ndarray | None:
    try:
        return labels.astype(float)
    except ValueError:
        return None


def _tables_near(part: Part, top: Path) -> list[Path]:
    """Return the tables in the pictures' folder, and in those above it up to ``top``."""
    folder = common_folder(part.files).absolute()
    found = []
    for place in (folder, *folder.parents):
        files = sorted(file for file in place.iterdir() if not folders.is_hidden(file.name))
        tables = [file for file in files if file.suffix.lower() in folders.TABLE_SUFFIXES]
        found += tables if len(tables) <= MOST_TABLES else []
        if place == top.absolute() or top.absolute() not in place.parents:
            break
    return [file for file in found if "submission" not in file.name.lower() and file.is_file()]


class _Labeller:
    """Labels one split after another. The training split comes first."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.training: Names | None = None
        self.classes: Collection[object] | None = None

    def label(self, split: str, part: Part, table: Path | None, top: Path) -> dict[str, Listing]:
        """Return the part's listing, or several if a table divides its pictures."""
        names = Names(part.files, split_named(part.folder.name)) if table else None
        labels = None if table else _folder_labels(part, () if split == "train" else self.classes)
        if labels is not None and self.request.regression:
            labels = _as_targets(labels)
        found = {}
        names_a_column = self.request.label is not None or isinstance(self.request.groups, str)
        if labels is None or names_a_column or _are_shards(labels):
            names = names or Names(part.files, split_named(part.folder.name))
            matches = (
                self._given(split, table, names) if table else self._nearby(split, part, top, names)
            )
            found = self._from_tables(split, part, matches)
        if labels is not None and (not found or found[split].labels is None):
            found = {split: Listing(part.folder, part.files, labels, FOLDER_NAMES)}
        if split == "train":
            if isinstance(level := self.request.groups, int):
                found[split] = replace(found[split], groups=_folder_groups(found[split], level))
            self.training = names or Names(part.files, split_named(part.folder.name))
            split_labels = found[split].labels
            self.classes = (
                () if split_labels is None or self.request.regression else np.unique(split_labels)
            )
        return found

    def _given(self, split: str, table: Path, names: Names) -> dict[str, Match]:
        match = match_table(table, names, self.request)
        if match is None:
            raise DataError(
                f"No column of {table} names the pictures, such as {names.files[0].name}. Give "
                "each row a file name and a label, or put the pictures in a folder per class."
            )
        return {split: match}

    def _nearby(self, split: str, part: Part, top: Path, names: Names) -> dict[str, Match]:
        """Return the table beside the pictures that labels them, or one for each split."""
        matches: dict[str | None, list[Match]] = {}
        for table in _tables_near(part, top):
            if match := self._try(table, part, names):
                matches.setdefault(split_named(table.stem), []).append(match)
        wanted = names.split or split
        candidates = matches.get(wanted) or matches.get(None, [])
        if len(candidates) > 1:
            option = OPTIONS.get(split, "dataset.test and dataset.test_labels")
            raise DataError(
                f"Both {candidates[0].path} and {candidates[1].path} name the pictures in "
                f"{part.folder}. Choose one with {option}."
            )
        found = {split: candidates[0]} if candidates else {}
        if found and split == "train" and names.split is None:  # one folder may hold all the splits
            others = (name for name in ("validation", "test") if len(matches.get(name, ())) == 1)
            found |= {name: matches[name][0] for name in others}
        return found

    def _try(self, table: Path, part: Part, names: Names) -> Match | None:
        """Return the match of a table that nobody named, if it is plainly about these pictures."""
        try:
            match = match_table(table, names, self.request)
        except DataError as error:
            log.info("Taking no labels from %s. %s", table.name, error)
            return None
        if match is None or 2 * np.sum(match.pictures >= 0) < min(len(match.rows), len(part.files)):
            return None
        is_shared = part.folder.absolute() not in table.parents and not split_named(table.stem)
        if is_shared and self.training:
            cells = np.array(match.column(match.name_column))[match.pictures >= 0]
            if any(map(self.training.named_by, cells)):  # 1.png of the training folder
                return None
        return match

    def _from_tables(
        self, split: str, part: Part, matches: Mapping[str, Match]
    ) -> dict[str, Listing]:
        found = {}
        for name, match in matches.items():
            if name == "train" and len(matches) == 1 and (index := split_column(match)) is not None:
                splits = np.array([split_named(word) for word in match.column(index)])
                for each in dict.fromkeys(splits.tolist()):
                    if listing := self._listing(part, match, splits == each, each):
                        found[each] = listing
            elif listing := self._listing(part, match, np.ones(len(match.rows), bool), name):
                found[name] = listing
        return found if split in found else {split: Listing(part.folder, part.files)}

    def _listing(
        self, part: Part, match: Match, is_taken: np.ndarray, split: str
    ) -> Listing | None:
        """Return the pictures that these rows name. Rows that name none are reported."""
        rows = np.flatnonzero(is_taken & (match.pictures >= 0))
        if not len(rows):
            return None
        names = match.column(match.name_column)
        strays = [
            k
            for k in np.flatnonzero(is_taken & (match.pictures < 0))
            if not (self.training and self.training.named_by(names[k]))
        ]
        if strays:
            log.warning(
                "Warning: %d rows of %s name no picture in %s, such as %r in line %d.",
                *(len(strays), match.path, part.folder, names[strays[0]], match.rows[strays[0]][0]),
            )
        read = read_labels(match, self.request)
        if read is None or read[1][rows].all():
            return Listing(part.folder, [part.files[k] for k in np.unique(match.pictures[rows])])
        labels, is_missing, origin = read
        rows = rows[~is_missing[rows]]
        pictures, firsts, places = np.unique(match.pictures[rows], True, True)
        differs = (labels[rows] != labels[rows[firsts]][places]).reshape(len(rows), -1).any(axis=1)
        if differs.any():
            row = rows[differs.argmax()]
            raise DataError(
                f"{match.path}, line {match.rows[row][0]}: {names[row]!r} has another label in an "
                "earlier line. Keep one row for each picture."
            )
        groups = read_groups(match, self.request) if split == "train" else None
        listing = Listing(
            part.folder, [part.files[k] for k in pictures], labels[rows[firsts]], origin
        )
        if len(titles := label_titles(match, self.request)) > 1:
            listing = replace(listing, label_names=titles)
        return listing if groups is None else replace(listing, groups=groups[rows[firsts]])


def _report(parts: Sequence[Part], found: Mapping[str, Listing]) -> None:
    listed = {file for listing in found.values() for file in listing.files}
    if unlisted := sorted({file for part in parts for file in part.files} - listed):
        log.warning(
            "Warning: leaving out %d pictures that have no label in the table, such as %s.",
            *(len(unlisted), unlisted[0]),
        )
    for split, listing in found.items():
        log.info("%s: %s.", split.capitalize(), listing.describe())


def _refuse_loose_pictures(listing: Listing, is_training: bool) -> None:
    """Refuse pictures that lie beside class folders, and training pictures with no labels."""
    root = common_folder(listing.files)
    loose = [file for file in listing.files if file.parent == root]
    if listing.labels is not None or not (is_training or len(loose) < len(listing.files)):
        return
    if not loose:
        raise DataError(
            f"The folders of {root} are no numbers, which regression needs. Give a table of file "
            "names and targets with dataset.train_labels."
        )
    raise DataError(
        f"{loose[0]} is in no class's folder. Move it into one, with a folder for each of two or "
        "more classes. Or give a table of file names and labels with dataset.train_labels."
    )


def find_pictures(
    paths: Mapping[str, Path | None], tables: Mapping[str, Path | None], request: Request
) -> dict[str, Listing]:
    """Return the listing of each split that consists of picture files, and log what was found.

    ``paths`` has the folders of "train" and "test", and ``tables`` their tables of labels, where
    the user gave them. The training folder may hold the other splits too.
    """
    train = paths.get("train")
    test = paths.get("test")
    parts: dict[str, Part] = {}
    tops: dict[str, Path] = {}
    if train:
        whole = part_at(train)
        parts = find_splits(whole.folder, whole.files)
        tops = dict.fromkeys(parts, train if len(parts) > 1 else train.absolute().parent)
    if test:
        parts["test"] = part_at(test)
        tops["test"] = test.absolute().parent
    elif tables.get("test") and "test" not in parts and parts:
        parts["test"] = parts.pop("validation", parts["train"])
        tops["test"] = tops["train"]
    labeller = _Labeller(request)
    found: dict[str, Listing] = {}
    for split in (name for name in ("train", "validation", "test") if name in parts):
        found |= labeller.label(split, parts[split], tables.get(split), tops[split])
        _refuse_loose_pictures(found[split], split == "train" and request.needs_labels)
    _report(list(parts.values()), found)
    return found


def unlabelled(path: Path) -> Listing:
    part = part_at(path)
    return Listing(part.folder, part.files)


def with_any_labels(listing: Listing, request: Request) -> Listing:
    """Add what folders or a table say of pictures that are to be predicted, and mask the rest."""
    part = Part(listing.folder, listing.files)
    try:
        found = _Labeller(request).label("test", part, None, listing.folder)["test"]
    except DataError:
        return listing
    if found.labels is None:
        return listing
    places = {file: k for k, file in enumerate(found.files)}
    rows = np.array([places.get(file, -1) for file in listing.files])
    return replace(listing, labels=masked(found.labels[rows], rows < 0))
