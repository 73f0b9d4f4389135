"""How quickly a saved model answers: from Python, from the command line, and in ONNX Runtime."""

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numba
import numpy as np
from PIL import Image

import ttlearn
from benchmarks.pages import Row
from benchmarks.timing import best_times, in_new_process
from ttlearn.datasets.builtin import load_mnist

KINDS = {"ttn": ttlearn.TTNClassifier, "convtn": ttlearn.ConvTNClassifier}
CALLS = 300
ONNX_BATCH = 100  # It is slower on all pictures at once, whose windows leave the cache.


def _each(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=CALLS, repeat=5)) / CALLS


def _calls(folder: Path, pictures: np.ndarray) -> dict[tuple[str, str], float]:
    """Time a loaded model in a process that has used no kernel yet, and then in one that has."""
    import onnxruntime

    model = ttlearn.load(folder / "model.npz")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = numba.get_num_threads()
    session = onnxruntime.InferenceSession(folder / "model.onnx", options)
    floats = pictures.astype(np.float32)

    def by_onnx(batches: list[np.ndarray]) -> object:
        return [session.run(["labels"], {"samples": batch}) for batch in batches]

    one = partial(model.predict, pictures[:1])
    found = {("1 picture", "predict, by the formula"): _each(one)}
    model.predict(pictures)
    found["1 picture", "predict, once kernels are loaded"] = _each(one)
    found["1 picture", "ONNX Runtime"] = _each(partial(by_onnx, [floats[:1]]))
    batches = np.split(floats, len(floats) // ONNX_BATCH)
    calls = {"predict": partial(model.predict, pictures), "ONNX Runtime": partial(by_onnx, batches)}
    work = f"{len(pictures):,} pictures"
    return found | {(work, by): seconds for by, seconds in best_times(calls, 3).items()}


def _command(folder: Path, **environment: str) -> None:
    words = [
        sys.executable,
        "-m",
        "ttlearn",
        "predict",
        "model=.",
        "input=one.png",
        "output=out.csv",
    ]
    subprocess.run(words, cwd=folder, env=os.environ | environment, check=True, capture_output=True)


def measure_answers(_: object) -> Iterator[Row]:
    data = load_mnist("fashion")
    X, pictures = (np.asarray(part.X).reshape(-1, 28, 28) for part in (data.train, data.test))
    for name, kind in KINDS.items():
        with tempfile.TemporaryDirectory() as place:
            folder = Path(place)
            model = kind(epochs=1, random_state=0).fit(X, data.train.labels)
            ttlearn.save(model, folder / "model.npz")
            ttlearn.export(model, folder / "model.onnx")
            Image.fromarray(pictures[0]).save(folder / "one.png")
            found = in_new_process(_calls, folder, pictures)
            commands = {
                "ttlearn predict": partial(_command, folder),
                "the same, with an empty kernel cache": partial(
                    _command, folder, NUMBA_CACHE_DIR=str(folder / "cache")
                ),
            }
            found |= {("1 file", by): seconds for by, seconds in best_times(commands, 5).items()}
        for (work, by), seconds in found.items():
            yield {"work": f"{name}, {work}", "by": by, "milliseconds": 1000 * seconds}
