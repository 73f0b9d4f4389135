"""Gradient descent on a tree or a convolutional network, one epoch at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ttlearn.kernels.arrays import LINE, aligned_zeros
from ttlearn.kernels.descent import loss as compiled_loss
from ttlearn.kernels.descent.adamw import Optimiser
from ttlearn.kernels.descent.loss import GIVEN_GRADIENT, LOSS_SUM, WEIGHT_SUM
from ttlearn.kernels.descent.noise import MASK_STARTS, Noise
from ttlearn.solvers.descent.conv_packing import ConvPacking
from ttlearn.solvers.descent.objective import Entrywise, Objective
from ttlearn.solvers.descent.packing import Packing
from ttlearn.solvers.descent.samples import Samples, Slice

SLICE_PRODUCTS = 2e9  # between two looks at progress and Ctrl-C
WILD_ROOT_RATIO = 20
LEAST_ROOT_LIMIT = 30.0


@dataclass(frozen=True)
class Settings:
    epochs: int
    batch: int
    rate: float  # the highest
    decay: float
    dropout: float
    shift: int = 0
    flip: bool = False
    patience: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class State:
    """The parameters, AdamW's running means of the gradient and its square, and its steps."""

    parameters: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    steps: int = 0

    @classmethod
    def at_rest(cls, parameters: np.ndarray) -> "State":
        return cls(parameters, np.zeros_like(parameters), np.zeros_like(parameters))

    def copy(self) -> "State":
        arrays = aligned_zeros((3, len(self.parameters)), np.float32)
        arrays[:] = self.parameters, self.mean, self.square
        return State(arrays[0], arrays[1], arrays[2], self.steps)


@dataclass(frozen=True)
class Losses:
    """The loss and the weight of some samples, and the size of the root's vector for each.

    A tree is a polynomial of very high degree, so a wild sample shows by a huge root.
    """

    values: np.ndarray
    weights: np.ndarray
    root_sizes: np.ndarray

    @property
    def typical_root(self) -> float:
        return float(np.quantile(self.root_sizes, 0.75, method="higher"))

    @property
    def root_limit(self) -> float:
        """The size beyond which a sample is wild."""
        return max(LEAST_ROOT_LIMIT, WILD_ROOT_RATIO * self.typical_root)

    def mean(self, largest_root: float, weighs: bool = True) -> float:
        """Return the mean loss of the samples whose root is no larger."""
        counts = self.root_sizes <= largest_root
        if not counts.any():
            return math.inf
        return float(
            np.average(self.values[counts], weights=self.weights[counts] if weighs else None)
        )


def _dropout_masks(dropout: float, mask_size: int, rng: np.random.Generator) -> np.ndarray:
    if not dropout:
        return np.zeros(0, np.float32)
    size = MASK_STARTS + mask_size
    is_kept = rng.permutation(size) >= min(round(dropout * size), size - 1)
    return (is_kept / is_kept.mean()).astype(np.float32)


class Descent:
    """The epochs of one fit. ``grid`` is that of the leaves, along which samples are moved."""

    def __init__(
        self,
        packing: Packing | ConvPacking,
        objective: Objective,
        settings: Settings,
        grid: tuple[int, ...],
    ) -> None:
        self.packing = packing
        self.objective = objective
        self.settings = settings
        self.grid = np.array([*(1, 1, *grid)[-3:], packing.entries], np.int64)
        self.works = packing.works(settings.batch)
        self.gradients = aligned_zeros((len(self.works), packing.size), np.float32)
        self.bends = objective.bends(packing.outputs)
        self.root_limit = LEAST_ROOT_LIMIT

    def steps_in(self, samples: Samples) -> int:
        return -(-len(samples) // self.settings.batch)

    def epoch(
        self,
        state: State,
        samples: Samples,
        number: int,
        rates: np.ndarray,
        root_limit: float,
        on_progress: Callable[[int], object],
    ) -> tuple[State, float]:
        """Return a new state after a step at each rate, and the mean loss on the way.

        ``number`` and the seed fix the order, the moves and the dropout. Samples with a root beyond
        ``root_limit`` are damped.
        """
        settings = self.settings
        self.root_limit = root_limit
        rng = np.random.default_rng([settings.seed, number])
        order = rng.permutation(len(samples))
        masks = _dropout_masks(settings.dropout, self.packing.mask_size, rng)
        key = int(rng.integers(2**62))
        noise = Noise(key, 0, self.grid, settings.shift, settings.flip, masks)
        most = min(SLICE_PRODUCTS / self.packing.products, samples.slice_size)
        steps = max(1, int(most) // settings.batch)
        state = state.copy()
        sums = np.zeros(2)
        for step in range(0, len(rates), steps):
            first = step * settings.batch
            part = samples.take(order[first : first + steps * settings.batch])
            part_rates = rates[step : step + steps]
            sums += self._descend(state, part, part_rates, noise._replace(first_place=first))
            state = replace(state, steps=state.steps + len(part_rates))
            on_progress(len(part.rows))
        return state, float(sums[0] / sums[1]) if sums[1] else math.inf

    def _descend(self, state: State, part: Slice, rates: np.ndarray, noise: Noise) -> np.ndarray:
        """Step through a slice. Return its sums of weighted losses and of weights."""
        targets = self.objective.targets(part.Y)
        if self.objective.kind != GIVEN_GRADIENT:
            return self._call_kernel(state, part, targets, rates, noise)
        assert isinstance(self.objective, Entrywise)
        # A user's loss is Python, so each batch comes back here between the two passes.
        sums = np.zeros(2)
        for step in range(len(rates)):
            span = slice(step * self.settings.batch, (step + 1) * self.settings.batch)
            batch = Slice(part.table, part.rows[span], part.Y[span], part.weights[span])
            drawn = noise._replace(first_place=noise.first_place + span.start)
            outputs, root_sizes = self.packing.evaluate(
                state.parameters, batch.table, batch.rows, self.works, drawn
            )
            slopes = self.objective.gradient(outputs, targets[span])
            stepped = replace(state, steps=state.steps + step)
            self._call_kernel(stepped, batch, slopes, rates[step : step + 1], drawn)
            is_usual = root_sizes <= self.root_limit
            losses = self.objective.value(outputs[is_usual], targets[span][is_usual])
            sums += batch.weights[is_usual] @ losses, batch.weights[is_usual].sum()
        return sums

    def _call_kernel(
        self,
        state: State,
        part: Slice,
        targets: np.ndarray,
        rates: np.ndarray,
        noise: Noise,
    ) -> np.ndarray:
        arrays = state.parameters, state.mean, state.square
        optimiser = Optimiser(*arrays, state.steps, rates, self.settings.decay, self.settings.batch)
        objective = compiled_loss.Objective(
            self.objective.kind,
            np.ascontiguousarray(targets, np.float32),
            part.weights.astype(np.float32),
            self.bends,
            self.root_limit,
        )
        sums = aligned_zeros((len(self.works), LINE), np.float64)
        self.packing.descend(
            optimiser,
            part.table,
            part.rows,
            noise,
            objective,
            self.works,
            self.gradients,
            sums,
        )
        return sums.sum(axis=0)[[LOSS_SUM, WEIGHT_SUM]]

    def losses(self, parameters: np.ndarray, samples: Samples) -> Losses:
        parts = []
        for top in range(0, len(samples), samples.slice_size):
            part = samples.take(np.arange(top, min(top + samples.slice_size, len(samples))))
            outputs, sizes = self.packing.evaluate(parameters, part.table, part.rows, self.works)
            values = self.objective.value(outputs, self.objective.targets(part.Y))
            parts.append([values, part.weights, sizes])
        return Losses(*np.hstack(parts))
