"""Fetching the MNIST sets from mirrors, or from Debian's archive without installing anything."""

import gzip
import hashlib
import http.client
import io
import logging
import shutil
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from ttlearn.datasets.download.catalogue import Source
from ttlearn.runtime.progress import progress_bar

log = logging.getLogger(__name__)

TIMEOUT = 4  # seconds of silence
ATTEMPTS = 3
MOST_BYTES = 100_000_000  # twice the largest file, unpacked

_FAULTS = (OSError, EOFError, ValueError, zlib.error, http.client.HTTPException)


def fetch(
    source: Source, checksums: Mapping[str, str], failures: list[str]
) -> Iterator[tuple[str, bytes]]:
    """Yield each file that can be had, gzipped and verified. Failed routes go into ``failures``."""
    missing = dict(checksums)
    for mirror in source.mirrors:
        for name in list(missing):
            try:
                content = _download(f"{mirror}{name}.gz", missing[name])
            except _FAULTS as error:
                failures.append(f"{mirror}{name}.gz: {error}")
                break
            del missing[name]
            yield name, content
    if missing and source.debian_package and shutil.which("apt-get"):
        log.info("No mirror answered. Unpacking Debian's %s instead.", source.debian_package)
        try:
            yield from _from_debian(source, missing).items()
        except (*_FAULTS, subprocess.SubprocessError) as error:
            failures.append(f"apt-get download {source.debian_package}: {error}")


def _verified(content: bytes, checksum: str) -> bytes:
    unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES)
    if hashlib.sha256(unpacked).hexdigest() != checksum:
        raise ValueError("wrong checksum")
    return content


def _download(url: str, checksum: str) -> bytes:
    """Return a verified file. It retries, except after a refusal or if the host never answers."""
    for attempt in range(1, ATTEMPTS):
        answered = False
        try:
            with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
                answered = True
                return _verified(_body(response, url), checksum)
        except _FAULTS as error:
            busy = isinstance(error, urllib.error.HTTPError) and error.code >= 500
            if not (answered or busy or isinstance(error, ConnectionResetError)):
                raise
            time.sleep(0.2 * attempt)
    with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
        return _verified(_body(response, url), checksum)


def _body(response: http.client.HTTPResponse, url: str) -> bytes:
    content = bytearray()
    with progress_bar(url.rpartition("/")[2], response.length or MOST_BYTES) as bar:
        while len(content) < MOST_BYTES and (chunk := response.read(1 << 16)):
            content += chunk
            bar.update(len(chunk))
    return bytes(content)


def _from_debian(source: Source, checksums: Mapping[str, str]) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def call(*command: str) -> None:
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
            if done.returncode:
                raise OSError((done.stderr.strip() or "failed").splitlines()[-1])

        # A fresh machine has no package lists, and the system's own need root to update.
        for part in ("lists/partial", "cache/archives/partial"):
            (folder / part).mkdir(parents=True)
        options = (
            *(f"Dir::State::Lists={folder / 'lists'}", f"Dir::Cache={folder / 'cache'}"),
            *("Acquire::Retries=0", "Acquire::Languages=none", f"Acquire::http::Timeout={TIMEOUT}"),
        )
        apt = ["apt-get", "-q", *(f"-o{option}" for option in options)]
        call(*apt, "update")
        call(*apt, "download", str(source.debian_package))
        call("dpkg-deb", "-x", *map(str, folder.glob("*.deb")), "unpacked")
        files = folder / "unpacked" / str(source.debian_folder).lstrip("/")
        return {n: _verified((files / f"{n}.gz").read_bytes(), c) for n, c in checksums.items()}
