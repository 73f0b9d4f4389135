"""ARR for one class under the squared hinge loss.

It minimises the sum of weight max(0, 1 - sign f)^2, plus ridge times the train's squared norm. With
the other cores orthonormal, that norm is the norm of the core being solved. Samples beyond the
margin add nothing, so each half-sweep works on those near it, and a reweighted draw of the others.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.kernels import contractions, hinge, spectral
from ttlearn.kernels.arrays import aligned_empty, aligned_zeros
from ttlearn.solvers.sweeps.arr import BestSweep, Fit, Validation
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import pad_samples, padded_length

HESSIAN_SAMPLES = 8  # for each entry of a core
LEAST_HESSIAN_SAMPLES = 1000
FIRST_SAMPLES = 10_000  # of the first half-sweep, which has no margins to go by
NEAR_MARGIN = 1.3  # every sample below this is in the working set
FALL_OFF = 0.3  # of the margin, over which a further sample's chance falls by a factor of e
LEAST_CHANCE = 0.05
# Another sweep follows if the last lowered the objective by this share of the best constant's loss.
# On validation splits, MNIST gained nothing after two sweeps, and Fashion-MNIST little after three.
REAL_GAIN = 0.025
SMALL_GAIN = 0.0005  # the same with few samples, where a sweep is cheap


@dataclass(frozen=True)
class HingeSettings:
    """The settings of the sweeps.

    With ``stops_early``, they end once the objective stalls. They also end when a held-out loss has
    not fallen for ``patience`` sweeps.
    """

    sweeps: int
    ridge: float
    seed: int
    patience: int | None = None
    stops_early: bool = False

    def bytes_needed(self, samples: int, sizes: Sequence[int], rank: int, itemsize: int) -> int:
        """Return one class's working memory, if every sample is near the margin."""
        rows = (len(sizes) + 4) * rank + 2 * sum(sizes)
        return rows * padded_length(samples) * itemsize + 64 * (rank * max(sizes) * rank) ** 2


@dataclass(frozen=True)
class WorkingSet:
    """Some samples' local vectors, signs and weights, padded for the kernels."""

    vectors: list[np.ndarray]
    signs: np.ndarray
    weights: np.ndarray


class CoreSolver:
    """A solver that takes a Newton step on one core after another, and tracks the outputs."""

    def __init__(
        self, samples: WorkingSet, ridge: float, most_rank: int, rng: np.random.Generator
    ) -> None:
        self.samples = samples
        self.ridge = ridge
        self.rng = rng
        self.dtype = samples.signs.dtype
        padded = len(samples.signs)
        self.outputs = np.zeros(padded, self.dtype)
        self.work = aligned_empty((most_rank, padded), self.dtype)
        self.pulls = aligned_empty((1, padded), self.dtype)
        self.scaled = aligned_zeros((max(map(len, samples.vectors)), padded), self.dtype)

    def evaluate(
        self, left: np.ndarray, mode: int, core: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        vectors = self.samples.vectors[mode]
        return hinge.core_outputs(left, vectors, core.astype(self.dtype), right, self.work)

    def step(self, left: np.ndarray, mode: int, core: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the core after a Newton step. The gradient is exact, and the Hessian sampled."""
        signs = self.samples.signs
        weights = self.samples.weights
        vectors = self.samples.vectors[mode]
        scaled = self.scaled[: len(vectors)]
        most = max(LEAST_HESSIAN_SAMPLES, HESSIAN_SAMPLES * core.size)
        inside, drawn = hinge.draw_violators(
            self.outputs, signs, weights, vectors, most, self.rng.random(), self.pulls, scaled
        )
        entries = core.ravel()
        descent = contractions.project(left, vectors, right, self.pulls, inside)
        descent -= self.ridge * entries
        normal = contractions.normal_matrix(left, scaled, right, drawn, drawn)
        direction = spectral.newton_direction(normal, descent, self.ridge)
        change = self.evaluate(left, mode, direction.reshape(core.shape), right)
        penalty = self.ridge * (entries @ direction), self.ridge * (direction @ direction)
        length = hinge.line_search(self.outputs, change, signs, weights, *penalty)
        return core + length * direction.reshape(core.shape)


def _mirrored(core: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(core.T)


def half_sweep(
    cores: list[np.ndarray],
    samples: WorkingSet,
    ridge: float,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> None:
    """Update the cores from first to last. All but the first must be right-orthonormal."""
    dtype = samples.signs.dtype
    most_rank = max(len(core) for core in cores)
    space = aligned_empty((len(cores) + 2, most_rank, len(samples.signs)), dtype)
    # Bond b holds the right stack until the sweep passes it, and then the left stack.
    stacks = [space[bond, : len(core)] for bond, core in enumerate(cores)] + [space[-1, :1]]
    stacks[0].fill(1)
    stacks[-1].fill(1)
    for mode in range(len(cores) - 1, 0, -1):
        core = cores[mode].T.astype(dtype, order="C")
        hinge.extend(stacks[mode + 1], samples.vectors[mode], core, stacks[mode])
    solver = CoreSolver(samples, ridge, most_rank, rng)
    solver.outputs = solver.evaluate(stacks[0], 0, cores[0], stacks[1])
    for mode in range(len(cores)):
        cores[mode] = solver.step(stacks[mode], mode, cores[mode], stacks[mode + 1])
        if mode + 1 < len(cores):
            cores[mode], cores[mode + 1] = hinge.shift_weight(cores[mode], cores[mode + 1])
            stacks[mode + 1] = space[mode + 1, : cores[mode].shape[2]]
            core = cores[mode].astype(dtype)
            hinge.extend(stacks[mode], samples.vectors[mode], core, stacks[mode + 1])
        on_step()


def _first_chances(signs: np.ndarray) -> np.ndarray:
    """Give the class a third of the first working set, however rare it is."""
    positives = int(np.count_nonzero(signs > 0))
    taken = min(positives, max(FIRST_SAMPLES // 3, FIRST_SAMPLES - (len(signs) - positives)))
    negatives = (FIRST_SAMPLES - taken) / max(len(signs) - positives, 1)
    return np.minimum(1, np.where(signs > 0, taken / max(positives, 1), negatives))


def _chances(margins: np.ndarray) -> np.ndarray:
    """Return each sample's chance to be in the working set. A small problem keeps them all."""
    chances = np.exp(np.minimum(0, (NEAR_MARGIN - margins) / FALL_OFF))
    return np.maximum(chances, min(1, max(LEAST_CHANCE, 0.3 * FIRST_SAMPLES / len(margins))))


def _working_set(
    vectors: Sequence[np.ndarray], target: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> WorkingSet:
    """Draw each sample with its chance, and weigh it by the inverse, so that sums stay unbiased."""
    chosen = np.flatnonzero((rng.random(len(target)) < chances) & (target != 0))
    dtype = vectors[0].dtype
    padded = np.resize(chosen, padded_length(len(chosen)))  # the repeats get no weight
    signs, weights = pad_samples(
        np.array([np.sign(target[chosen]), np.abs(target[chosen]) / chances[chosen]]), dtype
    )
    return WorkingSet([mode.take(padded, axis=1) for mode in vectors], signs, weights)


def hinge_loss(outputs: np.ndarray, target: np.ndarray) -> float:
    """Return the weighted sum of the squared violations."""
    return float(np.abs(target) @ np.maximum(0, 1 - np.sign(target) * outputs) ** 2)


def _outputs(cores: Sequence[np.ndarray], vectors: Sequence[np.ndarray], count: int) -> np.ndarray:
    stacks = aligned_empty((2, max(map(len, cores)), vectors[0].shape[1]), vectors[0].dtype)
    stacks[0, 0] = 1
    for k, (core, mode) in enumerate(zip(cores, vectors, strict=True)):
        hinge.extend(stacks[k % 2], mode, core.astype(mode.dtype), stacks[1 - k % 2])
    return stacks[len(cores) % 2, 0, :count].astype(np.float64)


def fit_class(
    vectors: Sequence[np.ndarray],
    target: np.ndarray,
    start: Sequence[np.ndarray],
    settings: HingeSettings,
    validation: Validation | None = None,
    on_step: Callable[[], None] = lambda: None,
) -> Fit:
    """Sweep from right-orthonormal cores. A target is the sample's sign times its weight."""
    rng = np.random.default_rng(settings.seed)
    cores = [np.array(core, np.float64, order="C") for core in start]
    signs = np.sign(target)
    chances = _first_chances(signs)
    gain_share = REAL_GAIN if len(target) > FIRST_SAMPLES else SMALL_GAIN
    total_weight = np.abs(target).sum()
    real_gain = gain_share * hinge_loss(np.full(len(target), target.sum() / total_weight), target)
    objective = math.inf
    history = BestSweep(settings.patience)
    for _ in range(settings.sweeps):
        # The way back is a half-sweep over the mirrored train.
        for modes in (vectors, vectors[::-1]):
            half_sweep(
                cores, _working_set(modes, target, chances, rng), settings.ridge, rng, on_step
            )
            outputs = _outputs(cores, modes, len(target))
            chances = _chances(signs * outputs)
            cores = [_mirrored(core) for core in reversed(cores)]
        loss = hinge_loss(outputs, target)
        train = TensorTrain(list(cores))
        previous = objective
        objective = loss + settings.ridge * np.sum(cores[0] ** 2)
        if validation is None:
            history.add(train, loss / total_weight)
            has_stalled = settings.stops_early and bool(previous - objective < real_gain)
        else:
            held_out = hinge_loss(train.evaluate(validation.vectors), validation.target)
            history.add(train, loss / total_weight, held_out / np.abs(validation.target).sum())
            has_stalled = history.has_stalled
        if has_stalled:
            break
    return history.fit()
