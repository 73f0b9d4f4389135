"""ARR for one output under any loss: plain stacks, Newton steps, and QR at each bond.

Under a margin loss, samples far beyond the margin add nothing. So each half-sweep works on those
near it, and on a reweighted draw of the others.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ttlearn.kernels.arrays import Workspace
from ttlearn.losses import Loss
from ttlearn.solvers.loss_probes import best_outputs, call, fingerprint
from ttlearn.solvers.sweeps.loop import compute_right_stacks, half_sweep, qr_carrying_r
from ttlearn.solvers.sweeps.newton_step import FUSED_TERMS, LossTerms, NewtonSolver, WorkingSet
from ttlearn.solvers.sweeps.rounds import Fit, Validation
from ttlearn.solvers.sweeps.stacks import PlainChain, plain_outputs
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import pad_samples, padded_length
from ttlearn.tensor.train import is_right_orthonormal

FIRST_SAMPLES = 10_000  # of the first half-sweep, which has no margins to go by
# These two are in units of the margin at which the loss becomes flat.
NEAR_MARGIN = 1.3  # every sample below this is in the working set
FALL_OFF = 0.3  # over this, a further sample's chance falls by a factor of e
LEAST_CHANCE = 0.05
LEAST_DISTANCE = 0.05  # from a goal, as a share of the usual one; see LossTerms


@dataclass(frozen=True)
class NewtonSettings:
    """The settings of one output's sweeps.

    ``weights`` has one for each sample. ``margin`` is where a classifier's loss becomes flat, if it
    does. ``intercept`` is added to the train's outputs. The sweeps end when one lowers the
    objective by less than ``least_gain``, or when a validation loss stalls for ``patience``.
    """

    loss: Loss
    ridge: float
    weights: np.ndarray
    sweeps: int
    seed: int = 0
    margin: float | None = None
    intercept: float = 0.0
    least_gain: float = -math.inf
    patience: int | None = None

    def sweeper(
        self, vectors: Sequence[np.ndarray], target: np.ndarray, fit: Fit
    ) -> "NewtonSweeper":
        return NewtonSweeper(vectors, target, fit, self)

    def bytes_needed(self, samples: int, sizes: Sequence[int], rank: int, itemsize: int) -> int:
        return newton_bytes(samples, sizes, rank, itemsize)

    def fingerprint(self, target: np.ndarray) -> Any:
        return replace(self, loss=Loss()), fingerprint(self.loss, target)


def newton_bytes(samples: int, sizes: Sequence[int], rank: int, itemsize: int) -> int:
    """Return one output's working memory, if every sample is in the working set."""
    rows = (len(sizes) + 4) * rank + 2 * sum(sizes)
    return rows * padded_length(samples) * itemsize + 64 * (rank * max(sizes) * rank) ** 2


def _first_chances(signs: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Give the class a third of the first working set, however rare it is."""
    positives = int(np.count_nonzero(is_counted & (signs > 0)))
    negatives = int(np.count_nonzero(is_counted)) - positives
    taken = min(positives, max(FIRST_SAMPLES // 3, FIRST_SAMPLES - negatives))
    of_negatives = (FIRST_SAMPLES - taken) / max(negatives, 1)
    return np.minimum(1, np.where(signs > 0, taken / max(positives, 1), of_negatives))


def _chances(margins: np.ndarray) -> np.ndarray:
    """Return each sample's chance to be in the working set. A small problem keeps them all."""
    chances = np.exp(np.minimum(0, (NEAR_MARGIN - margins) / FALL_OFF))
    return np.maximum(chances, min(1, max(LEAST_CHANCE, 0.3 * FIRST_SAMPLES / len(margins))))


class NewtonSweeper:
    """The sweeps of one output. Their state is the train and the number of sweeps so far."""

    def __init__(
        self, vectors: Sequence[np.ndarray], target: np.ndarray, fit: Fit, settings: NewtonSettings
    ) -> None:
        train = fit.current_train
        if not is_right_orthonormal(train.cores):
            train = train.right_orthonormalize()
        self.cores = train.cores
        self.vectors = list(vectors)
        self.workspace = Workspace()
        self.target = target
        self.settings = settings
        self.least_gain = settings.least_gain
        self.sweep_count = fit.sweep_count
        if settings.margin is None:
            self.goals = best_outputs(settings.loss, target)
        else:
            self.goals = settings.margin * target
        self.outputs = np.full(len(target), settings.intercept)
        if fit.outputs is not None:
            self.outputs = fit.outputs
        elif self.cores[0].any():
            self._evaluate()

    def _evaluate(self) -> None:
        outputs = plain_outputs(self.cores, self.vectors)[: len(self.target)]
        self.outputs = outputs + self.settings.intercept

    def _working_set(self, rng: np.random.Generator) -> WorkingSet:
        """Draw each sample with its chance, and weigh it by the inverse, to keep sums unbiased."""
        weights = self.settings.weights
        if self.settings.margin is None:
            chances = np.ones(len(weights))
        elif self.cores[0].any():
            chances = _chances(self.target * self.outputs / self.settings.margin)
        else:
            chances = _first_chances(self.target, weights > 0)
        chosen = np.flatnonzero((rng.random(len(weights)) < chances) & (weights > 0))
        if not len(chosen):  # only a few samples have weight, and the draw missed them all
            chosen = np.flatnonzero(weights)
            chances = np.ones(len(weights))
        dtype = self.vectors[0].dtype
        padded = np.resize(chosen, padded_length(len(chosen)))  # the repeats get no weight
        return WorkingSet(
            [mode.take(padded, axis=1) for mode in self.vectors],
            self.target[padded].astype(dtype),
            pad_samples((weights[chosen] / chances[chosen])[None], dtype)[0],
            self.goals[padded].astype(dtype),
        )

    def _terms(self, samples: WorkingSet) -> LossTerms:
        loss = self.settings.loss
        usual_distance = self.settings.margin or float(np.median(np.abs(self.outputs - self.goals)))
        kind = FUSED_TERMS.get(type(loss), LossTerms)
        return kind(loss, samples, LEAST_DISTANCE * (usual_distance or 1.0))

    def _half_sweep(self, rng: np.random.Generator, on_step: Callable[[], None]) -> None:
        settings = self.settings
        samples = self._working_set(rng)
        chain = PlainChain(self.cores, samples.vectors, workspace=self.workspace)
        compute_right_stacks(chain)
        solver = NewtonSolver(chain, self._terms(samples), settings.intercept, settings.ridge, rng)
        half_sweep(chain, solver, qr_carrying_r, on_step)
        chain.mirror()
        self.cores = chain.cores
        self.vectors.reverse()

    def sweep(self, on_step: Callable[[], None]) -> None:
        rng = np.random.default_rng([self.settings.seed, self.sweep_count])
        self.sweep_count += 1
        for _ in ("forth", "back"):
            try:
                self._half_sweep(rng, on_step)
            except np.linalg.LinAlgError as error:
                raise self._divergence() from error
            self._evaluate()
            if not np.isfinite(self.outputs).all():
                raise self._divergence()

    def _divergence(self) -> ValueError:
        return ValueError(
            f"The sweeps under {self.settings.loss!r} left the range of floating-point numbers. "
            "Either the loss has no least value, or the products of the local vectors overflow. "
            "Scale the features to about [-1, 1], or leave the basis at its default."
        )

    def train(self) -> TensorTrain:
        return TensorTrain(self.cores)

    def _mean_loss(self, f: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> float:
        values = call(self.settings.loss.value, f, y)
        if weights is None:
            return float(values.mean())
        return float(weights @ np.where(weights > 0, values, 0) / (weights.sum() or 1.0))

    def loss(self) -> float:
        return self._mean_loss(self.outputs, self.target, self.settings.weights)

    def objective(self) -> float:
        penalty = self.settings.ridge * np.sum(self.cores[0] ** 2)
        return float(self.loss() * self.settings.weights.sum() + penalty)

    def validation_loss(self, train: TensorTrain, validation: Validation) -> float:
        outputs = train.evaluate(validation.vectors) + self.settings.intercept
        return self._mean_loss(outputs, validation.target, validation.weights)
