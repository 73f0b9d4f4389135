"""Telling the folders of a set's splits from those of its classes."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.picture_sets.folders import common_folder, split_named

log = logging.getLogger(__name__)

LEAST_TRAINING_SHARE = 1.5  # of the next folder's pictures, where no name says which one trains


@dataclass(frozen=True)
class Part:
    """The pictures of one split, and the folder that their names start from."""

    folder: Path
    files: list[Path]


def _by_folder(files: Sequence[Path], root: Path) -> dict[str, list[Path]]:
    """Group the files by their folder just below ``root``. Those in it are left out."""
    depth = len(root.parts)
    groups = defaultdict(list)
    for file in files:
        if len(file.parts) > depth + 1:
            groups[file.parts[depth]].append(file)
    return dict(groups)


def _classes(files: Sequence[Path]) -> set[str]:
    return set(_by_folder(files, common_folder(files)))


def _hold_the_same_classes(groups: Mapping[str, Sequence[Path]]) -> bool:
    """Tell whether each folder holds class folders, and mostly those of the largest."""
    largest = _classes(max(groups.values(), key=len))
    classes = map(_classes, groups.values())
    return len(groups) > 1 and all(
        2 * len(names & largest) > max(len(names), 2) for names in classes
    )


def _by_name(groups: Mapping[str, Sequence[Path]], root: Path) -> dict[str, str]:
    """Return the folder of each split that a name tells. One must train."""
    candidates = defaultdict(list)
    for name in groups:
        candidates[split_named(name)].append(name)
    found = {}
    for split, names in candidates.items():
        if split == "train" and len(names) > 1 and "train" not in map(str.lower, names):
            if all(_classes(groups[name]) for name in names):
                raise DataError(
                    f"{root} has several folders that could train: {', '.join(names)}. Name one "
                    "with dataset.train, and the test folder with dataset.test."
                )
        elif split:
            found[split] = min(names, key=lambda name: (not _classes(groups[name]), len(name)))
    if "train" not in found:
        return {}
    training = found["train"]
    if _classes(groups[training]):
        is_certain = len(found) > 1 or training.lower() == "train" or _hold_the_same_classes(groups)
        return found if is_certain else {}
    # A train may be a vehicle, and a test tube a class too.
    return found if len(found) > 1 and len(groups) <= len(found) + 1 else {}


def _by_structure(groups: Mapping[str, Sequence[Path]], root: Path) -> dict[str, str]:
    """Return the folders that each hold the same classes, with the largest as the training one."""
    if not _hold_the_same_classes(groups):
        return {}
    names = sorted(groups, key=lambda name: -len(groups[name]))
    sizes = [len(groups[name]) for name in names]
    if len(names) > 3 or sizes[0] < LEAST_TRAINING_SHARE * sizes[1]:
        log.warning(
            "Warning: the folders of %s, such as %r, all hold the same folders, and are taken for "
            "the classes. If they are splits, name them with dataset.train and dataset.test.",
            *(root, names[0]),
        )
        return {}
    log.warning(
        "Warning: %s hold the same folders, and are taken for splits, of which the largest trains. "
        "If they are classes, move the pictures in each out of its folders.",
        " and ".join(map(repr, names)),
    )
    found = {"train": names[0]}
    for name in sorted(names[1:], key=lambda name: split_named(name) is None):
        free = [split for split in ("test", "validation") if split not in found]
        found[named if (named := split_named(name)) in free else free[0]] = name
    return found


def _inside_classes(groups: Mapping[str, Sequence[Path]], root: Path) -> dict[str, Part]:
    """Return the splits of a set in which each class has a folder for each of them."""
    parts: dict[str, Part] = {}
    for name, files in groups.items():
        inner = _by_folder(files, root / name)
        splits = [split_named(folder) for folder in inner]
        if "train" not in splits or None in splits or sum(map(len, inner.values())) < len(files):
            return {}
        for split, members in zip(splits, inner.values(), strict=True):
            parts.setdefault(str(split), Part(root, [])).files.extend(members)
    return parts if len(parts) > 1 else {}


def find_splits(folder: Path, files: list[Path]) -> dict[str, Part]:
    """Return the pictures of "train", and of any "validation" and "test", below ``folder``."""
    root = common_folder(files)
    groups = _by_folder(files, root)
    found = _by_name(groups, root)
    if not found and (parts := _inside_classes(groups, root)):
        return parts
    if not found and groups:
        found = _by_structure(groups, root)
    if not found:
        return {"train": Part(folder, files)}
    others = [name for name in groups if name not in found.values()]
    if len(others) == 1 and "test" not in found and _hold_the_same_classes(groups):
        found["test"] = others.pop()
    if others:
        log.warning("Leaving out %s of %s: only one folder serves each split.", others, root)
    return {split: Part(root / name, groups[name]) for split, name in found.items()}
