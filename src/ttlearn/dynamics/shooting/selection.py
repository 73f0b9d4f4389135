"""Among the laws that fit about equally, the one that best simulates held-out stretches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.dynamics.measurements.record import Record, cut
from ttlearn.dynamics.settings import SELECTION
from ttlearn.dynamics.shooting.fitting import Fit, Shooting
from ttlearn.dynamics.shooting.search import Stage, seeds
from ttlearn.dynamics.simulation import blows_up
from ttlearn.dynamics.terms.formulas import Formula, Law, degree, is_monomial


def held_out_path(stage: Stage, fit: Fit) -> np.ndarray | None:
    """Simulate each fifth of the record with coefficients that were fitted on the others.

    Only a stretch's starts are fitted on it. Returns None if a simulation blows up.
    """
    record = stage.record
    rows = np.arange(len(record))
    owners = np.searchsorted(stage.shooting.pieces[:, 0], rows, "right")
    if owners[-1] >= 2 * SELECTION.folds:  # a piece need not be split
        folds = (owners - 1) * SELECTION.folds // owners[-1]
    else:
        folds = rows * SELECTION.folds // len(rows)
    pieces = cut(owners + folds, len(record))
    path = np.empty_like(fit.path)
    for fold in range(SELECTION.folds):
        is_held = folds[pieces[:, 0]] == fold
        seen = Shooting(record, pieces[~is_held], stage.noise)
        held = Shooting(record, pieces[is_held], stage.noise)
        trained = seen.fit(fit.law, seen.starts(fit.path))
        tested = trained and held.fit(trained.law, held.starts(fit.path), only_starts=True)
        if tested is None:
            return None
        path[folds == fold] = tested.path[folds == fold]
    return path


def whole_path(stage: Stage, fit: Fit) -> np.ndarray | None:
    """Simulate each run from its fitted start to its end. Returns None if that blows up."""
    whole = Shooting(stage.record, stage.record.whole_runs, stage.noise)
    return whole.simulate(fit.law, whole.starts(fit.path))


def _pruned(stage: Stage, fit: Fit | None) -> Iterator[Fit]:
    """Yield ever shorter laws, each without the term that the one before needs least."""
    while fit and fit.law.entries and (linear := stage.linearised(fit)):
        law = fit.law
        count = len(law.entries)
        norms = np.linalg.norm(linear.columns[:, :count], axis=0) + 1e-300
        inverse = np.linalg.pinv(linear.columns[:, :count] / norms, 1e-12)
        covariance = inverse @ inverse.T
        spreads = covariance.diagonal() + 1e-300
        scaled = law.coefficients * norms
        fit = None
        for dropped in np.argsort(scaled**2 / spreads)[:3]:
            step = np.zeros(linear.columns.shape[1])
            step[:count] = -scaled[dropped] / spreads[dropped] * covariance[dropped] / norms
            entries = law.entries[:dropped] + law.entries[dropped + 1 :]
            shorter = Law(entries, np.delete(law.coefficients + step[:count], dropped))
            starts = stage.shooting.starts(linear.fit.path) + linear.start_step(step)
            if fit := stage.add(shorter, starts):
                yield fit
                break


def _of_lower_degree(stage: Stage, formulas: Sequence[Formula]) -> Iterator[Stage]:
    """Yield a finished search among the polynomials of each degree below the best law's."""
    monomials = list(filter(is_monomial, formulas))
    end = min(max(map(degree, monomials), default=0) + 1, stage.best.law.degree)
    for most in range(1, int(end)):
        family = [formula for formula in monomials if degree(formula) <= most]
        starts = stage.shooting.starts(stage.best.path)
        fits = [stage.shooting.fit(law, starts) for law in seeds(stage.record, [family])]
        if any(fits):
            lower = stage.with_families([family], filter(None, fits))
            lower.settle()
            lower.improve()
            yield lower


def _contenders(stage: Stage) -> list[Fit]:
    best = stage.best
    if stage.noise.explains_residuals:
        bound = stage.shooting.cost(best) + SELECTION.tie_margin
        ties = stage.ranking()[: SELECTION.most_ties]
        return [fit for fit in ties if stage.shooting.cost(fit) < bound]
    bound = stage.missed_shares(best.path).max() + SELECTION.tolerated_share

    def is_close(fit: Fit) -> bool:
        return bool(stage.missed_shares(fit.path).max() < bound)

    found: dict[frozenset, Fit] = {}
    for searched in [stage, *_of_lower_degree(stage, stage.families[0])]:
        for fit in _pruned(searched, searched.best):  # the stage keeps each
            if not is_close(fit):
                break
        by_size: dict[int, Fit] = {}
        for fit in searched.ranking():
            if len(fit.law.entries) <= len(searched.best.law.entries) and is_close(fit):
                by_size.setdefault(len(fit.law.entries), fit)
        shortest = [by_size[size] for size in sorted(by_size)[: SELECTION.most_pruned]]
        found |= {fit.law.shape: fit for fit in filter(is_close, [searched.best, *shortest])}
    return list(found.values())


def _held_out_cost(stage: Stage, law: Law, path: np.ndarray | None) -> float:
    if path is None:
        return np.inf
    if stage.noise.explains_residuals:
        return stage.shooting.cost(Fit(law, path))
    # No law is exact, and an approximation of low degree is safer outside the record.
    complexity = SELECTION.term_gain * law.penalty + SELECTION.degree_gain * np.clip(
        law.degree, 1, 3
    )
    return float(np.log(stage.shooting.squares(Fit(law, path)) + 1e-300) + complexity)


@dataclass(frozen=True)
class Choice:
    fit: Fit
    held_out_path: np.ndarray | None
    rival: Law | None = None  # it has other terms in place of some, and does about as well


def choose(stage: Stage, whole: Record) -> Choice:
    """Return the best law on held-out stretches. It blows up only if all simpler laws do.

    ``whole`` is the record, of which the stage may have only a part.
    """
    probes = stage.record.with_other_controls()

    def is_stable(fit: Fit) -> bool:
        if whole_path(stage, fit) is None:
            return False
        if whole is not stage.record and blows_up(fit.law, whole):
            return False
        # A law that reaches the noise is believed, even if other inputs would make it blow up.
        return stage.noise.explains_residuals or not any(blows_up(fit.law, r) for r in probes)

    stable = list(filter(is_stable, _contenders(stage)))
    if not stable:
        lower = [searched.best for searched in _of_lower_degree(stage, stage.families[0])]
        others = [*stage.ranking(), *lower, *_pruned(stage, stage.best)]
        simpler = [fit for fit in others if fit.law.penalty <= stage.best.law.penalty]
        simpler.sort(key=stage.shooting.cost)
        chosen = next(filter(is_stable, simpler), stage.best)
        return Choice(chosen, held_out_path(stage, chosen))
    paths = [held_out_path(stage, fit) for fit in stable]
    costs = [_held_out_cost(stage, fit.law, path) for fit, path in zip(stable, paths, strict=True)]
    best, *rest = np.argsort(costs, kind="stable")
    if stage.noise.explains_residuals:
        bound = stage.shooting.cost(stable[best]) + SELECTION.rival_margin
        close = [fit for fit in stable if stage.shooting.cost(fit) < bound]
    else:
        close = [stable[k] for k in rest if costs[k] < costs[best] + SELECTION.degree_gain]
    shape = stable[best].law.shape
    rivals = (fit.law for fit in close if fit.law.shape - shape and shape - fit.law.shape)
    return Choice(stable[best], paths[best], next(rivals, None))
