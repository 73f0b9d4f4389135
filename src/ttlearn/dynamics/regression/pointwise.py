"""``basis="auto"`` for maps and given derivatives, where each row is an equation of its own."""

from collections.abc import Sequence

import numpy as np

from ttlearn.dynamics.regression.evidence import Evidence
from ttlearn.dynamics.terms.formulas import Formula, Law, formula_values, penalties
from ttlearn.dynamics.terms.subsets import SubsetSearch, only_squares

MOST_TERMS = 8
NEWTON_STEPS = 12


def fit_at_points(law: Law, inputs: np.ndarray, target: np.ndarray) -> tuple[Law, np.ndarray]:
    """Return one equation with its coefficients and constants fitted, and its residual."""
    count = len(law.entries)
    best = law, np.full(len(target), np.inf)
    for _ in range(NEWTON_STEPS if law.saturating else 2):
        columns = formula_values([formula for _, formula in law.unknowns()], inputs)
        residual = target - columns[:, :count] @ law.coefficients
        if not np.isfinite(columns).all():
            break
        if residual @ residual < best[1] @ best[1]:
            best = law, residual
        norms = np.linalg.norm(columns, axis=0) + 1e-300
        law = law.moved(np.linalg.lstsq(columns / norms, residual, rcond=None)[0] / norms)
    return best


def widened(evidence: Evidence, output: int, law: Law, families: Sequence[list[Formula]]) -> Law:
    """Return the cheapest of a polynomial equation and the best of each size in each family."""
    inputs = evidence.inputs
    target = evidence.targets[:, output]
    laws = [law]
    for family in families:
        values = formula_values(family, inputs)
        problem = SubsetSearch(values, target, penalties(family))
        everything = np.arange(len(family))
        most = min(MOST_TERMS, len(target) // 4)
        masks = problem.ranked(everything, everything[:0], most, only_squares)[0]
        for best in np.unique(masks.sum(axis=1), return_index=True)[1]:
            chosen = np.flatnonzero(masks[best]).tolist()
            laws.append(Law(tuple((output, family[k]) for k in chosen), problem.solve(chosen)))

    def cost(fit: tuple[Law, np.ndarray]) -> float:
        share = float(fit[1] @ fit[1] / (target @ target or 1.0))
        return float(evidence.misfit(share, len(target))) + fit[0].penalty

    distinct = (fitted for fitted in laws if len(fitted.shape) == len(fitted.entries))
    return min((fit_at_points(fitted, inputs, target) for fitted in distinct), key=cost)[0]
