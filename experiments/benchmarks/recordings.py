"""EquationLearner and PySINDy on measured recordings, each read as the command line reads it."""

import importlib.util
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import r2_score

from benchmarks import equation_peer
from benchmarks.equations import OURS, THEIRS
from ttlearn.datasets.trajectories import Recording
from ttlearn.dynamics.measurements.smoothing import smoothed
from ttlearn.lab.config import compose
from ttlearn.lab.dynamics import build_learner, load_recording
from ttlearn.runtime.threads import one_blas_thread

PEER_TERM_PRICE = 1e-3  # no law is exact here, so it should prefer short ones
SECOND_ORDER = "method.order=2"
TCLAB = "dataset.states=[3,4] dataset.controls=[1,2]"
SCHMIDT_LIPSON = "dataset.trajectory=0 dataset.time=1"
SILVERBOX = f"dataset.states=V2 dataset.controls=V1 dataset.step=0.0016384 {SECOND_ORDER}"
EMPS = f"dataset.states=qm dataset.controls=vir {SECOND_ORDER}"
BUCK = f"dataset.time=0 dataset.states=y dataset.controls=input {SECOND_ORDER}"


@dataclass(frozen=True)
class Part:
    """A file, the options that read it, and some of its rows."""

    file: str
    options: str = ""
    rows: tuple[int | None, int | None] = (None, None)

    def overrides(self, folder: Path) -> list[str]:
        start = ["dataset=files", "dataset.task=dynamics", f"dataset.train={folder / self.file}"]
        return [*start, *self.options.split()]

    def read(self, folder: Path) -> Recording:
        data = load_recording(compose(self.overrides(folder)))
        rows = slice(*self.rows)
        return replace(
            data,
            states=[trajectory.iloc[rows] for trajectory in data.states],
            times=[trajectory[rows] for trajectory in data.times],
            controls=data.controls and [trajectory.iloc[rows] for trajectory in data.controls],
        )


# What is fitted, and what is simulated if that is something else.
CASES: dict[str, tuple[Part, Part | None]] = {
    "Lynx and hare": (Part("hudson-bay-lynx-hare.csv"), None),
    "TCLab": (Part("tclab_mimo.txt", TCLAB), Part("tclab_mimo2.txt", TCLAB)),
    "TCLab, the other way": (Part("tclab_mimo2.txt", TCLAB), Part("tclab_mimo.txt", TCLAB)),
    "Silverbox": (
        Part("SNLS80mV.csv", SILVERBOX, (40_650, 105_712)),
        Part("SNLS80mV.csv", SILVERBOX, (105_712, 127_400)),
    ),
    "Pendulum": (Part("real_pend_h_1.txt", SCHMIDT_LIPSON), None),
    "EMPS": (Part("DATA_EMPS.mat", EMPS), Part("DATA_EMPS_PULSES.mat", EMPS)),
    "Cascaded tanks": (
        Part("dataBenchmark.csv", f"dataset.states=yEst dataset.controls=uEst {SECOND_ORDER}"),
        Part("dataBenchmark.csv", "dataset.states=yVal dataset.controls=uVal"),
    ),
    "Buck converter": (Part("buck_id.csv", BUCK), Part("buck_valid.csv", BUCK)),
    "Spring": (Part("real_linear_h_1.txt", SCHMIDT_LIPSON), None),
    "Two springs": (Part("real_double_linear_h_1.txt", SCHMIDT_LIPSON), None),
    "Falling baseball": (Part("Ball_drops_data.xls", "dataset.sheet=Baseball"), None),
}


def _arrays(data: Recording, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the first trajectory's times, states (and smoothed velocities) and controls."""
    times = data.times[0]
    states = data.states[0].to_numpy()
    if order == 2:
        states = np.hstack([states, smoothed(times, states, np.zeros(len(times), int))[1]])
    return times, states, data.controls[0].to_numpy() if data.controls else None


def _scores(true: np.ndarray, simulated: np.ndarray) -> dict[str, float]:
    if not np.isfinite(simulated).all():
        return {"r2": -np.inf}
    error = np.sqrt(np.mean((simulated - true) ** 2))
    return {"r2": r2_score(true, simulated), "rms_error": float(error)}


def measure_recording(name: str, side: str, folder: Path) -> dict[str, Any]:
    fitted, tested = CASES[name]
    model: Any = build_learner(compose(fitted.overrides(folder)))
    order = model.order
    data = fitted.read(folder)
    row = {"recording": name, "by": side, "rows": sum(map(len, data.times))}
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), one_blas_thread():
        if side == OURS:
            model.fit(data.states, data.times, controls=data.controls)
            row |= {"equations": "; ".join(model.equations()), "warnings": " ".join(model.notes_)}
        else:
            times, states, controls = _arrays(data, order)
            model = equation_peer.best_simulation(states, times, controls, PEER_TERM_PRICE)
        row["seconds"] = time.perf_counter() - started
        times, states, controls = _arrays((tested or fitted).read(folder), order)
        count = states.shape[1] // order
        path = model.simulate(states[0], times, controls)
        row |= _scores(states[:, :count], path[:, :count])
        if side == OURS and not tested:
            path = model.simulate(model.starts_[0], times, controls)
            row["fitted_start_r2"] = _scores(states[:, :count], path)["r2"]
    return row


def measure_recordings(folder: Path, peers: Path | None) -> Iterator[dict[str, Any]]:
    sys.path.extend([str(peers)] if peers else [])
    for name in CASES:
        for side in [OURS, THEIRS] if importlib.util.find_spec("pysindy") else [OURS]:
            yield measure_recording(name, side, folder)
            print(f"{name}, {side}: done", flush=True)
