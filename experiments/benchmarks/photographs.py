"""Users' pictures: pretrained features on a part of CIFAR-10, and the marks on unfamiliar ones."""

import importlib
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import Measurements, best_times, in_new_process, lab_run
from ttlearn.datasets.builtin import load_digits, load_mnist
from ttlearn.datasets.files import load_files
from ttlearn.datasets.picture_sets.folders import pictures_below, subfolders
from ttlearn.images import Pretrained
from ttlearn.images.familiarity import Familiarity
from ttlearn.images.feature_cache import VARIABLE
from ttlearn.images.networks import module_of
from ttlearn.runtime.memory import peak_memory
from ttlearn.runtime.sampling import some_rows

EACH_CLASS = 100
TIMED_PICTURES = 64
ACCURACY = "CIFAR-10, 1,000 pictures to train and 1,000 to test"
FORWARD = "Extracting, from JPEG files"
RUNS = "Finding the pictures and their features, in a new process"
PRETRAINED = "Pretrained, automatic model"
FEW, FIRST, SECOND = "a tenth of the pictures", "first run", "second run"
MARKS = "Unfamiliar"
OWN, INVERTED = "test pictures", "inverted test pictures"
FEW_PICTURES = 100
CONTENDERS = {
    PRETRAINED: "features=pretrained",
    "Pretrained, kernel MANDy": "features=pretrained method=mandy method.ridge=auto",
    "Pretrained, logistic regression": "features=pretrained method=custom "
    "method._target_=sklearn.linear_model.LogisticRegression +method.max_iter=1000",
    "Our own features, automatic model": "method=auto",
}


def _copy_first(source: Path, target: Path, count: int) -> Path:
    for split in ("train", "test"):
        for folder in subfolders(source / split):
            (target / split / folder.name).mkdir(parents=True)
            for file in pictures_below(folder)[:count]:
                shutil.copy(file, target / split / folder.name)
    return target


def _extract(folder: Path, cache: str | None) -> dict[str, float]:
    os.environ[VARIABLE] = cache or ""
    started = time.perf_counter()
    features = Pretrained(cache=cache is not None)
    data = load_files(folder, side=features.network().side)
    found = [features.fit_transform(data.train.X), features.transform(data.test.X)]
    seconds = time.perf_counter() - started
    sizes = {
        "peak_memory_mb": peak_memory() / 1e6,
        "features_mb": sum(X.nbytes for X in found) / 1e6,
    }
    return {"seconds": seconds, **sizes}


def _beside_bare_passes(folder: Path) -> dict[str, float]:
    torch = importlib.import_module("torch")
    features = Pretrained(cache=False)
    network = features.network()
    pictures = load_files(folder, side=network.side).train.X[:TIMED_PICTURES]
    features.fit_transform(pictures[: features.batch_size])
    pixels = np.asarray(pictures).reshape(-1, *pictures.picture_shape) / 255
    batches = torch.from_numpy(pixels).permute(0, 3, 1, 2).contiguous().split(features.batch_size)

    def bare() -> None:
        with torch.inference_mode():
            for batch in batches:
                module_of(network)(pixel_values=batch)

    return best_times({"ttlearn": lambda: features.transform(pictures), "bare passes": bare}, 3)


def measure_pretrained(found: Measurements, cifar: Path) -> None:
    Pretrained().network()  # says what is missing, before any work
    with tempfile.TemporaryDirectory() as name:
        few = _copy_first(cifar, Path(name, "few"), EACH_CLASS // 10)
        whole = _copy_first(cifar, Path(name, "whole"), EACH_CLASS)
        for by, seconds in in_new_process(_beside_bare_passes, few).items():
            found.add(FORWARD, by, TIMED_PICTURES, seconds)
        for by, folder in ((FEW, few), (FIRST, whole), (SECOND, whole)):
            count = len(pictures_below(folder))
            found.add(
                RUNS, by, count, **in_new_process(_extract, folder, None if by == FEW else name)
            )
        for by, overrides in CONTENDERS.items():
            command = f"dataset=files dataset.train={whole} {overrides} figures=false"
            metrics = lab_run(command, Path(name, "run"), **{VARIABLE: name})
            note = "trained on outside data"
            more = {
                "test_accuracy": metrics["test_accuracy"],
                "note": note * ("pretrained" in overrides),
            }
            found.add(ACCURACY, by, metrics["train_size"], metrics["fit_seconds"], **more)


def measure_unfamiliar(found: Measurements, cifar: Path) -> None:
    """Count the marks on each set's test pictures, as they are and with light and dark swapped."""
    sets = {"MNIST": load_mnist("mnist"), "Fashion": load_mnist("fashion"), "Digits": load_digits()}
    sets["CIFAR-10"] = load_files(cifar)
    for name, data in sets.items():
        assert data.train.shape is not None
        for train in (data.train, data.train[some_rows(len(data.train), FEW_PICTURES)]):
            familiarity = Familiarity.learn(train.X, data.train.shape)
            assert familiarity is not None
            for by, X in ((OWN, data.test.X), (INVERTED, data.test.X.max() - data.test.X)):
                found.add(
                    f"{MARKS}, {name}",
                    by,
                    len(train),
                    None,
                    marked=familiarity.unfamiliar(X).mean(),
                )
