"""Coefficient tensors as readable formulas."""

from collections.abc import Sequence

import numpy as np

from ttlearn.runtime.checks import check_number
from ttlearn.tensor import TensorTrain

MOST_TERMS = 10_000


def large_entries(train: TensorTrain, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices and values of all entries that reach ``cutoff``, without densifying.

    With right-orthonormal cores, an index prefix's row has the norm of all entries that start
    with it, so small branches are dropped whole.
    """
    indices, rows = np.zeros((1, 0), int), np.ones((1, 1))
    for core in train.right_orthonormalize().cores:
        branches = np.tensordot(rows, core, 1)
        parents, children = np.nonzero(np.linalg.norm(branches, axis=2) >= cutoff)
        if len(parents) > MOST_TERMS:
            raise ValueError(
                f"More than {MOST_TERMS:,} terms may reach cutoff={cutoff:g}. Raise the cutoff."
            )
        indices, rows = np.column_stack([indices[parents], children]), branches[parents, children]
    return indices, rows[:, 0]


def format_equations(
    trains: Sequence[TensorTrain],
    names: Sequence[Sequence[str]],
    cutoff: float,
    digits: int,
    intercepts: np.ndarray | None = None,
) -> list[str]:
    check_number("cutoff", cutoff, zero=False)
    equations = []
    for output, train in enumerate(trains):
        terms = []
        for index, value in zip(*large_entries(train, cutoff), strict=True):
            factors = [mode[i] for mode, i in zip(names, index, strict=True) if mode[i] != "1"]
            terms.append((int(index.sum()), len(factors), factors, value))
        if intercepts is not None and intercepts[output]:
            constant = intercepts[output] + sum(
                value for *_, factors, value in terms if not factors
            )
            terms = [term for term in terms if term[2]]
            terms += [(0, 0, [], constant)] if abs(constant) >= cutoff else []
        text = "".join(
            f" {'-' if value < 0 else '+'} {' '.join([f'{abs(value):.{digits}g}', *factors])}"
            for _, _, factors, value in sorted(terms)
        )
        right_side = f"-{text[3:]}" if text.startswith(" -") else text[3:] or "0"
        equations.append(f"f{output} = {right_side}")
    return equations
