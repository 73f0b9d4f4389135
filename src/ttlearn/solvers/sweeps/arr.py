"""Algorithm 2 for one output: alternating ridge regression.

It minimises equation (30) over trains of the form (31). ``ttlearn.paper.arr`` is its slow twin.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ttlearn.solvers.sweeps import rounds
from ttlearn.solvers.sweeps.loop import compute_right_stacks, half_sweep, no_progress, qr_dropping_r
from ttlearn.solvers.sweeps.micro_problem import NORMAL_MATRIX_RCOND, LeastSquaresSolver
from ttlearn.solvers.sweeps.rounds import Fit, Validation, repeat_sweeps
from ttlearn.solvers.sweeps.stacks import RescaledChain
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import Stack, padded_length
from ttlearn.tensor.train import ScaledTrain, is_right_orthonormal, orthonormalise_right


class Method(Protocol):
    """The settings of a method that fits one train to one output."""

    @property
    def sweeps(self) -> int: ...

    @property
    def patience(self) -> int | None: ...

    def sweeper(
        self, vectors: Sequence[np.ndarray], target: np.ndarray, fit: Fit
    ) -> rounds.Sweeper:
        """Return a sweeper that goes on from ``fit``."""

    def bytes_needed(self, samples: int, sizes: Sequence[int], rank: int, itemsize: int) -> int:
        """Return one output's working memory."""

    def fingerprint(self, target: np.ndarray) -> Any:
        """Return plain data that differs between settings that give different fits."""


@dataclass(frozen=True)
class Settings:
    sweeps: int
    rcond: float
    micro_solver: str
    patience: int | None = None
    integers: bool = False  # whether the normal matrix may be summed in 16 bits
    threads: int = 1  # that one output's samples are split among

    def sweeper(self, vectors: Sequence[np.ndarray], target: np.ndarray, fit: Fit) -> "Sweeper":
        train = fit.current_train
        cores = train.unscaled_cores() if isinstance(train, ScaledTrain) else train.cores
        if not is_right_orthonormal(cores):
            cores = orthonormalise_right(cores)[0]
        return Sweeper(vectors, target, cores, self)

    def bytes_needed(self, samples: int, sizes: Sequence[int], rank: int, itemsize: int) -> int:
        return sweep_bytes(samples, sizes, rank, itemsize, self.rcond)

    def fingerprint(self, target: np.ndarray) -> Any:
        return self.sweeps, self.rcond, self.micro_solver, self.patience


def sweep_bytes(samples: int, sizes: Sequence[int], rank: int, itemsize: int, rcond: float) -> int:
    """Return the working memory that the sweeps need for one output."""
    unknowns = rank * max(sizes) * rank
    micro = 24 * samples * unknowns if rcond < NORMAL_MATRIX_RCOND else 64 * unknowns**2
    return (len(sizes) + 4) * padded_length(samples) * (rank * itemsize + 8) + micro


class Sweeper:
    """The paper's method: rescaled stacks, least squares at each site, and QR at each bond."""

    least_gain = -math.inf
    outputs = None

    def __init__(
        self,
        vectors: Sequence[np.ndarray],
        target: np.ndarray,
        start: Sequence[np.ndarray],
        settings: Settings,
    ) -> None:
        """``start`` has right-orthonormal cores."""
        self.target = target
        self.chain = RescaledChain(start, vectors, len(target), threads=settings.threads)
        self.solver = LeastSquaresSolver(
            self.chain, target, settings.rcond, settings.micro_solver, settings.integers
        )
        compute_right_stacks(self.chain)

    def sweep(self, on_step: Callable[[], None]) -> None:
        for _ in ("forth", "back"):
            half_sweep(self.chain, self.solver, qr_dropping_r, on_step)
            self.chain.mirror()

    def train(self) -> TensorTrain:
        return ScaledTrain(self.chain.cores, self.solver.log_scale)

    def loss(self) -> float:
        chain = self.chain
        whole = Stack(len(self.target), 1, chain.vectors[0].dtype)
        whole.extend(chain.stacks[1], chain.vectors[0], chain.cores[0].T)
        return float(np.mean((whole.values(self.solver.log_scale)[0] - self.target) ** 2))

    def objective(self) -> float:
        return self.loss()

    def validation_loss(self, train: TensorTrain, validation: Validation) -> float:
        return float(np.mean((train.evaluate(validation.vectors) - validation.target) ** 2))


def fit_output(
    vectors: Sequence[np.ndarray],
    target: np.ndarray,
    start: Sequence[np.ndarray] | Fit,
    settings: Method,
    validation: Validation | None = None,
    on_step: Callable[[], None] = no_progress,
    one_sweep: bool = False,
) -> Fit:
    """Sweep from some cores, or go on with a fit, until it is finished or for ``one_sweep``."""
    fit = start if isinstance(start, Fit) else Fit(TensorTrain(start))
    sweeper = settings.sweeper(vectors, target, fit)
    fits = repeat_sweeps(sweeper, fit, settings.sweeps, settings.patience, validation, on_step)
    while not fit.is_finished:
        fit = next(fits)
        if one_sweep:
            break
    return fit
