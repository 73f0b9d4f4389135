"""Finding the MNIST sets on this machine, and fetching them if they are not there."""

import getpass
import hashlib
import logging
import os
import tempfile
from pathlib import Path

import platformdirs

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.download import mirrors
from ttlearn.datasets.download.catalogue import FILES, Source
from ttlearn.datasets.formats.streams import open_unpacked
from ttlearn.runtime.files import atomic_write

log = logging.getLogger(__name__)


def _is_genuine(path: Path, checksum: str) -> bool:
    try:
        with open_unpacked(path) as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == checksum
    except (DataError, OSError):
        return False


def _files_in(folder: Path, source: Source) -> dict[str, Path]:
    """Return those of the four files that are in the folder and genuine, gzipped or not."""
    found = {}
    for name, checksum in zip(FILES, source.checksums, strict=True):
        for path in filter(os.path.isfile, (folder / f"{name}.gz", folder / name)):
            if _is_genuine(path, checksum):
                found[name] = path
                break
            log.warning("%s is damaged or is not %s's file: wrong checksum.", path, source.name)
    return found


def _cache_folders(name: str) -> list[Path]:
    """Return the user's cache folder, and a spare one for when the home folder is read-only."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    spare = Path(tempfile.gettempdir()) / f"ttlearn-{user}"
    return [platformdirs.user_cache_path("ttlearn") / name, spare / name]


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def locate(source: Source) -> list[Path]:
    """Return the four files, from TTLEARN_DATA, the cache, Debian's copy, a mirror, or apt."""
    caches = _cache_folders(source.name)
    folders = [*caches, *([Path(source.debian_folder)] if source.debian_folder else [])]
    if named := os.environ.get("TTLEARN_DATA"):
        folders.insert(0, Path(named).expanduser() / source.name)
    found: dict[str, Path] = {}
    for folder in folders:
        found = _files_in(folder, source) | found
        if len(found) == len(FILES):
            return [found[name] for name in FILES]
        if named and folder == folders[0]:
            log.warning("TTLEARN_DATA is set, but %s lacks some files. Looking elsewhere.", folder)

    cache = next(filter(_is_writable, caches), caches[0])
    missing = {n: c for n, c in zip(FILES, source.checksums, strict=True) if n not in found}
    failures: list[str] = []
    for name, content in mirrors.fetch(source, missing, failures):
        found[name] = cache / f"{name}.gz"
        with atomic_write(found[name]) as file:
            file.write(content)
    if len(found) < len(FILES):
        names = ", ".join(f"{name}.gz" for name in FILES if name not in found)
        raise DataError(
            f"The {source.name} data is not on this machine, and could not be fetched.\n"
            + "".join(f"  {failure}\n" for failure in failures)
            + f"Put {names} into {cache}, or into a folder '{source.name}' inside the folder "
            "that TTLEARN_DATA names."
        )
    log.info("The %s data is now in %s.", source.name, cache)
    return [found[name] for name in FILES]
