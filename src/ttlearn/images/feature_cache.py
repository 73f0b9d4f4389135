"""A network's features on disk, by the digest of each picture."""

import contextlib
import logging
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np
import platformdirs

log = logging.getLogger(__name__)

VARIABLE = "TTLEARN_FEATURE_CACHE"
VERSION = 1  # of the way from pixels to features
WAIT_SECONDS = 60  # for another job of a sweep to finish writing


class FeatureCache:
    """One SQLite file for each network. With no digest it keeps nothing.

    Features can be computed again, so a fault of the file only turns the cache off.
    """

    def __init__(self, network_digest: str | None) -> None:
        self.connection: sqlite3.Connection | None = None
        folder = Path(
            os.environ.get(VARIABLE) or platformdirs.user_cache_path("ttlearn") / "features"
        )
        self.path = folder / f"{VERSION}-{network_digest}.sqlite" if network_digest else None

    def __enter__(self) -> Self:
        with self._faults_turn_it_off():
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.connection = sqlite3.connect(self.path, WAIT_SECONDS)
                self.connection.execute(
                    "CREATE TABLE IF NOT EXISTS features (digest TEXT PRIMARY KEY, entries BLOB)"
                )
        return self

    def __exit__(self, *_: object) -> None:
        if self.connection:
            self.connection.close()
        self.connection = None

    @contextlib.contextmanager
    def _faults_turn_it_off(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            log.warning(
                "Warning: the features are not cached, as %s cannot be used (%s). Delete it, or "
                "set %s to another folder.",
                *(self.path, error, VARIABLE),
            )
            self.__exit__()

    def read(self, digests: Sequence[str]) -> dict[str, np.ndarray]:
        found = {}
        query = "SELECT entries FROM features WHERE digest = ?"
        with self._faults_turn_it_off():
            for digest in digests:
                if row := self.connection and self.connection.execute(query, [digest]).fetchone():
                    found[digest] = np.frombuffer(row[0], "<f4")
        return found

    def write(self, features: Mapping[str, np.ndarray]) -> None:
        rows = [(digest, entries.astype("<f4").tobytes()) for digest, entries in features.items()]
        with self._faults_turn_it_off():
            if self.connection:
                self.connection.executemany("INSERT OR REPLACE INTO features VALUES (?, ?)", rows)
                self.connection.commit()
