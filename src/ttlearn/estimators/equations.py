"""Coefficient tensors as readable formulas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.runtime.checks import check_number
from ttlearn.solvers.least_squares import ROUNDING
from ttlearn.tensor import TensorTrain

MOST_TERMS = 10_000
MOST_DENSE = 2**20
DEFAULT_CUTOFF = 1e-6


@dataclass(frozen=True)
class Sizes:
    """The root mean squares, on the training data, of each mode's entries and of one output."""

    entries: Sequence[np.ndarray]
    target: float

    def of_terms(self, indices: np.ndarray) -> np.ndarray:
        """Return the sizes of these terms relative to the target, for a coefficient of 1."""
        logs = sum(
            np.log(mode[chosen]) for mode, chosen in zip(self.entries, indices.T, strict=True)
        )
        return np.exp(logs - math.log(self.target))


def large_entries(train: TensorTrain, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and values of all entries that reach ``cutoff``.

    With right-orthonormal cores, an index prefix's row has the norm of all entries that start
    with it, so small branches are dropped whole. That blurs entries that are far smaller than the
    largest, so a small tensor is written out instead.
    """
    if math.prod(train.shape) <= MOST_DENSE and len(train.shape) <= 32:
        dense = train.to_dense()
        large = np.abs(dense) >= cutoff
        _check_count(int(large.sum()), cutoff)
        return np.argwhere(large), dense[large]
    indices = np.zeros((1, 0), int)
    rows = np.ones((1, 1))
    for core in train.right_orthonormalize().cores:
        branches = np.tensordot(rows, core, 1)
        parents, children = np.nonzero(np.linalg.norm(branches, axis=2) >= cutoff)
        _check_count(len(parents), cutoff)
        indices = np.column_stack([indices[parents], children])
        rows = branches[parents, children]
    return indices, rows[:, 0]


def _check_count(terms: int, cutoff: float) -> None:
    if terms > MOST_TERMS:
        raise ValueError(
            f"More than {MOST_TERMS:,} terms may reach cutoff={cutoff:g}. Raise the cutoff."
        )


def train_terms(
    train: TensorTrain, cutoff: float | None, sizes: Sizes | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and the coefficients of a train's terms that matter.

    Those are the ones that reach ``cutoff`` or, without one, that add a millionth to the output.
    """
    if sizes is None:
        return large_entries(train, cutoff or DEFAULT_CUTOFF)
    if cutoff is not None:
        indices, values = large_entries(train, cutoff)
        real = np.abs(values) * sizes.of_terms(indices) > ROUNDING
        return indices[real], values[real]
    cores = (
        core * entry_sizes[:, None]
        for core, entry_sizes in zip(train.cores, sizes.entries, strict=True)
    )
    indices, shares = large_entries(TensorTrain(cores) / sizes.target, DEFAULT_CUTOFF)
    return indices, shares / sizes.of_terms(indices)


def format_equations(
    trains: Sequence[TensorTrain],
    names: Sequence[Sequence[str]],
    cutoff: float | None,
    digits: int,
    intercepts: np.ndarray | None = None,
    sizes: Sequence[Sizes] | None = None,
) -> list[str]:
    if cutoff is not None:
        check_number("cutoff", cutoff, zero=False)
    equations = []
    for output, train in enumerate(trains):
        terms = []
        of_output = sizes[output] if sizes else None
        for index, value in zip(*train_terms(train, cutoff, of_output), strict=True):
            factors = [mode[i] for mode, i in zip(names, index, strict=True) if mode[i] != "1"]
            terms.append((int(index.sum()), len(factors), factors, value))
        if intercepts is not None and intercepts[output]:
            constant = intercepts[output] + sum(term[3] for term in terms if not term[2])
            least = cutoff or DEFAULT_CUTOFF * (of_output.target if of_output else 1)
            terms = [term for term in terms if term[2]]
            terms += [(0, 0, [], constant)] if abs(constant) >= least else []
        right_side = signed_sum([(value, factors) for *_, factors, value in sorted(terms)], digits)
        equations.append(f"f{output} = {right_side}")
    return equations


def signed_sum(terms: Sequence[tuple[float, Sequence[str]]], digits: int) -> str:
    """Return a text such as "-2 u + 1.5 u v^2", from coefficients and their factors."""
    text = "".join(
        f" {'-' if value < 0 else '+'} {' '.join([f'{abs(value):.{digits}g}', *factors])}"
        for value, factors in terms
    )
    return f"-{text[3:]}" if text.startswith(" -") else text[3:] or "0"
