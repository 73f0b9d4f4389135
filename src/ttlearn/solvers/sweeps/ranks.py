"""ARR that finds its own ranks.

Each mode's entries are orthonormalised on the data, so that a core's singular values are sizes of
functions and can be set against the residual. Every bond keeps a channel for the constant, through
which a new term can enter anywhere, and is offered the direction that the residual asks for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy import linalg

from ttlearn.kernels import contractions
from ttlearn.solvers.sweeps.arr import left_orthonormal
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.stack import Stack, pad_samples
from ttlearn.tensor.train import mirrored

MOST_RANK = 12
MOST_HALF_SWEEPS = 60  # of growing, and again of polishing
CUTS = 0.5, 0.15, 0.05  # of the error; the next is taken when the sweeps stall
PATIENCE = 3  # half-sweeps, at each cut
GAIN = 0.95  # a half-sweep makes progress if the held-out error falls below this share of the best
EXACT = 1e-14


@dataclass(frozen=True)
class Samples:
    vectors: Sequence[np.ndarray]
    target: np.ndarray
    roots: np.ndarray  # of the weights


@dataclass(frozen=True)
class AdaptiveFit:
    train: TensorTrain
    orthonormal: TensorTrain  # the same function, of the orthonormalised entries
    losses: list[float]
    validation_losses: list[float]


def orthonormalising(vectors: np.ndarray) -> np.ndarray:
    """Return a lower triangular T that makes the rows of T @ vectors orthonormal in the mean.

    A row that depends on the earlier ones becomes zero.
    """
    sizes = np.array([linalg.norm(row) or 1.0 for row in vectors])
    units = vectors / sizes[:, None]
    kept = list(range(len(vectors)))
    while kept:
        R = np.asarray(np.linalg.qr(units[kept].T, mode="r"))
        pivots = np.pad(np.abs(R.diagonal()), (0, len(kept) - len(R)))
        if pivots.min() > 1e-10:
            break
        del kept[int(np.argmax(pivots <= 1e-10))]
    T = np.zeros((len(vectors), len(vectors)))
    if kept:
        T[np.ix_(kept, kept)] = linalg.solve_triangular(R, np.diag(1 / sizes[kept]), trans="T")
    return T * math.sqrt(vectors.shape[1])


class _Chain:
    """The state of the sweeps. A half-sweep runs from left to right, and then mirrors the train."""

    def __init__(self, samples: Samples, start: TensorTrain | None) -> None:
        vectors = samples.vectors
        target = samples.target
        roots = samples.roots
        self.count = len(target)
        self.is_mirrored = False
        self.constants = [_unit(mode.mean(axis=1)) for mode in vectors]
        self.vectors = [pad_samples(mode) for mode in vectors]
        self.target, self.roots = pad_samples(np.array([target * roots, roots]))
        self.everyone = np.arange(self.count, dtype=np.uint32)
        self.cores = [constant[None, :, None] for constant in self.constants]
        self.cores = list(start.right_orthonormalize().cores) if start else self.cores
        self.stacks = [Stack(self.count, MOST_RANK + 2) for _ in range(len(vectors) + 1)]
        self.spare = Stack(self.count, MOST_RANK + 2)
        for k in range(len(vectors) - 1, 0, -1):
            self.stacks[k].extend(self.stacks[k + 1], self.vectors[k], self.cores[k].T)

    def _solve(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the best core k, and the weighted residual that it leaves."""
        left = self.stacks[k]
        right = self.stacks[k + 1]
        sizes = left.lengths * right.lengths * math.exp(left.log_scale + right.log_scale)
        weighted = pad_samples(np.zeros((len(self.vectors[k]), self.count)))
        counted, nonzero = contractions.weigh(sizes * self.roots, self.vectors[k], 1e-100, weighted)
        factors = left.units, weighted, right.units
        values, axes = np.linalg.eigh(contractions.normal_matrix(*factors, counted, nonzero))
        axes = axes[:, values > 1e-13 * values[-1]]
        values = values[values > 1e-13 * values[-1]]
        core = np.zeros([len(factor) for factor in factors])
        residual = self.target
        for _ in range(2):  # the second round wins back the digits that squaring lost
            padded = pad_samples(residual[None, : self.count])
            rhs = contractions.project(*factors, padded, self.everyone).ravel()
            core += (axes @ (rhs @ axes / values)).reshape(core.shape)
            self.spare.extend(left, self.vectors[k], core)
            found = (self.spare.values() * right.values()).sum(axis=0)
            residual = self.target[: self.count] - found * self.roots[: self.count]
        return core, residual

    def _joint(self, stack: Stack, k: int) -> np.ndarray:
        return (stack.values()[:, None] * self.vectors[k][:, : self.count]).reshape(-1, self.count)

    def _next_bond(self, k: int, core: np.ndarray, residual: np.ndarray, cut: float) -> np.ndarray:
        """Return a left-orthonormal core that spans the constant, ``core``, and one new direction.

        Directions of ``core`` with a singular value under ``cut`` are dropped.
        """
        constant = np.kron(np.eye(len(core))[0], self.constants[k])
        matrix = core.reshape(len(constant), -1)
        U, sizes, _ = np.linalg.svd(matrix - np.outer(constant, constant @ matrix), False)
        kept = np.column_stack([constant, U[:, sizes > cut][:, :MOST_RANK]])
        if kept.shape[1] < len(constant):
            pull = self._joint(self.stacks[k], k) * (residual * self.roots[: self.count])
            gradient = pull @ self._joint(self.stacks[k + 2], k + 1).T
            new = np.linalg.svd(gradient - kept @ (kept.T @ gradient), False)[0][:, :1]
            kept = np.hstack([kept, new])
        return np.linalg.qr(kept)[0].reshape(*core.shape[:2], -1)

    def half_sweep(self, cut: float | None) -> tuple[TensorTrain, float]:
        """Return the new train and its root mean square residual.

        If ``cut`` is None, ranks stay.
        """
        for k in range(len(self.cores) - 1):
            core, residual = self._solve(k)
            self.cores[k] = (
                left_orthonormal(core) if cut is None else self._next_bond(k, core, residual, cut)
            )
            self.stacks[k + 1].extend(self.stacks[k], self.vectors[k], self.cores[k])
        self.cores[-1], residual = self._solve(len(self.cores) - 1)
        own = self.cores
        self.cores = mirrored(self.cores)
        for part in (self.constants, self.vectors, self.stacks):
            part.reverse()
        self.is_mirrored = not self.is_mirrored
        return TensorTrain(own if self.is_mirrored else self.cores), _size(residual)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / norm if (norm := linalg.norm(vector)) > 1e-8 else np.eye(len(vector))[0]


def _size(values: np.ndarray) -> float:
    return float(linalg.norm(values) / math.sqrt(len(values)))


def _sweeps(
    chain: _Chain, held: Samples, cuts: Sequence[float | None]
) -> Iterator[tuple[float, float, TensorTrain]]:
    """Sweep until the error stalls. Yield each half-sweep's held-out error, residual and train."""
    left = list(cuts)
    error = 0.1
    mark = math.inf
    idle = 0
    for _ in range(MOST_HALF_SWEEPS):
        train, residual = chain.half_sweep(left[0] and max(left[0] * error, EXACT))
        error = _size((train.evaluate(held.vectors) - held.target) * held.roots)
        yield error, residual, train
        idle += 1
        if error < GAIN * mark:
            mark = error
            idle = 0
        if idle == PATIENCE:
            # Lower cuts cure a train that is too small, and not one that fits its noise.
            left = left[1:] if error < 3 * residual else []
            idle = 0
        if error < 10 * EXACT or not left:
            return


def fit_adaptive(seen: Samples, held: Samples) -> AdaptiveFit:
    """Fit ``seen`` with ranks that grow for as long as the error on ``held`` falls.

    Whatever is no larger than that error is then rounded away, including the spare channels, and
    the train is polished at the ranks that remain.
    """
    changes = [orthonormalising(mode) for mode in seen.vectors]
    unit = _size(seen.target) or 1.0
    seen, held = (
        Samples([*map(np.matmul, changes, own.vectors)], own.target / unit, own.roots)
        for own in (seen, held)
    )
    steps = list(_sweeps(_Chain(seen, None), held, CUTS))
    error, _, best = min(steps, key=itemgetter(0))
    polished = list(_sweeps(_Chain(seen, _rounded(best, error)), held, [None]))
    steps += polished
    lean_error, _, lean = min(polished, key=itemgetter(0))
    if lean_error <= max(1.1 * error, 100 * EXACT):
        best = _rounded(lean, lean_error / 1000)
    best = best * unit
    cores = [np.einsum("aic,ij->ajc", core, T) for core, T in zip(best.cores, changes, strict=True)]
    with np.errstate(over="ignore"):
        errors, losses = np.square(np.multiply([step[:2] for step in steps], unit)).T.tolist()
    return AdaptiveFit(TensorTrain(cores), best, losses, errors)


def _rounded(train: TensorTrain, error: float) -> TensorTrain:
    """Round away what is no larger than a few times a small error, at each bond."""
    share = min(10 * error, math.sqrt(error) / 100) + 100 * EXACT
    return train.round(min(share * math.sqrt(len(train.shape)), 0.5))
