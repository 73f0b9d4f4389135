"""Mutates valid input for our own parsers. Each must give a result, or one of our errors.

For a long run under a memory cap: python tests/fuzz.py {table,idx,model,size} SECONDS
"""

import io
import itertools
import json
import logging
import random
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np

from ttlearn import load
from ttlearn.datasets.dataset import DataError
from ttlearn.datasets.files import describing, load_files, read_like
from ttlearn.datasets.formats.idx import read_idx
from ttlearn.runtime.memory import NotEnoughMemory, parse_size
from ttlearn.storage.files import ModelFileError
from ttlearn.tables import ColumnReader, Standardise

from helpers import idx_bytes

PIECES = [
    *(bytes([b]) for b in b',;\t |"\n\r#.-e0?%\0\xff\xe9'),
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"NA",
    b"1e999",
    b"9" * 400,
    b"label",
    b"\xff" * 4,
    "٣½".encode(),
    b"2024-02-30",
    b"\n\n",
    b'""',
]
TABLES = [
    b"label,a,b\n" + b"x,1,2.5\ny,3,4\n" * 4,
    b"Title;;\r\nid;when;class\r\n" + b"1,5;01.02.2024;a\r\n2.000,5;13.02.2024;b\r\n" * 4,
    b" 1.5   2  0\n-3.5   ?  1\n" * 4,
    b'"a","note","y"\n' + b'"1,234","two\nlines",0\n$5,x,1\n' * 4,
    b"# note\nSite,X,\n\nsite,2020,2021\n,kg,kg\n" + b"a,<0.4,1\nb,2,..\n" * 8 + b"\nSource: us\n",
    b'"a" "t" "y"\n' + b'"1" 4.8 "2024-01-05 09:00-05:00" 0\n"2" 2 "5Mar2023" 1\n' * 4,
    b"G,,H,\nx,y,x,label\n" + b"1,2,3,a\n4,5,6,b\n" * 3 + b"15,21,27,Total\n\nu,v,w,z\n1,2,3,a\n",
    b"d,label\n" + b"2024-01-05T09:00+01:00,0\n2024-07-05T09:00+02:00,1\n" * 4,
    b"@relation r\n@attribute d date dd/MM/yy\n@attribute y {a,b}\n@data\n"
    + b"01/02/20,a\n?,b\n" * 4,
    b"0\t255\t1\n7\t9\t0\n" * 60,
]
VALUES = [
    None,
    -1,
    10**30,
    1e308,
    "",
    "x",
    [],
    {},
    [[]],
    True,
    {"array": "array_0"},
    {"tuple": 3},
    {"pairs": [[[], 1]]},
    {"train": "array_0", "shapes": "array_0"},
    {"random_state": []},
    {"objects": [[1], 2]},
]
MODELS = sorted(set(Path(__file__).parent.glob("stored/format_1/*.npz")))


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        start = rng.randint(0, min(len(content), rng.choice([16, 60, len(content)])))
        end = start + rng.choice([0, 0, 1, 1, 4, 40, len(content)])
        options = rng.choice(PIECES), rng.randbytes(1), b"", content[start:end] * 2
        content[start:end] = rng.choice(options)
    return bytes(content)


def table(rng, path):
    path.write_bytes(mutated(rng.choice(TABLES), rng))
    if rng.random() < 0.2:
        return read_like(path, describing(2, None, rng.choice([None, ["a", "b"]]), 1))
    task, label = rng.choice(["classification", "regression"]), rng.choice([None, 0, -1])
    mixed = rng.random() < 0.6
    options = {"header": rng.choice([None] * 8 + [False, 1, 3, [1, 2]])}
    options["delimiter"] = rng.choice([None] * 12 + [";", " "])
    options["decimal"] = rng.choice([None] * 8 + [","])
    test = rng.choice([None, path, path.with_name("test")])
    path.with_name("test").write_bytes(mutated(path.read_bytes(), rng))
    train = load_files(path, test, label=label, task=task, mixed=mixed, **options).train
    if mixed:
        reader = ColumnReader().fit(train.X)
        matrix = reader.transform(train.X)
        assert np.isfinite(
            Standardise().fit(matrix, reader.categorical).transform(matrix, True)
        ).all()
    return train


def idx(rng, path):
    shape = rng.choice([(5,), (2, 3, 3), (0, 4)])
    path.write_bytes(mutated(idx_bytes(np.ones(shape, rng.choice(["u1", "i2", "f8"]))), rng))
    return read_idx(path)


def _replace_a_node(node, rng):
    key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.85:
        _replace_a_node(node[key], rng)
    else:
        node[key] = rng.choice(VALUES)


def model(rng, path):
    """The zip's checksums stop most changes to its bytes, so its members are changed too."""
    source, way = rng.choice(MODELS), rng.random()
    if way < 0.2:
        path.write_bytes(mutated(source.read_bytes(), rng))
        return load(path)
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if way < 0.6 or "header.npy" not in members:
        name = rng.choice(list(members))
        members[name] = mutated(members[name], rng)
    else:
        header = json.loads(np.load(io.BytesIO(members["header.npy"])).tobytes())
        _replace_a_node(header, rng)
        np.save(buffer := io.BytesIO(), np.frombuffer(json.dumps(header).encode(), np.uint8))
        members["header.npy"] = buffer.getvalue()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return load(path)


def size(rng, path):
    text = mutated(rng.choice([b"3GB", b"512 MiB", b"1e9", b".5t"]), rng).decode(errors="replace")
    try:
        found = parse_size(text if rng.random() < 0.9 else rng.choice([*VALUES, 0.1, 10**400]))
    except ValueError as error:
        assert "memory_limit must be" in str(error)
        return None
    assert isinstance(found, int) and found > 0
    return found


PARSERS = {parser.__name__: parser for parser in (table, idx, model, size)}


def attempt(name, seed, path):
    """Whether the input was read. Any error but ours is raised."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return PARSERS[name](random.Random(seed), path) is not None
    except (DataError, ModelFileError, NotEnoughMemory):
        return False


def main(name, seconds):
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
    logging.disable()
    end, faults, read = time.monotonic() + float(seconds), set(), 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
            try:
                read += attempt(name, seed, Path(folder, "input"))
            except Exception as error:
                ours = [
                    f
                    for f in traceback.extract_tb(error.__traceback__)
                    if "site-" not in f.filename
                ]
                if (place := (type(error), ours[-1].filename, ours[-1].lineno)) not in faults:
                    faults.add(place)
                    print(f"seed {seed}: {error!r:.150} at {place[1]}:{place[2]}", flush=True)
    print(f"{name}: {seed + 1:,} inputs, {read:,} read, {len(faults)} kinds of fault")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(*sys.argv[1:])
