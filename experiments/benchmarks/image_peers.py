"""Other libraries on all of MNIST at 14x14. Their settings are fixed here, before any run."""

import contextlib
import importlib
import io
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from ttlearn.datasets.builtin import load_mnist
from ttlearn.images import Pool
from ttlearn.lab.paper import PAPER_ALPHA
from ttlearn.runtime.memory import peak_memory

GAMMA = PAPER_ALPHA**2 / 2  # the Gaussian that matches the paper's kernel
EPOCHS = 2
LOOKS_PER_EPOCH = 4
MPS_SECONDS = 60
MPS_BATCH = 100


class Race:
    """The data, and a stopwatch that stands still while a model is scored."""

    def __init__(self) -> None:
        data = load_mnist("mnist")
        assert data.test is not None
        self.X, self.test_X = (
            Pool(2).fit_transform(part.X / 255).astype(np.float32)
            for part in (data.train, data.test)
        )
        self.y = data.train.labels
        self.test_y = data.test.labels
        self.marks: list[dict[str, Any]] = []
        self.started = time.perf_counter()

    def start(self) -> None:
        self.started = time.perf_counter()

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def mark(self, note: str, predict: Callable[[np.ndarray], Any]) -> None:
        seconds = self.seconds()
        found = np.concatenate([predict(part) for part in np.split(self.test_X, 10)])
        accuracy = np.mean(found == self.test_y)
        peak = peak_memory() / 1e6
        self.marks.append(
            {"seconds": seconds, "test_accuracy": accuracy, "peak_memory_mb": peak, "note": note}
        )
        self.started = time.perf_counter() - seconds


def _svc(race: Race) -> None:
    race.start()
    race.mark("C 10", SVC(C=10, gamma=GAMMA, cache_size=4000).fit(race.X, race.y).predict)


def _nystroem(race: Race) -> None:
    for size in (1000, 2000, 4000):
        race.start()
        features = Nystroem(gamma=GAMMA, n_components=size, random_state=0)
        model = make_pipeline(features, RidgeClassifier(1e-3, copy_X=False)).fit(race.X, race.y)
        race.mark(f"{size:,} components", model.predict)


def _eigenpro(race: Race) -> None:
    torch, models, kernels = map(
        importlib.import_module, ("torch", "eigenpro2.models", "eigenpro2.kernels")
    )
    torch.manual_seed(0)
    X = torch.from_numpy(race.X)
    Y = torch.eye(10)[race.y.astype(int)]
    race.start()
    model = models.KernelModel(
        lambda a, b: kernels.gaussian(a, b, bandwidth=1 / PAPER_ALPHA), X, 10, device="cpu"
    )
    step = model.eigenpro_iterate
    seen = 0

    def watched(samples: Any, batch: Any, *rest: Any) -> None:
        nonlocal seen
        step(samples, batch, *rest)
        seen += len(batch)
        if (looks := seen * LOOKS_PER_EPOCH // len(X)) > len(race.marks):
            note = f"{looks / LOOKS_PER_EPOCH:g} epochs"
            race.mark(note, lambda x: model.forward(torch.from_numpy(x)).argmax(1).numpy())

    model.eigenpro_iterate = watched
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit(X, Y, epochs=EPOCHS, mem_gb=4, top_q=160, scale=0.8, run_epoch_eval=False)


def _mps(race: Race) -> None:
    torch, tk = map(importlib.import_module, ("torch", "tensorkrowch"))
    torch.manual_seed(0)

    def embed(rows: np.ndarray) -> Any:
        pixels = torch.from_numpy(rows)
        return torch.stack([torch.ones_like(pixels), pixels, 1 - pixels], dim=2)

    def predict(rows: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            parts = np.split(rows, len(rows) // MPS_BATCH)
            return torch.cat([model(embed(part)) for part in parts]).argmax(1).numpy()

    race.start()
    sizes = {"n_features": race.X.shape[1] + 1, "in_dim": 3, "out_dim": 10, "bond_dim": 10}
    model = tk.models.MPSLayer(**sizes, init_method="randn_eye", std=1e-9)
    model.trace(embed(race.X[:1]))
    optimiser = torch.optim.Adam(model.parameters(), 1e-4)
    rng = np.random.default_rng(0)
    labels = torch.from_numpy(race.y.astype(int))
    seen = 0
    while len(race.marks) < 4:
        for batch in np.split(rng.permutation(len(labels)), len(labels) // MPS_BATCH):
            optimiser.zero_grad()
            loss = torch.nn.functional.cross_entropy(model(embed(race.X[batch])), labels[batch])
            loss.backward()
            optimiser.step()
            seen += MPS_BATCH
            if len(race.marks) < min(4, race.seconds() // (MPS_SECONDS / 4)):
                race.mark(f"{seen / len(labels):.1f} epochs; stopped at {MPS_SECONDS} s", predict)
            if len(race.marks) == 4:
                break


PEERS = {"EigenPro": _eigenpro, "SVC": _svc, "Nystroem": _nystroem, "tensorkrowch": _mps}


def run_peer(name: str, folder: Path | None) -> list[dict[str, Any]]:
    sys.path.extend([str(folder)] if folder else [])
    race = Race()
    try:
        PEERS[name](race)
    except ImportError as error:
        return [{"seconds": None, "note": f"not run: no module {error.name}"}]
    return race.marks
