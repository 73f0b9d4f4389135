"""The pictures below a folder, and what the names of files and folders say."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

log = logging.getLogger(__name__)

SUFFIXES = {
    *(".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".pgm", ".ppm", ".pbm", ".pnm"),
}
TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet", ".jsonl"}
LITTER = {"__MACOSX", "Thumbs.db", "desktop.ini", "@eaDir"}
SPLIT_WORDS = {
    "train": r"train|training|trainval|trn",
    "validation": r"val|valid|validate|validation|dev",
    "test": r"test|testing|tst",
}


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name in LITTER


def subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_dir() and not is_hidden(path.name))


def files_below(folder: Path) -> list[Path]:
    found = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        # A linked folder is read once, but one split may be a link to another.
        top = Path(parent).relative_to(folder).parts[:1]
        place = os.path.realpath(parent)
        split = split_named(top[0]) if top and place != os.path.realpath(folder) else None
        looped = (split, place) in seen
        seen.add((split, place))
        folders[:] = [] if looped else sorted(name for name in folders if not is_hidden(name))
        found += [Path(parent, name) for name in sorted(names) if not (looped or is_hidden(name))]
    return found


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def pictures_below(folder: Path) -> list[Path]:
    files = files_below(folder)
    known = SUFFIXES | TABLE_SUFFIXES - {".txt"}  # a table may hold the labels
    if others := [path for path in files if path.suffix.lower() not in known]:
        log.warning("Skipping %d files that are not pictures, such as %s.", len(others), others[0])
    return [path for path in files if is_picture(path)]


def common_folder(files: Sequence[Path]) -> Path:
    """Return the deepest folder that holds all the files. The folders above it only wrap them."""
    first, *others = {file.parent.parts for file in files}
    depth = 0
    while depth < len(first) and all(
        parts[depth : depth + 1] == first[depth : depth + 1] for parts in others
    ):
        depth += 1
    return Path(*first[:depth])


def split_named(name: str) -> str | None:
    """Return the split that a word of the name stands for, as in "seg_train" or "TestSet"."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    found = [
        split
        for split, pattern in SPLIT_WORDS.items()
        if any(re.fullmatch(f"({pattern})(set|data)?", word) for word in words)
    ]
    return found[0] if len(found) == 1 else None


def shards_of(folder: Path) -> dict[str, list[Path]]:
    """Return the Parquet files of each split, in a folder that has such files and no pictures.

    Hugging Face names them as in data/train-00000-of-00002.parquet, or train/0000.parquet.
    """
    shards: dict[str, list[Path]] = {}
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not is_hidden(name))
        for file in (Path(parent, name) for name in sorted(names) if not is_hidden(name)):
            if is_picture(file):
                return {}
            if file.suffix.lower() == ".parquet":
                split = split_named(file.stem) or split_named(file.parent.name) or "train"
                shards.setdefault(split, []).append(file)
    return shards
