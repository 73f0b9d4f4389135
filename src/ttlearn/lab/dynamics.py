"""A run that learns equations from trajectories."""

from functools import partial

import numpy as np
import pandas as pd

from ttlearn.basis import Polynomial
from ttlearn.datasets.flows import law_error
from ttlearn.datasets.trajectories import Recording, read_trajectories, simulate_lorenz
from ttlearn.dynamics import EquationLearner
from ttlearn.lab.components import construct
from ttlearn.lab.config import Config, options
from ttlearn.lab.data import DYNAMICS_KEYS
from ttlearn.lab.evaluation import Metrics
from ttlearn.lab.figures import canvas
from ttlearn.lab.figures.run import measured_and_simulated
from ttlearn.lab.model import method_kind
from ttlearn.lab.records.run_folder import RunFolder
from ttlearn.lab.text import write_csv
from ttlearn.runtime.files import write_text
from ttlearn.runtime.stopwatch import stopwatch

MOST_SIMULATED = 5000  # points
SLOPE_POINTS = 11
UNUSED = "train_size", "shuffle", "validation_size", "folds", "curve", "deskew", "ordering"
UNUSED_OF_FILES = "test", "label", "train_labels", "test_labels", "shape", "groups"


def is_dynamics(config: Config) -> bool:
    dataset = config["dataset"]
    of_data = dataset["name"] == "lorenz" or dataset.get("task") == "dynamics"
    kind = method_kind(config)
    if of_data != (isinstance(kind, type) and issubclass(kind, EquationLearner)):
        raise ValueError(
            "Trajectories (dataset=lorenz, or dataset.task=dynamics) and method=equations go "
            "together. Give both, or neither."
        )
    return of_data


def load_recording(config: Config) -> Recording:
    settings = options(config["dataset"])
    given = [key for key in UNUSED if config.get(key)]
    given += [f"dataset.{key}" for key in UNUSED_OF_FILES if settings.get(key) is not None]
    if given:
        raise ValueError(f"{given[0]} has no meaning for trajectories. Leave it out.")
    if config["dataset"]["name"] not in ("lorenz", "files"):
        raise ValueError(
            "Trajectories come from dataset=files or dataset=lorenz. Save yours as a CSV."
        )
    if config["dataset"]["name"] == "lorenz":
        return simulate_lorenz(**settings, seed=config["seed"])
    keys = "train", "ignore", "encoding", "sheet", "header", "delimiter", "decimal", *DYNAMICS_KEYS
    return read_trajectories(**{key: settings[key] for key in keys if key in settings})


def _simulated(
    model: EquationLearner, data: Recording
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times and states of the longest trajectory's first rows, and their simulation."""
    k = int(np.argmax([len(times) for times in data.times]))
    controls = data.controls[k].to_numpy() if data.controls else np.zeros((len(data.times[k]), 0))
    parts = data.times[k][:, None], data.states[k].to_numpy(), controls
    rows = np.flatnonzero(~np.isnan(np.hstack(parts)).any(axis=1))[:MOST_SIMULATED]
    times = data.times[k][rows]
    states = parts[1][rows]
    start = states[0]
    if model.starts_ is not None and np.isfinite(model.starts_[k]).all():
        start = model.starts_[k]
    elif model.order == 2:
        early = slice(SLOPE_POINTS)
        start = np.polyfit(times[early] - times[0], states[early], 3)[:-3:-1].ravel()
    return times, states, model.simulate(start, times, controls[rows] if data.controls else None)


def build_learner(config: Config) -> EquationLearner:
    settings = {"random_state": config["seed"], **options(config["method"])}
    return construct(method_kind(config), settings, "method")


def learn_equations(config: Config, data: Recording, folder: RunFolder) -> Metrics:
    model = build_learner(config)
    with stopwatch() as times:
        model.fit(data.states, data.times, controls=data.controls)
    folder.write_model(model)
    text = "\n".join(model.equations())
    latex = model.equations(latex=True)
    table = pd.DataFrame(model.coefficients(), columns=["equation", "term", "value", "error"])
    folder.write("equations.txt", partial(write_text, text=text + "\n"))
    folder.write("equations.tex", partial(write_text, text=" \\\\\n".join(latex) + "\n"))
    folder.write("coefficients.csv", partial(write_csv, table=table))
    if config["figures"]:
        figure = measured_and_simulated(*_simulated(model, data), model.variables_, data.time_name)
        folder.write("figures/paths.png", partial(canvas.write, figure))
    metrics: Metrics = {
        "train_size": sum(map(len, data.times)),
        "trajectories": len(data.times),
        "time_column": data.time_name,
        "equations": text,
        "terms": len(table),
        "choice": model.choice_,
        "held_out_score": float(model.held_out_scores_.min()),
        **times.of_fit(),
    }
    if model.spikes_:
        spikes = pd.DataFrame(model.spikes_, columns=["trajectory", "row"]) + 1
        spikes["time"] = [data.times[k][row] for k, row in model.spikes_]
        folder.write("spikes.csv", partial(write_csv, table=spikes))
    if data.true_laws and isinstance(model.basis_, Polynomial) and not model.discrete:
        metrics["coefficient_error"] = law_error(model.terms_, data.true_laws)
    return metrics | ({"warnings": "\n".join(model.notes_)} if model.notes_ else {})
