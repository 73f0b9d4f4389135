"""Algorithm 2 for one output: alternating ridge regression."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.kernels import contractions, spectral
from ttlearn.solvers.least_squares import minimum_norm
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import Stack, pad_samples, padded_length

MICRO_SOLVERS = ("truncate", "tikhonov")

# The normal matrix squares the condition number. These are the least rcond that it resolves.
FLOAT32_RCOND = 3e-3
NORMAL_MATRIX_RCOND = 1e-5


@dataclass(frozen=True)
class Settings:
    sweeps: int
    rcond: float
    micro_solver: str
    patience: int | None = None
    threads: int = 1  # that one output's samples are split among

    def bytes_needed(self, samples: int, sizes: Sequence[int], rank: int, itemsize: int) -> int:
        return sweep_bytes(samples, sizes, rank, itemsize, self.rcond)


@dataclass(frozen=True)
class Validation:
    """Held-out local vectors and targets, to stop on."""

    vectors: Sequence[np.ndarray]
    target: np.ndarray


@dataclass(frozen=True)
class Fit:
    """A train, and the mean squared errors after each sweep."""

    train: TensorTrain
    losses: list[float]
    validation_losses: list[float]


class BestSweep:
    """Each sweep's losses, and the train that is best on held-out data, or else the last."""

    def __init__(self, patience: int | None) -> None:
        self.patience = patience
        self.losses: list[float] = []
        self.held_out: list[float] = []
        self.sweeps_since_best = 0

    def add(self, train: TensorTrain, loss: float, held_out: float | None = None) -> None:
        self.losses.append(loss)
        if held_out is not None:
            self.held_out.append(held_out)
            self.sweeps_since_best = len(self.held_out) - 1 - int(np.argmin(self.held_out))
        if self.sweeps_since_best == 0:
            self.train = train

    @property
    def has_stalled(self) -> bool:
        return self.sweeps_since_best == self.patience

    def fit(self) -> Fit:
        return Fit(self.train, self.losses, self.held_out)


def sweep_bytes(samples: int, sizes: Sequence[int], rank: int, itemsize: int, rcond: float) -> int:
    """Return the working memory that the sweeps need for one output."""
    unknowns = rank * max(sizes) * rank
    micro = 24 * samples * unknowns if rcond < NORMAL_MATRIX_RCOND else 64 * unknowns**2
    return (len(sizes) + 4) * padded_length(samples) * (rank * itemsize + 8) + micro


class Sweeper:
    """The state of the alternating scheme.

    Bond b holds the left stack while the core being solved is to its right, and the right stack
    otherwise, so both share one set of arrays.
    """

    def __init__(
        self,
        vectors: Sequence[np.ndarray],
        target: np.ndarray,
        start: Sequence[np.ndarray],
        settings: Settings,
    ) -> None:
        self.vectors = vectors
        self.target = target
        self.settings = settings
        self.cores = list(start)
        self.log_scale = 0.0
        dtype = vectors[0].dtype
        ranks = [1, *(core.shape[2] for core in start)]
        self.stacks = [Stack(len(target), rank, dtype) for rank in ranks]
        self.target_scale = float(np.abs(target).max()) or 1.0
        self.padded_target = pad_samples(target[None] / self.target_scale, dtype)
        self.nonzero_targets = np.flatnonzero(target).astype(np.uint32)
        self.weighted = np.empty((max(map(len, vectors)), vectors[0].shape[1]), dtype)
        for mode in range(len(start) - 1, 0, -1):
            self._extend_right_stack(mode)

    def sweep(self, on_step: Callable[[], None]) -> None:
        """Solve for each core on the way to the last one, and again on the way back."""
        modes = len(self.cores)
        for mode in range(modes - 1):
            core = self._solve_micro_problem(mode)
            self.cores[mode] = left_orthonormal(core)
            self._extend_left_stack(mode)
            on_step()
        for mode in range(modes - 1, 0, -1):
            core = self._solve_micro_problem(mode)
            self.cores[mode] = left_orthonormal(core.T).T
            self._extend_right_stack(mode)
            on_step()
        self.cores[0] = self._solve_micro_problem(0)
        on_step()

    def train(self) -> TensorTrain:
        return TensorTrain.scaled(self.cores, self.log_scale)

    def loss(self) -> float:
        """Return the mean squared error on the training samples. Call it between sweeps."""
        whole = Stack(len(self.target), 1, self.weighted.dtype)
        whole.extend(self.stacks[1], self.vectors[0], self.cores[0].T)
        return float(np.mean((whole.values(self.log_scale)[0] - self.target) ** 2))

    def _extend_left_stack(self, mode: int) -> None:
        threads = self.settings.threads
        self.stacks[mode + 1].extend(
            self.stacks[mode], self.vectors[mode], self.cores[mode], threads
        )

    def _extend_right_stack(self, mode: int) -> None:
        threads = self.settings.threads
        self.stacks[mode].extend(
            self.stacks[mode + 1], self.vectors[mode], self.cores[mode].T, threads
        )

    def _solve_micro_problem(self, mode: int) -> np.ndarray:
        """Return the best core between the two stacks, up to the factor exp(self.log_scale)."""
        left = self.stacks[mode]
        right = self.stacks[mode + 1]
        weights = left.lengths * right.lengths
        largest = contractions.normalise(weights)
        self.log_scale = math.log(self.target_scale) - math.log(largest)
        self.log_scale -= left.log_scale + right.log_scale

        vectors = self.weighted[: len(self.vectors[mode])]
        # Lighter samples are lost to rounding in float32, and would only make slow subnormals.
        negligible = 1e-9 if vectors.dtype == np.float32 else 1e-100
        factors = left.units, vectors, right.units
        targets = self.padded_target, self.nonzero_targets
        rcond = self.settings.rcond
        damp = self.settings.micro_solver == "tikhonov"
        if rcond >= NORMAL_MATRIX_RCOND and self.settings.threads > 1:
            parts = contractions.normal_equations_in_threads(
                *(left.units, self.vectors[mode], right.units, weights, negligible, vectors),
                *(*targets, self.settings.threads),
            )
            normal, rhs = (own.sum(axis=0) for own in parts)
            return _solve_normal(normal, rhs, rcond**2, damp).reshape([*map(len, factors)])
        counted, nonzero = contractions.weigh(weights, self.vectors[mode], negligible, vectors)
        if rcond >= NORMAL_MATRIX_RCOND:
            normal = contractions.normal_matrix(*factors, counted, nonzero)
            rhs = contractions.project(*factors, *targets)
            solution = _solve_normal(normal, rhs, rcond**2, damp)
        else:
            design = np.einsum("aj,ij,cj->jaic", *factors).reshape(len(weights), -1)
            ridge = (rcond * np.linalg.norm(design, 2)) ** 2 if damp else 0.0
            threshold = 1e-15 if damp else max(rcond, 1e-15)
            solution = minimum_norm(design, self.padded_target.T, threshold, ridge)
        return solution.reshape([len(factor) for factor in factors])


def _solve_normal(normal: np.ndarray, rhs: np.ndarray, cutoff: float, damp: bool) -> np.ndarray:
    """Solve the normal equations, damping or dropping the eigenvalues under the relative cutoff."""
    if damp:
        with contextlib.suppress(np.linalg.LinAlgError):
            return spectral.damped_solve(normal, rhs, cutoff)
    return spectral.filtered_solve(normal, rhs, cutoff, damp)


def left_orthonormal(core: np.ndarray) -> np.ndarray:
    """Return Q of the core's QR decomposition. R can go, as the next core is solved afresh."""
    return np.linalg.qr(core.reshape(-1, core.shape[2]))[0].reshape(*core.shape[:2], -1)


def fit_output(
    vectors: Sequence[np.ndarray],
    target: np.ndarray,
    start: Sequence[np.ndarray],
    settings: Settings,
    validation: Validation | None = None,
    on_step: Callable[[], None] = lambda: None,
) -> Fit:
    """Sweep from right-orthonormal cores. With validation data, keep the best sweep's train."""
    sweeper = Sweeper(vectors, target, start, settings)
    history = BestSweep(settings.patience)
    for _ in range(settings.sweeps):
        sweeper.sweep(on_step)
        train = sweeper.train()
        held_out = None
        if validation is not None:
            errors = train.evaluate(validation.vectors) - validation.target
            held_out = float(np.mean(errors**2))
        history.add(train, sweeper.loss(), held_out)
        if history.has_stalled:
            break
    return history.fit()
