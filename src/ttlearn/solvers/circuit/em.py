"""Minibatch expectation maximisation, epoch after epoch."""

import copy
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from ttlearn.kernels import circuit as kernels
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.circuit.model import Circuit, by_feature
from ttlearn.solvers.circuit.passes import Passes, joint_logs
from ttlearn.solvers.circuit.recipe import RECIPE, leaf_priors
from ttlearn.solvers.history import History

log = logging.getLogger(__name__)

CHECKPOINT_PRODUCTS = 10**10  # of numbers and samples; a quicker fit is saved only when stopped


def _arrays(circuit: Circuit) -> list[np.ndarray]:
    return [*circuit.weights, circuit.leaves]


def with_arrays(circuit: Circuit, arrays: list[np.ndarray]) -> Circuit:
    return replace(circuit, weights=arrays[:-1], leaves=arrays[-1])


@dataclass(frozen=True)
class Progress(History):
    """A fit after some epochs: the weights and then the leaves, their counts, and the best ones."""

    latest: list[np.ndarray]
    counts: list[np.ndarray]
    best: list[np.ndarray]

    def _model_arrays(self) -> dict[str, Any]:
        groups = {"latest": self.latest, "counts": self.counts, "best": self.best}
        return {f"{key}_{k}": each for key in groups for k, each in enumerate(groups[key])}

    @classmethod
    def _model_fields(cls, arrays: Mapping[str, Any]) -> dict[str, Any]:
        places = range(sum(name.startswith("latest_") for name in arrays))
        return {key: [arrays[f"{key}_{k}"] for k in places] for key in ("latest", "counts", "best")}


@dataclass(frozen=True)
class Rows:
    """Samples as their bins and classes, with the log-likelihood of each inside its bins."""

    codes: np.ndarray
    classes: np.ndarray
    inside: np.ndarray

    def loss(self, circuit: Circuit) -> float:
        """Return the mean of -log p(x), in nats."""
        logs = special.logsumexp(joint_logs(circuit, self.codes), axis=1)
        return -float(np.mean(logs + self.inside))


@dataclass(frozen=True)
class Training:
    start: Circuit
    rows: Rows
    held_out: Rows | None
    epochs: int
    patience: int | None
    seed: int

    @property
    def batch(self) -> int:
        return min(len(self.rows.codes), RECIPE.batch)

    def run(self, file: Path | None, watcher: Callable[[Progress], bool]) -> Progress:
        """Fit from the start, or from the checkpoint ``file``. The watcher may stop the fit."""
        arrays = _arrays(self.start)
        # The start counts as evidence, or a state that the first batches miss would lose it.
        counts = [each / each.shape[1] for each in self.start.weights]
        counts.append(self.start.leaves / self.start.ranks[0])
        progress = (file and Progress.resume(file)) or Progress(arrays, counts, arrays)
        if progress.losses:
            log.info("Resuming after %d epochs.", len(progress.losses))
        with progress_bar("Density", self.epochs) as bar:
            bar.update(len(progress.losses))
            try:
                while not progress.has_ended(self.epochs, self.patience):
                    progress = self._epoch(progress)
                    bar.update()
                    if file and self.start.size * len(self.rows.codes) > CHECKPOINT_PRODUCTS:
                        progress.save(file)
                    if watcher(progress):
                        break
            except BaseException:
                if file and progress.losses:
                    progress.save(file)
                raise
        if file:
            file.unlink(missing_ok=True)
        return progress

    def _rates(self, epoch: int, steps: int) -> np.ndarray:
        """Return rates that fall, until the running counts reach back over about an epoch."""
        done = (epoch * steps + np.arange(steps)) / (self.epochs * steps)
        last = min(RECIPE.last_rate / steps, 1.0)
        first = max(RECIPE.first_rate, last)
        return last + (first - last) * (1 - done) ** RECIPE.fall

    def _epoch(self, progress: Progress) -> Progress:
        latest, counts = copy.deepcopy((progress.latest, progress.counts))
        circuit, rows = with_arrays(self.start, latest), self.rows
        layout, size = circuit.layout, len(rows.codes)
        priors = leaf_priors(layout, circuit.quantisers)
        smooth = [each.is_smooth for each in circuit.quantisers]
        blurs = [
            RECIPE.blur * np.append(marks[1:] & marks[:-1], 0) * (len(each.bins) - 2 > len(marks))
            for marks, each in zip(smooth, circuit.quantisers, strict=True)
        ]
        smoothing = priors, by_feature(layout, blurs).astype(np.float32)
        epoch, steps = len(progress.losses), math.ceil(size / self.batch)
        order = np.random.default_rng([self.seed, epoch]).permutation(size)
        passes = Passes(circuit, self.batch)
        total = 0.0
        with one_blas_thread():
            batches = np.resize(order, (steps, self.batch))
            for chosen, rate in zip(batches, self._rates(epoch, steps).tolist(), strict=True):
                codes = rows.codes[chosen]
                total += np.mean(special.logsumexp(passes.up(codes), axis=0) + rows.inside[chosen])
                classes = rows.classes[chosen] == np.arange(len(circuit.prior))[:, None]
                posteriors = passes.down(classes, counts, rate, RECIPE.edge_count / size)
                leaves = layout.members, circuit.leaves, counts[-1], *smoothing
                kernels.leaves_down(codes, posteriors, *leaves, rate, RECIPE.leaf_count / size)
        held_out = self.held_out.loss(circuit) if self.held_out else None
        progress = progress.after(-float(total) / steps, held_out)
        best = latest if progress.is_at_best else progress.best
        return replace(progress, latest=latest, counts=counts, best=best)
