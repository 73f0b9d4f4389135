"""Epoch after epoch: the schedule of the rate, recovery, the best tree, and checkpoints."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.checkpoint_files import read_arrays, write_arrays
from ttlearn.solvers.trees.descent import Descent, Losses, State
from ttlearn.solvers.trees.samples import Samples

log = logging.getLogger(__name__)

RISING_SHARE = 0.15  # of one cycle's steps
FIRST_RATE = 0.04  # of the highest
OPEN_RISING_STEPS = 100  # where the number of steps to come is not known
OPEN_FLAT_STEPS = 300
PROBE_SAMPLES = 500
DIVERGED_ROOT = 1e4  # the typical size of the root's vector
AVERAGED_SHARE = 0.2  # of the steps so far, about, that an open-ended fit takes the mean over
RETREAT = 0.25  # the factor on the rate after a diverged epoch
MOST_RETREATS = 8
CHECKPOINT_PRODUCTS = 10**9  # of parameters and samples, under which epochs share a checkpoint

#: Maps the numbers of steps, from 0, to shares of the highest rate.
Schedule = Callable[[np.ndarray], np.ndarray]


def one_cycle(total: int) -> Schedule:
    """Return a rate that rises along half a cosine, and then falls to 0 along another."""

    def shares(steps: np.ndarray) -> np.ndarray:
        done = (steps + 0.5) / total
        rise = (1 - np.cos(np.pi * done / RISING_SHARE)) / 2
        fall = (1 + np.cos(np.pi * (done - RISING_SHARE) / (1 - RISING_SHARE))) / 2
        return np.where(done < RISING_SHARE, FIRST_RATE + (1 - FIRST_RATE) * rise, fall)

    return shares


def open_ended(earlier: int) -> Schedule:
    """Return a rate that rises, and later falls with the root of the steps since the very first."""

    def shares(steps: np.ndarray) -> np.ndarray:
        taken = earlier + steps + 1
        return np.minimum(taken / OPEN_RISING_STEPS, 1) / np.sqrt(
            np.maximum(taken / OPEN_FLAT_STEPS, 1)
        )

    return shares


def running_mean(mean: np.ndarray, latest: np.ndarray, steps: int, earlier: int) -> np.ndarray:
    """Return the parameters to predict with, where the rate never falls to 0 to settle them."""
    share = min(1.0, steps / (AVERAGED_SHARE * (earlier + steps)))
    return mean + np.float32(share) * (latest - mean)


@dataclass(frozen=True)
class Progress:
    """A fit after some epochs. ``best`` holds the parameters to predict with."""

    state: State
    best: np.ndarray
    root_limit: float
    losses: list[float] = field(default_factory=list)
    validation_losses: list[float] = field(default_factory=list)
    best_validation_loss: float = math.inf
    epochs_since_best: int = 0
    retreats: int = 0

    def after(self, state: State, loss: float, validation_loss: float | None) -> "Progress":
        progress = replace(self, state=state, losses=[*self.losses, loss])
        if validation_loss is None:
            return replace(progress, best=state.parameters)
        progress = replace(progress, validation_losses=[*self.validation_losses, validation_loss])
        if validation_loss > self.best_validation_loss:
            return replace(progress, epochs_since_best=self.epochs_since_best + 1)
        return replace(
            progress,
            best=state.parameters,
            best_validation_loss=validation_loss,
            epochs_since_best=0,
        )


def _write_checkpoint(path: Path, progress: Progress) -> None:
    arrays = vars(progress) | vars(progress.state)
    del arrays["state"]
    write_arrays(path, arrays)


def _read_progress(arrays: Any) -> Progress:
    state = State(arrays["parameters"], arrays["mean"], arrays["square"], int(arrays["steps"]))
    plain = (each.name for each in fields(Progress) if each.name not in ("state", "best"))
    progress = Progress(state, arrays["best"], **{name: arrays[name].tolist() for name in plain})
    log.info("Resuming after %d epochs.", len(progress.losses))
    return progress


@dataclass
class Training:
    """One call of ``fit`` or ``partial_fit``. ``earlier_epochs`` are those of the calls before."""

    descent: Descent
    samples: Samples
    validation: Samples | None
    schedule: Schedule
    earlier_epochs: int = 0

    def checkpoint(self, folder: Path, start: State, fingerprint: Any) -> Path:
        """Return the file of this very problem. ``fingerprint`` stands for the loss."""
        parts = self.samples.digest(), start, self.descent.settings, self.earlier_epochs
        return folder / f"ttn-{joblib.hash((*parts, self.descent.grid, fingerprint))}.npz"

    def run(
        self,
        start: State,
        watcher: Callable[[int, Progress], bool] | None = None,
        file: Path | None = None,
    ) -> Progress:
        """Fit from ``start``, or from the checkpoint ``file``. The watcher may stop the fit."""
        settings = self.descent.settings
        size = len(self.samples)
        probe = self.samples.subset(some_rows(len(self.samples.rows), PROBE_SAMPLES), 1)
        at_start = self.descent.losses(start.parameters, probe)
        progress = (file and read_arrays(file, _read_progress)) or self._begin(start, at_start)
        interval = math.ceil(CHECKPOINT_PRODUCTS / (size * self.descent.packing.size))
        with progress_bar("Tree", settings.epochs * size) as bar:
            bar.update(len(progress.losses) * size)
            try:
                while not self._is_finished(progress):
                    progress = self._epoch(progress, probe, at_start, bar.update)
                    epoch = len(progress.losses)
                    bar.set_postfix_str(f"epoch {epoch}, loss {progress.losses[-1]:.3g}", False)
                    if file and epoch % interval == 0 and not self._is_finished(progress):
                        _write_checkpoint(file, progress)
                    if watcher and watcher(epoch, progress):
                        break
            except BaseException:
                if file and progress.losses:
                    _write_checkpoint(file, progress)
                raise
        if file and file.exists():
            file.unlink(missing_ok=True)
        return progress

    def _begin(self, start: State, at_start: Losses) -> Progress:
        progress = Progress(start, start.parameters, at_start.root_limit)
        loss = self._validation_loss(start) if self.earlier_epochs else None
        # A continued fit must not end up worse than it began.
        return progress if loss is None else replace(progress, best_validation_loss=loss)

    def _validation_loss(self, state: State) -> float | None:
        if self.validation is None:
            return None
        losses = self.descent.losses(state.parameters, self.validation)
        return losses.mean(losses.root_limit)

    def _is_finished(self, progress: Progress) -> bool:
        settings = self.descent.settings
        has_stalled = progress.epochs_since_best == settings.patience
        return has_stalled or len(progress.losses) >= settings.epochs

    def _epoch(
        self,
        progress: Progress,
        probe: Samples,
        at_start: Losses,
        on_progress: Callable[[int], object],
    ) -> Progress:
        """Take one epoch. If it diverges, take it again at a lower rate, which then stays."""
        settings = self.descent.settings
        done = len(progress.losses)
        steps = self.descent.steps_in(self.samples)
        shares = self.schedule(done * steps + np.arange(steps))
        for retreats in range(progress.retreats, MOST_RETREATS + 1):
            rates = settings.rate * RETREAT**retreats * shares
            number = self.earlier_epochs + done
            state, loss = self.descent.epoch(
                progress.state, self.samples, number, rates, progress.root_limit, on_progress
            )
            now = self.descent.losses(state.parameters, probe)
            if np.isfinite(state.parameters).all() and not _has_diverged(now, at_start):
                progress = replace(progress, retreats=retreats, root_limit=now.root_limit)
                return progress.after(state, loss, self._validation_loss(state))
            on_progress(-len(self.samples))
            log.info("Epoch %d diverged, and is taken again at a lower rate.", done + 1)
        raise ValueError(
            f"The fit diverges in epoch {done + 1}, even at a learning rate of "
            f"{settings.rate * RETREAT**MOST_RETREATS:.2g}. Lower learning_rate, or set it to "
            "'auto'. If the loss is your own, check that it has a minimum."
        )


def _has_diverged(now: Losses, at_start: Losses) -> bool:
    """Tell whether the typical samples do far worse than when the fit began."""
    first = at_start.mean(at_start.typical_root)
    is_near = now.mean(now.typical_root) <= first + max(1.0, abs(first))
    return not is_near or now.typical_root > max(DIVERGED_ROOT, at_start.typical_root)
