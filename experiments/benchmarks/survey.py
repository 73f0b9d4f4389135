"""Every estimator beside what a user would pick instead, on data that none was tuned on.

The pictures are moved copies of a set that the user names, at 14x14, and the table is synthetic.
Both sides have their defaults. The point is to find slow paths, so each fit runs once.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.mixture import GaussianMixture
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

import ttlearn
from benchmarks.timing import best_times
from ttlearn.images import Pool, augmented

SIZES = 500, 5000, 60_000
MOST_SECONDS = 40  # A longer fit is stopped, and its time is a lower bound.
MOST_PREDICTED = 5000
PEERS: dict[str, Any] = {
    "SVC": SVC,
    "MLPClassifier": partial(MLPClassifier, early_stopping=True),
    "GaussianMixture": partial(GaussianMixture, 16, covariance_type="diag"),
    "HistGradientBoosting": HistGradientBoostingRegressor,
}
RIVALS = {
    "MANDyClassifier": "SVC",
    "AutoClassifier": "SVC",
    **{f"{name}Classifier": "MLPClassifier" for name in ("ARR", "DMRG", "TTN", "ConvTN")},
    "TreeDensity": "GaussianMixture",
    **{f"{name}Regressor": "HistGradientBoosting" for name in ("MANDy", "ARR", "TTN", "Auto")},
}
PEER_SCRIPTS = {
    "run": "from sklearn.ensemble import HistGradientBoostingRegressor as H; X = "
    "pd.read_csv('t.csv'); y = X.pop('y'); joblib.dump(H().fit(X, y), 'peer')",
    "predict": "pd.Series(joblib.load('peer').predict(pd.read_csv('new.csv'))).to_csv('out.csv')",
}
Row = dict[str, Any]


def _table(size: int) -> tuple[np.ndarray, np.ndarray]:
    return make_friedman1(size, 20, noise=2, random_state=43)


def _pictures(file: Path) -> tuple[np.ndarray, np.ndarray]:
    arrays = np.load(file)
    X, y = arrays["X_train"], arrays["y_train"]
    copies = -(-(SIZES[-1] + MOST_PREDICTED) // len(X))
    moved = augmented(X.reshape(len(X), -1) / 255, copies, shift=2, rotation=15)
    order = np.random.default_rng(0).permutation(len(moved))
    return Pool(2).fit_transform(moved[:])[order], np.tile(y, copies)[order]


def _time_each_size(name: str, X: np.ndarray, y: np.ndarray, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    make = PEERS.get(name) or getattr(ttlearn, name)
    for size in (300, *SIZES):  # the first fit loads the kernels
        started = time.perf_counter()
        model = make().fit(X[:size], y[:size])
        seconds = time.perf_counter() - started
        pipe.send(seconds)
        count = min(size, MOST_PREDICTED)
        answer = partial(getattr(model, "score_samples", model.predict), X[-count:])
        pipe.send(min(timeit.repeat(answer, number=1, repeat=2)))


def _times(name: str, X: np.ndarray, y: np.ndarray) -> dict[tuple[str, int], float]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_time_each_size, args=(name, X, y, theirs))
    process.start()
    theirs.close()
    found: dict[tuple[str, int], float] = {}
    for case in ((call, size) for size in (300, *SIZES) for call in ("fit", "predict")):
        if not ours.poll(MOST_SECONDS if case[1] in SIZES else None):
            found[case] = MOST_SECONDS
            break
        found[case] = ours.recv()
    process.kill()
    print(name, {case: round(seconds, 3) for case, seconds in found.items()}, flush=True)
    return found


def from_python(file: Path, names: list[str]) -> Iterator[Row]:
    pictures, table = _pictures(file), _table(SIZES[-1] + MOST_PREDICTED)
    times = {}
    for name in names:
        peer = RIVALS[name]
        for each in (name, peer):
            if each not in times:
                times[each] = _times(each, *(table if "Regressor" in name else pictures))
        for (call, size), seconds in times[name].items():
            if size in SIZES and (call, size) in times[peer]:
                case = {"work": f"{name}.{call}", "samples": size, "seconds": seconds}
                yield case | {"peer": peer, "peer_seconds": times[peer][call, size]}


def _served(folder: Path, X: pd.DataFrame) -> dict[str, float]:
    """Time the handler of MLflow's server on one JSON request, for our model and for the peer."""
    import joblib
    import mlflow
    from mlflow.pyfunc import load_model, scoring_server

    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    run_id = json.loads((folder / "mine/metrics.json").read_text())["run_id"]
    place = str(folder / f"served_{len(X)}")
    mlflow.sklearn.save_model(
        joblib.load(folder / "peer"), place, pip_requirements=[], serialization_format="cloudpickle"
    )
    request = json.dumps({"dataframe_split": X.to_dict("split", index=False)})
    models = {"ours": load_model(f"runs:/{run_id}/model"), "peer": load_model(place)}
    handle = partial(scoring_server.invocations, request, "application/json")
    return best_times({by: partial(handle, model, None) for by, model in models.items()}, 3)


def from_outside() -> Iterator[Row]:
    """Time the automatic model of a table as commands and served, beside a script."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        ours = {
            "run": "run dataset=files dataset.train=t.csv dataset.task=regression "
            "hydra.run.dir=mine",
            "predict": "predict model=mine input=new.csv",
        }
        for size in SIZES:
            features, y = _table(size)
            X = pd.DataFrame(features).add_prefix("x")
            X.assign(y=y).to_csv(folder / "t.csv", index=False)
            X.to_csv(folder / "new.csv", index=False)
            found = {}
            for command, words in ours.items():
                script = f"import joblib, pandas as pd; {PEER_SCRIPTS[command]}"
                calls: dict[str, Any] = {
                    "ours": partial(run, [sys.executable, "-m", "ttlearn", *words.split()]),
                    "peer": partial(run, [sys.executable, "-c", script]),
                }
                found[f"ttlearn {command}"] = best_times(calls, 1)
            found["The server"] = _served(folder, X)
            for work, times in found.items():
                case = {"work": work, "samples": size, "seconds": times["ours"]}
                yield case | {"peer": "HistGradientBoosting", "peer_seconds": times["peer"]}


def measure_survey(file: Path) -> pd.DataFrame:
    table = pd.DataFrame([*from_python(file, list(RIVALS)), *from_outside()])
    return table.assign(ratio=table.seconds / table.peer_seconds).sort_values("ratio")[::-1]
