"""Epoch after epoch: the schedule of the rate, recovery, the best model, and checkpoints."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import some_rows
from ttlearn.solvers.descent.epoch import Descent, Losses, State
from ttlearn.solvers.descent.samples import Samples
from ttlearn.solvers.history import History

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


def triangle(total: int) -> Schedule:
    """Return a rate that rises over the first tenth, and then falls in a straight line to 0."""
    return lambda steps: np.interp((steps + 0.5) / total, [0, 0.1, 1], [0, 1, 0])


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
class Progress(History):
    """A fit after some epochs. ``best`` holds the parameters to predict with."""

    state: State
    best: np.ndarray
    root_limit: float
    retreats: int = 0

    def _model_arrays(self) -> dict[str, Any]:
        plain = {"root_limit": self.root_limit, "retreats": self.retreats}
        return {"best": self.best, **vars(self.state), **plain}

    @classmethod
    def _model_fields(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        state = State(arrays["parameters"], arrays["mean"], arrays["square"], int(arrays["steps"]))
        plain = {name: arrays[name].item() for name in ("root_limit", "retreats")}
        return {"state": state, "best": arrays["best"], **plain}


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
        progress = (file and Progress.resume(file)) or self._begin(start, at_start)
        if progress.losses:
            log.info("Resuming after %d epochs.", len(progress.losses))
        interval = math.ceil(CHECKPOINT_PRODUCTS / (size * self.descent.packing.products))
        with progress_bar(self.descent.packing.name, settings.epochs * size) as bar:
            bar.update(len(progress.losses) * size)
            try:
                while not self._is_finished(progress):
                    progress = self._epoch(progress, probe, at_start, bar.update)
                    epoch = len(progress.losses)
                    bar.set_postfix_str(f"epoch {epoch}, loss {progress.losses[-1]:.3g}", False)
                    if file and epoch % interval == 0 and not self._is_finished(progress):
                        progress.save(file)
                    if watcher and watcher(epoch, progress):
                        break
            except BaseException:
                if file and progress.losses:
                    progress.save(file)
                raise
        if file and file.exists():
            file.unlink(missing_ok=True)
        return progress

    def _begin(self, start: State, at_start: Losses) -> Progress:
        progress = Progress(start, start.parameters, at_start.root_limit)
        loss = self._validation_loss(start) if self.earlier_epochs else None
        return progress if loss is None else progress.starting_at(loss)

    def _validation_loss(self, state: State) -> float | None:
        if self.validation is None:
            return None
        losses = self.descent.losses(state.parameters, self.validation)
        return losses.mean(losses.root_limit)

    def _is_finished(self, progress: Progress) -> bool:
        settings = self.descent.settings
        return progress.has_ended(settings.epochs, settings.patience)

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
                progress = progress.after(loss, self._validation_loss(state))
                best = state.parameters if progress.is_at_best else progress.best
                return replace(
                    progress, state=state, best=best, root_limit=now.root_limit, retreats=retreats
                )
            on_progress(-len(self.samples))
            log.info("Epoch %d diverged, and is taken again at a lower rate.", done + 1)
        raise ValueError(
            f"The fit diverges in epoch {done + 1}, even at a learning rate of "
            f"{settings.rate * RETREAT**MOST_RETREATS:.2g}. Lower learning_rate, or set it to "
            "'auto'. If the loss is your own, check that it has a minimum."
        )


def _has_diverged(now: Losses, at_start: Losses) -> bool:
    """Tell whether the typical samples do far worse than when the fit began."""

    def is_near(weighs: bool) -> bool:
        first = at_start.mean(at_start.typical_root, weighs)
        return now.mean(now.typical_root, weighs) <= first + max(1.0, abs(first))

    # One heavy sample can decide the weighted mean, and many light ones the plain mean.
    return not (is_near(True) or is_near(False)) or now.typical_root > max(
        DIVERGED_ROOT, at_start.typical_root
    )
