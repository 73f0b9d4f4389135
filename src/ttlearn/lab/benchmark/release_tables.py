"""An earlier release's automatic models, run in a process of their own to time their answers.

This file is also the script of that process, so it imports nothing that a release may lack.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import ttlearn


def answer(model: Any, X: Any) -> Any:
    return model.predict_proba(X) if np.size(getattr(model, "classes_", ())) else model.predict(X)


def predict_seconds(model: Any, X: Any) -> float:
    """Return the best of three times."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        answer(model, X)
        times.append(time.perf_counter() - started)
    return min(times)


def run_release(release: Path, X: Any, y: Any, regression: bool, new: Any) -> tuple[Any, float]:
    """Return the release's answers for ``new``, and their time.

    Its fit is slow and is not timed, so the model is kept in the release's ``outputs`` folder.
    """
    digest = hashlib.sha256(X.to_csv().encode() + y.tobytes()).hexdigest()[:16]
    model_file = release.resolve() / "outputs" / "tables" / f"{digest}.npz"
    model_file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange.pickle")
        exchange.write_bytes(pickle.dumps((model_file, X, y, regression, new)))
        environment = os.environ | {"PYTHONPATH": str(release.resolve() / "src")}
        subprocess.run([sys.executable, "-P", __file__, exchange], env=environment, check=True)
        return pickle.loads(exchange.read_bytes())


def _main(exchange: Path) -> None:
    model_file, X, y, regression, new = pickle.loads(exchange.read_bytes())
    warnings.simplefilter("ignore")
    if not model_file.exists():
        kind = ttlearn.AutoRegressor if regression else ttlearn.AutoClassifier
        ttlearn.save(kind().fit(X, y), model_file)
    model = ttlearn.load(model_file)
    exchange.write_bytes(pickle.dumps((answer(model, new), predict_seconds(model, new))))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
