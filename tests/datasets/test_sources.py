"""Finding and fetching the MNIST sets. Mirrors are servers that these tests start."""

import gzip
import hashlib
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.download import cache, mirrors
from ttlearn.datasets.download.catalogue import FILES, Source

from helpers import idx_bytes

CONTENTS = {f"{name}.gz": idx_bytes(np.arange(k + 1, dtype="u1")) for k, name in enumerate(FILES)}
TINY = Source("tiny", tuple(hashlib.sha256(c).hexdigest() for c in CONTENTS.values()), ())


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path / "cache")
    monkeypatch.setattr(cache.tempfile, "gettempdir", lambda: str(tmp_path))
    monkeypatch.setattr(mirrors, "TIMEOUT", 0.3)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def mirror():
    """Gives the source with mirrors that behave as named, and lists the requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            _, behaviour, name = self.path.split("/")
            requests.append(self.path)
            if behaviour == "silent":
                return time.sleep(0.6)
            if behaviour == "refusing" or (behaviour == "flaky" and requests.count(self.path) == 1):
                return self.send_error(403 if behaviour == "refusing" else 503)
            body = gzip.compress(b"other" if behaviour == "wrong" else CONTENTS[name])
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:9] if behaviour == "cut" else body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        yield lambda *names: replace(TINY, mirrors=[f"{address}/{n}/" for n in names]), requests
        server.shutdown()


def fill(folder):
    folder.mkdir(parents=True)
    for name, content in CONTENTS.items():
        (folder / name).write_bytes(gzip.compress(content))
    return folder


def unpacked(paths):
    return {path.name: gzip.decompress(path.read_bytes()) for path in paths}


def test_the_order_of_places(tmp_path, monkeypatch):
    source = replace(TINY, debian_folder=str(fill(tmp_path / "debian")))
    assert cache.locate(source)[0].parent == tmp_path / "debian"
    assert fill(tmp_path / "cache" / "tiny") == cache.locate(source)[0].parent
    monkeypatch.setenv("TTLEARN_DATA", str(tmp_path / "mine"))
    assert fill(tmp_path / "mine" / "tiny") == cache.locate(source)[0].parent


@pytest.mark.parametrize("names", [["flaky"], ["refusing", "silent", "wrong", "cut", "good"]])
def test_retries_and_later_mirrors_fill_the_cache_once(mirror, names):
    source, requests = mirror[0](*names), mirror[1]
    assert unpacked(cache.locate(source)) == CONTENTS
    requests.clear()
    assert unpacked(cache.locate(source)) == CONTENTS
    assert not requests


def test_a_damaged_cached_file_is_fetched_again(mirror, tmp_path):
    (fill(tmp_path / "cache" / "tiny") / f"{FILES[1]}.gz").write_bytes(b"\x1f\x8bbroken")
    assert unpacked(cache.locate(mirror[0]("good"))) == CONTENTS
    assert mirror[1] == [f"/good/{FILES[1]}.gz"]


def test_when_all_fails_it_says_which_files_to_put_where(mirror, tmp_path):
    with pytest.raises(DataError, match=rf"(?s)403.*checksum.*Put {FILES[0]}\.gz.*TTLEARN_DATA"):
        cache.locate(mirror[0]("refusing", "wrong"))
    assert not list((tmp_path / "cache" / "tiny").iterdir())


def test_a_home_folder_that_cannot_be_written_is_no_obstacle(mirror, tmp_path):
    (tmp_path / "cache").write_text("a file, so that no folder can be made, even by root")
    assert unpacked(cache.locate(mirror[0]("good"))) == CONTENTS


def test_apt_is_the_last_resort_and_installs_nothing(mirror, monkeypatch):
    commands = []

    def pretend(command, cwd, **_):
        commands.append([word for word in command if not word.startswith("-")])
        assert command[0] != "apt-get" or f"-oDir::State::Lists={cwd / 'lists'}" in command
        if command[0] == "dpkg-deb":
            fill(Path(cwd, "unpacked/usr/tiny"))
        return mirrors.subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(mirrors.subprocess, "run", pretend)
    monkeypatch.setattr(mirrors.shutil, "which", lambda _: "apt-get")
    source = replace(mirror[0]("refusing"), debian_package="tiny", debian_folder="/usr/tiny")
    assert unpacked(cache.locate(source)) == CONTENTS
    assert commands[:2] == [["apt-get", "update"], ["apt-get", "download", "tiny"]]
