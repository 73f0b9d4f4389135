"""The member of a table's model that is a sum of boosted oblivious decision trees."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ttlearn.auto.preprocessor import Member, Task
from ttlearn.runtime.progress import progress_bar
from ttlearn.solvers.steps.boosting import Booster, Samples
from ttlearn.solvers.steps.model import StepProducts

RATES = {True: 0.05, False: 0.08}  # These are the learning rates for classes and for numbers.
# A quarter of a logit is of the size of a probability, which is what the kernels estimate.
LOGIT_SCALE = 0.25


class BoostingBudget(NamedTuple):
    """How long boosting goes on. These were chosen on the tables of results/tables.md."""

    most_rounds: int = 2000
    rounds_at_once: int = 20  # The held-out loss is measured after this many rounds.
    patience: int = 100  # Stop this many rounds, plus a fifth, after the best held-out loss.
    most_trial_rows: int = 200_000  # The number of rounds is chosen on at most this many rows.
    least_gain: float = 0.002  # The trees must save this share of the held-out error to be kept.


BOOSTING = BoostingBudget()


def _samples(X: np.ndarray, task: Task, indices: np.ndarray | slice, held_out: bool) -> Samples:
    rows = task.rows[indices]
    Y = np.round(rows.Y * task.spread + task.centre) if task.is_classification else rows.Y
    return Samples(X[indices], Y, rows.score_weights if held_out and len(rows) else rows.weights)


def _in_units(model: StepProducts, task: Task) -> StepProducts:
    """Scale and shift logits, which the calibration can undo, to mix with the kernels' outputs."""
    if not task.is_classification:
        return model
    offset = LOGIT_SCALE * model.offset + 1 / len(task.centre) - task.centre
    return replace(
        model, mixing=model.mixing * LOGIT_SCALE / task.spread, offset=offset / task.spread
    )


def step_member(
    features: Callable[[], np.ndarray], categorical: Sequence[int], task: Task
) -> tuple[Member, np.ndarray]:
    """Boost on every fold in step, until their held-out loss stops falling.

    Returns the member, and each feature's share of what the splits gained.
    """
    X = features()
    seed = int(task.rng.randint(2**31 - 1))
    rate = RATES[task.is_classification]

    def booster(X: np.ndarray, train: np.ndarray | slice, held: np.ndarray | slice) -> Booster:
        parts = _samples(X, task, train, False), _samples(X, task, held, True)
        return Booster(*parts, categorical, task.is_classification, rate, seed)

    splits = list(task.validation.splits())
    boosters = [booster(X, train[: BOOSTING.most_trial_rows], held) for train, held in splits]
    least_loss = np.inf
    best_rounds = 0
    with progress_bar("Boosting", BOOSTING.most_rounds) as bar:
        for rounds in range(
            BOOSTING.rounds_at_once, BOOSTING.most_rounds + 1, BOOSTING.rounds_at_once
        ):
            for trial in boosters:
                trial.grow(BOOSTING.rounds_at_once)
            bar.update(BOOSTING.rounds_at_once)
            if (loss := sum(trial.held_out_loss() for trial in boosters)) < least_loss:
                least_loss = loss
                best_rounds = rounds
            if rounds > 1.2 * best_rounds + BOOSTING.patience:
                break
    outputs = np.zeros_like(task.rows.Y)
    estimates = np.zeros_like(task.rows.Y)
    gains = np.zeros(X.shape[1])
    for trial, (_, held) in zip(boosters, splits, strict=True):
        model = trial.model(best_rounds)
        outputs[held] = _in_units(model, task).outputs(X[held])
        estimates[held] = outputs[held]
        if task.is_classification:
            logits = (outputs[held] * task.spread + task.centre) / LOGIT_SCALE
            estimates[held] = (special.softmax(logits, axis=1) - task.centre) / task.spread
        gains += model.gains / len(splits)

    trial_rows = max(trial.size for trial in boosters)

    def fit() -> StepProducts:
        final = booster(features(), slice(None), slice(0))
        # More rows bear more rounds before they are overfitted.
        more = min(1.5, len(task.rows) / trial_rows) ** 0.5
        count = min(BOOSTING.most_rounds, round(more * best_rounds))
        with progress_bar("Boosting", count) as bar:
            for done in range(0, count, BOOSTING.rounds_at_once):
                final.grow(min(BOOSTING.rounds_at_once, count - done))
                bar.update(len(final.trees) - done)
        return _in_units(final.model(count), task)

    held = task.validation.held
    return Member(
        outputs[held], fit, task.rows[held].error(estimates[held]), BOOSTING.least_gain
    ), gains
