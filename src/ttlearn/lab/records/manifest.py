"""Which files in a run folder are ours, so that a second run removes those and no others."""

import contextlib
import hashlib
import itertools
import json
import logging
from pathlib import Path

from ttlearn.runtime.files import write_text

log = logging.getLogger(__name__)

MANIFEST = ".ttlearn-files.json"


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _json(path: Path) -> dict:
    try:
        found = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


class Manifest:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.digests: dict[str, str | None] = {}

    def earlier(self) -> list[Path]:
        """Return an earlier run's files that nobody has changed since."""
        listed = _json(self.folder / MANIFEST)
        inside = [name for name in listed if not Path(name).is_absolute() and ".." not in name]
        return [
            self.folder / name for name in inside if _digest(self.folder / name) == listed[name]
        ]

    def clear(self) -> bool:
        """Remove an earlier run, and say whether there was one."""
        earlier = self.earlier()
        # The mark of a finished run goes first.
        for file in sorted(earlier, key=lambda file: file.name != "metrics.json"):
            file.unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # a folder holds other files
                for parent in file.relative_to(self.folder).parents[:-1]:
                    (self.folder / parent).rmdir()
        (self.folder / MANIFEST).unlink(missing_ok=True)
        self.make_way("metrics.json")
        return bool(earlier)

    def make_way(self, name: str) -> None:
        """Rename a file of someone else's that has the name we need."""
        path = self.folder / name
        if path.exists() and name not in self.digests:
            numbered = (path.with_stem(f"{path.stem}.kept-{k}") for k in itertools.count(1))
            kept = path.rename(next(other for other in numbered if not other.exists()))
            log.warning("Warning: %s is not from a run, or was changed. It is now %s.", path, kept)

    def add(self, name: str) -> None:
        self.digests[name] = _digest(self.folder / name)
        write_text(self.folder / MANIFEST, json.dumps(self.digests, indent=2) + "\n")
