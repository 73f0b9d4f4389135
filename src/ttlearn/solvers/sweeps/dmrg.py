"""The two-site sweep of Stoudenmire and Schwab: one train, whose label index moves with the sweep.

Each side of a bond is whitened on the training samples first. Steps then converge in a few
iterations, and the SVD drops what matters least to the predictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from ttlearn.kernels import two_site
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.starts import starting_cores
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.train import mirrored, truncated_svd

OPTIMIZERS = ("cg", "gradient")


@dataclass(frozen=True)
class Settings:
    rank: int
    sweeps: int
    steps: int
    optimizer: str
    cutoff: float
    damping: float


def _whitening(rows: np.ndarray, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the W that whitens ``rows @ W``, but for its weakest directions, and its inverse."""
    values, directions = np.linalg.eigh((rows.T @ rows).astype(np.float64) / len(rows))
    spreads = np.sqrt(np.maximum(values, 0) + (damping * values[-1] if values[-1] > 0 else 1))
    return directions / spreads, (directions * spreads).T


class Sweeper:
    """The state of the sweeps. A pass moves the label from the first core towards the last.

    Stack b has one row per sample: the contraction of the cores on the far side of bond b from
    the label.
    """

    def __init__(
        self, vectors: Sequence[np.ndarray], targets: np.ndarray, settings: Settings
    ) -> None:
        self.vectors = list(vectors)
        self.targets = targets
        self.settings = settings
        modes = [mode.T for mode in vectors]
        self.cores = starting_cores("data", modes, settings.rank, np.random.RandomState(0))
        self.stacks = [np.ones((len(targets), 1), targets.dtype)] * (len(modes) + 1)
        for mode in range(len(modes) - 1, 0, -1):
            joined = two_site.join(self.vectors[mode], self.stacks[mode + 1])
            stack = joined @ self.cores[mode].reshape(-1, joined.shape[1]).T.astype(joined.dtype)
            size = float(np.abs(stack).max()) or 1.0
            self.stacks[mode] = stack / size
            self.cores[mode] = self.cores[mode] / size
        #: The core that holds the label: (r, labels, n, r').
        self.labelled = np.zeros((1, targets.shape[1], *self.cores[0].shape[1:]))
        self.loss = 0.0

    def update_bond(self, mode: int) -> None:
        """Join cores ``mode`` and ``mode + 1``, improve them, and split them, passing the label."""
        rank, labels, size, _ = self.labelled.shape
        joined = two_site.join(self.stacks[mode], self.vectors[mode])
        right = two_site.join(self.vectors[mode + 1], self.stacks[mode + 2])
        bond = np.tensordot(self.labelled.transpose(0, 2, 1, 3), self.cores[mode + 1], 1)
        bond = bond.reshape(rank * size, labels, -1)

        to_left, from_left = _whitening(joined, self.settings.damping)
        to_right, from_right = _whitening(right, self.settings.damping)
        left = joined @ to_left.astype(right.dtype)
        right = right @ to_right.astype(right.dtype)
        bond = self._descend(left, right, np.tensordot(from_left, bond, 1) @ from_right.T)

        error = self.settings.cutoff * float(np.linalg.norm(bond))
        kept, rest = truncated_svd(bond.reshape(len(bond), -1), error, self.settings.rank)
        # A core left whitened would amplify weak directions, and with them rounding errors, by a
        # factor that compounds along the train.
        core, carry = np.linalg.qr(to_left @ kept)
        stack = joined @ core.astype(joined.dtype)
        scale = float(np.abs(stack).max()) or 1.0
        self.stacks[mode + 1] = stack / scale
        self.cores[mode] = core.reshape(rank, size, -1) / scale
        rest = (scale * carry @ rest).reshape(len(rest), labels, -1) @ to_right.T
        self.labelled = rest.reshape(len(rest), labels, *self.cores[mode + 1].shape[1:])

    def _descend(self, left: np.ndarray, right: np.ndarray, bond: np.ndarray) -> np.ndarray:
        """Take conjugate-gradient or steepest-descent steps, each with an exact line search."""

        def slope(at: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, float]:
            at = np.ascontiguousarray(at, left.dtype)
            return two_site.gradient(left, right, at, targets, numba.get_num_threads())

        gradient, squares = slope(bond, self.targets)
        direction = -gradient
        steepness = np.vdot(gradient, gradient)
        for _ in range(self.settings.steps):
            bent, curvature = slope(direction, self.targets[:0])
            if not curvature > 0:
                break
            length = steepness / curvature
            bond = bond + length * direction
            gradient = gradient + length * bent
            squares -= length * steepness
            before = steepness
            steepness = np.vdot(gradient, gradient)
            if self.settings.optimizer == "cg":
                direction = direction * steepness / before - gradient
            else:
                direction = -gradient
        self.loss = max(float(squares), 0.0) / self.targets.size
        return bond

    def turn_round(self) -> None:
        """Reverse the order of the modes, so that the next pass goes the other way."""
        self.vectors.reverse()
        self.stacks.reverse()
        self.cores = mirrored(self.cores)
        self.labelled = self.labelled.transpose(3, 1, 2, 0)


def fit_dmrg(
    vectors: Sequence[np.ndarray], targets: np.ndarray, settings: Settings
) -> tuple[list[TensorTrain], list[float]]:
    """Fit local vectors of shape (samples, n). Return each label's train, and each sweep's loss."""
    lone = len(vectors) == 1
    if lone:  # a bond needs two cores
        vectors = [*vectors, np.ones((len(targets), 1), targets.dtype)]
    bonds = len(vectors) - 1
    middle = len(vectors) // 2
    # The label ends in the middle, where two bonds serve the classes. At an end one bond must.
    passes = [*[bonds] * (2 * settings.sweeps - 1), middle]
    losses = []
    with one_blas_thread(), progress_bar("DMRG", sum(passes)) as bar:
        sweeper = Sweeper(vectors, targets, settings)
        for length in passes:
            for mode in range(length):
                sweeper.update_bond(mode)
                bar.update()
            sweeper.turn_round()
            losses.append(sweeper.loss)
    at = bonds - middle
    slices = sweeper.labelled.transpose(1, 0, 2, 3)
    before = sweeper.cores[:at]
    after = sweeper.cores[at + 1 :]
    if lone:
        slices = slices @ after[0][:, 0]
        after = []
    return [TensorTrain([*before, core, *after]) for core in slices], losses[1::2]
