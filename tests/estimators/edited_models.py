"""Load and use model files with one number changed. A test runs this in a process of its own."""

import contextlib
import json
import re
import resource
import sys
import warnings

import numpy as np
import psutil

import ttlearn

EDITS = 40  # for each file
SPARE_BYTES = 2 * 10**9


def edited(path, rng):
    arrays = dict(np.load(path))
    if rng.random() < 0.3:
        name = rng.choice([name for name in arrays if name.startswith("array")])
        array = arrays[name]
        is_changed = array.dtype.kind == "i" and rng.random() < 0.5
        return arrays | {name: array * 50 + 1 if is_changed else np.atleast_1d(array)[:-1]}
    text = arrays["header"].tobytes().decode()
    number = rng.choice(list(re.finditer(r"(?<=[ \[])-?\d[\d.e-]*", text)))
    value = json.dumps([0, -1, 1, 3, 7, 400, 10**6, 10**12, 0.5][rng.integers(9)])
    text = text[: number.start()] + value + text[number.end() :]
    return arrays | {"header": np.frombuffer(text.encode(), "u1")}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    X = np.load("X.npy")
    for path in sys.argv[1:]:
        ttlearn.load(path).predict(X)
    most = psutil.Process().memory_info().vms + SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    rng = np.random.default_rng(0)
    answered = 0
    for path in sys.argv[1:] * EDITS:
        np.savez("edited.npz", **edited(path, rng))
        with contextlib.suppress(Exception):  # any error will do; a crash will not
            ttlearn.load("edited.npz").predict(X)
            answered += 1
    print(answered / (EDITS * len(sys.argv[1:])))
