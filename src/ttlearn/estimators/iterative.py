"""What the fits by sweeps and by descent share: they can be watched and continued."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ttlearn.estimators.problem import Evidence, Problem, asks_to_stop
from ttlearn.estimators.sanity import LEAST_SAMPLES, evidence_of, on_training_samples
from ttlearn.runtime.checks import DataWarning, check_flag, check_number
from ttlearn.runtime.progress import show_progress
from ttlearn.runtime.sampling import some_rows

MOST_REFIT_SAMPLES = 2000
MOST_REFIT_FEATURES = 40


def check_iteration(model: Any) -> None:
    check_flag("warm_start", model.warm_start)
    check_number("validation_fraction", model.validation_fraction, below=1)


def generator(model: Any, seeded: bool = False) -> np.random.RandomState:
    """Return the model's generator. With ``seeded``, no seed means the seed 0."""
    if model.warm_start:  # fits that continue each other must hold out the same rows
        return check_random_state(copy.deepcopy(model.random_state) or 0)
    return check_random_state((model.random_state or 0) if seeded else model.random_state)


def earlier_rounds(model: Any, problem: Problem, output: int = 0) -> int:
    """Return the sweeps or epochs of the fits that this one continues."""
    return len(model.losses_[output]) if problem.continues else 0


def keep_losses(model: Any, problem: Problem, histories: Sequence[Any]) -> None:
    """Add each history's losses to those of the fits that this one continues."""
    for name in ("losses", "validation_losses"):
        earlier = getattr(model, f"{name}_") if problem.continues else [[]] * len(histories)
        pairs = zip(earlier, histories, strict=True)
        setattr(model, f"{name}_", [[*past, *getattr(history, name)] for past, history in pairs])


def watcher(model: Any, problem: Problem, *context: Any) -> Callable[[int, Any], bool] | None:
    """Return what a solver calls after each round, to show the monitor a model of its own.

    That model takes the solver's result by its method ``_keep(problem, *context, result)``.
    """
    if (monitor := problem.monitor) is None:
        return None

    def watch(step: int, result: Any) -> bool:
        shown = copy.copy(model)
        shown._keep(problem, *context, result)
        return asks_to_stop(monitor(step, shown))

    return watch


def best_evidence(
    model: Any,
    problem: Problem,
    has_start: bool = False,
    most_features: float = MOST_REFIT_FEATURES,
    **brief: Any,
) -> Evidence:
    """Judge a fit that held nothing out.

    A small table can be fitted perfectly and yet wrongly, so it is fitted again with the ``brief``
    settings. That would prove nothing from a start that has seen all the rows.
    """
    rows = problem.rows
    is_small = len(rows) <= MOST_REFIT_SAMPLES and rows.X.shape[1] <= most_features
    has_seen_all = has_start or problem.continues
    if has_seen_all or problem.streamed or not is_small or len(rows) < LEAST_SAMPLES:
        return on_training_samples(model, rows)
    held = np.zeros(len(rows), bool)
    held[some_rows(len(rows), len(rows) // 4)] = True
    probe = copy.copy(model)
    seed = copy.deepcopy(model.random_state) or 0
    vars(probe).update(brief, random_state=seed, checkpoint_dir=None)
    with show_progress(False), warnings.catch_warnings(action="ignore", category=DataWarning):
        probe._solve(replace(problem, rows=rows[~held], monitor=None))
    return evidence_of(probe, rows[held])
