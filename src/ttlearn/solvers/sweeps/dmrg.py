"""The two-site sweep of Stoudenmire and Schwab: one train, whose label index moves with the sweep.

Each side of a bond is whitened on the training samples first. Steps then converge in a few
iterations, and the SVD drops what matters least to the predictions. The core that holds the
label has the shape (r, labels * n, r').
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from ttlearn.kernels import two_site
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.sweeps.loop import compute_right_stacks, half_sweep
from ttlearn.solvers.sweeps.rounds import Fit, Validation, Watcher, repeat_sweeps
from ttlearn.solvers.sweeps.stacks import TwoSiteChain
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.labelled import label_site, split_labels
from ttlearn.tensor.starts import starting_cores
from ttlearn.tensor.train import evaluate_trains, mirrored, truncated_svd

OPTIMIZERS = ("cg", "gradient")


@dataclass(frozen=True)
class Settings:
    rank: int
    sweeps: int
    steps: int
    optimizer: str
    cutoff: float
    damping: float
    patience: int | None = None
    ridge: float = 0.0  # on the train's squared norm


@dataclass(frozen=True)
class JoinedCores:
    """Two cores joined into an array (r n, labels, n' r''), in whitened coordinates.

    ``to_left`` and ``to_right`` lead back from those.
    """

    bond: np.ndarray
    to_left: np.ndarray
    to_right: np.ndarray


def _whitening(rows: np.ndarray, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the W that whitens ``rows @ W``, but for its weakest directions, and its inverse."""
    values, directions = np.linalg.eigh((rows.T @ rows).astype(np.float64) / len(rows))
    spreads = np.sqrt(np.maximum(values, 0) + (damping * values[-1] if values[-1] > 0 else 1))
    return directions / spreads, (directions * spreads).T


def _squared_scale(chain: TwoSiteChain, site: int) -> float:
    """Return the train's squared norm over that of its two cores at ``site``.

    The other cores are orthonormal toward those two, but for a factor each.
    """
    before = (np.vdot(core, core) / core.shape[2] for core in chain.cores[:site])
    after = (np.vdot(core, core) / len(core) for core in chain.cores[site + 2 :])
    return math.prod(before) * math.prod(after)


def _orthonormal_toward(cores: list[np.ndarray], site: int) -> list[np.ndarray]:
    """Return the same train, with all of its norm in the core at ``site``."""
    for steps in (site, len(cores) - 1 - site):
        for k in range(steps):
            orthonormal, rest = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
            cores[k] = orthonormal.reshape(*cores[k].shape[:2], -1)
            cores[k + 1] = np.tensordot(rest, cores[k + 1], 1)
        cores = mirrored(cores)
    return cores


class DescentSolver:
    """The local solver: a few descent steps on a site's core joined with the next."""

    def __init__(self, targets: np.ndarray, settings: Settings) -> None:
        self.targets = targets
        self.settings = settings
        self.loss = 0.0

    def __call__(self, chain: TwoSiteChain, site: int) -> JoinedCores:
        chain.absorb_exponent(site)
        left = chain.joined_left(site)
        right = chain.joined_right(site + 1)
        labels = self.targets.shape[1]
        core = chain.cores[site]
        labelled = core.reshape(len(core), labels, -1, core.shape[2]).transpose(0, 2, 1, 3)
        bond = np.tensordot(labelled, chain.cores[site + 1], 1).reshape(left.shape[1], labels, -1)

        to_left, from_left = _whitening(left, self.settings.damping)
        to_right, from_right = _whitening(right, self.settings.damping)
        left = left @ to_left.astype(left.dtype)
        right = right @ to_right.astype(right.dtype)
        penalty: Any = 0.0
        gains: Any = 1.0
        if self.settings.ridge:
            # The whitening is along orthogonal directions, so the ridge stays diagonal.
            sizes = np.outer(*(np.square(way).sum(axis=0) for way in (to_left, to_right)))
            penalty = self.settings.ridge * _squared_scale(chain, site) * sizes[:, None]
            variances = np.outer(*(np.square(side).mean(axis=0) for side in (left, right)))
            gains = 1 / (len(left) * variances[:, None] + penalty)
        start = np.tensordot(from_left, bond, 1) @ from_right.T
        bond = self._descend(left, right, start, penalty, gains)
        return JoinedCores(bond, to_left, to_right)

    def _descend(
        self, left: np.ndarray, right: np.ndarray, bond: np.ndarray, penalty: Any, gains: Any
    ) -> np.ndarray:
        """Take conjugate-gradient or steepest-descent steps, each with an exact line search.

        ``penalty`` is the ridge on each entry of the bond, and ``gains`` precondition the steps.
        """

        def slope(at: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, float]:
            rounded = np.ascontiguousarray(at, left.dtype)
            found = two_site.gradient(left, right, rounded, targets, numba.get_num_threads())
            if not self.settings.ridge:
                return found
            return found[0] + penalty * at, found[1] + np.vdot(at, penalty * at)

        gradient, squares = slope(bond, self.targets)
        direction = -gains * gradient
        steepness = np.vdot(gradient, gains * gradient)
        for _ in range(self.settings.steps):
            bent, curvature = slope(direction, self.targets[:0])
            if not curvature > 0:
                break
            length = steepness / curvature
            bond = bond + length * direction
            gradient = gradient + length * bent
            squares -= length * steepness
            before = steepness
            steepness = np.vdot(gradient, gains * gradient)
            if self.settings.optimizer == "cg":
                direction = direction * steepness / before - gains * gradient
            else:
                direction = -gains * gradient
        squares -= np.vdot(bond, penalty * bond)
        self.loss = max(float(squares), 0.0) / self.targets.size
        return bond


@dataclass(frozen=True)
class SplitBySVD:
    """The bond rule: split the joined cores by a truncated SVD, and pass the label on."""

    rank: int
    cutoff: float

    def __call__(self, chain: TwoSiteChain, site: int, joined: JoinedCores) -> None:
        bond = joined.bond
        error = self.cutoff * float(np.linalg.norm(bond))
        kept, rest = truncated_svd(bond.reshape(len(bond), -1), error, self.rank)
        # A core left whitened would amplify weak directions, and with them rounding errors, by a
        # factor that compounds along the train.
        core, carry = np.linalg.qr(joined.to_left @ kept)
        rest = (carry @ rest).reshape(len(rest), bond.shape[1], -1) @ joined.to_right.T
        chain.cores[site] = core.reshape(len(chain.cores[site]), -1, len(rest))
        chain.cores[site + 1] = rest.reshape(len(rest), -1, chain.cores[site + 1].shape[2])


class Sweeper:
    """The sweeps. Each ends with the label in the middle, where two bonds serve the classes."""

    least_gain = -math.inf
    outputs = None

    def __init__(
        self,
        vectors: Sequence[np.ndarray],
        targets: np.ndarray,
        settings: Settings,
        start: TensorTrain | None = None,
    ) -> None:
        """``start`` has its label in the middle. Without it, the label starts at the first site."""
        self.labels = targets.shape[1]
        self.site = 0 if start is None else label_site(len(vectors))
        if start is None:
            modes = [mode.T for mode in vectors]
            cores = starting_cores("data", modes, settings.rank, np.random.RandomState(0))
            cores[0] = np.zeros((1, self.labels * len(modes[0]), cores[0].shape[2]))
        else:
            cores = (
                _orthonormal_toward(list(start.cores), self.site) if settings.ridge else start.cores
            )
        self.chain = TwoSiteChain(cores, vectors)
        self.solver = DescentSolver(targets, settings)
        self.bond_rule = SplitBySVD(settings.rank, settings.cutoff)
        half_sweep(self.chain, sites=range(self.site))
        compute_right_stacks(self.chain, self.site)

    def _move_label(self, stop: int, on_step: Callable[[], None]) -> None:
        half_sweep(self.chain, self.solver, self.bond_rule, on_step, range(self.site, stop))
        self.site = stop

    def turn_round(self) -> None:
        """Reverse the order of the sites, so that the label next moves the other way."""
        self.chain.mirror()
        self.site = self.chain.last_site - self.site

    def sweep(self, on_step: Callable[[], None]) -> None:
        """Take the label to the first site, then to the last, and back to the middle."""
        last = self.chain.last_site
        for stop in (last, last, last - label_site(last + 1)):
            self.turn_round()
            self._move_label(stop, on_step)
        self.turn_round()
        self.chain.absorb_exponent(self.site)

    def train(self) -> TensorTrain:
        return TensorTrain(self.chain.cores)

    def loss(self) -> float:
        return self.solver.loss

    def objective(self) -> float:
        return self.loss()

    def validation_loss(self, train: TensorTrain, validation: Validation) -> float:
        trains = split_labels(train, self.labels, len(validation.vectors))
        outputs = evaluate_trains(trains, validation.vectors)
        return float(np.mean((outputs - validation.target) ** 2))


def fit_labelled_train(
    vectors: Sequence[np.ndarray],
    targets: np.ndarray,
    settings: Settings,
    start: Fit | None = None,
    validation: Validation | None = None,
    watcher: Watcher | None = None,
) -> Fit:
    """Fit local vectors of shape (samples, n). The fit's train has its label in the middle."""
    if len(vectors) == 1:  # a bond needs two cores
        vectors = [*vectors, np.ones((len(targets), 1), targets.dtype)]
    steps = 2 * (len(vectors) - 1) * settings.sweeps
    steps -= 0 if start else label_site(len(vectors))
    with progress_bar("DMRG", steps) as bar:
        with one_blas_thread():
            sweeper = Sweeper(vectors, targets, settings, start.train if start else None)
        fit = start or Fit(sweeper.train())
        fits = repeat_sweeps(
            sweeper, fit, settings.sweeps, settings.patience, validation, bar.update
        )
        while not fit.is_finished:
            with one_blas_thread():
                fit = next(fits)
            if watcher is not None and watcher(len(fit.losses), [fit]):
                break
    return fit
