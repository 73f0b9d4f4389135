"""The search for the law whose simulation fits a record best, for its number of terms.

Any law can follow short pieces of a record, so the search starts on those and then lengthens them.
It takes one equation at a time. Linearised about the best law so far, the simulation ranks all
sets of terms; the best few are then fitted by simulation.
"""

import copy
import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from ttlearn.dynamics.measurements.record import Record, cut
from ttlearn.dynamics.settings import CHAOS, SEARCH
from ttlearn.dynamics.shooting.fitting import Fit, Linearised, Shooting
from ttlearn.dynamics.shooting.joining import join
from ttlearn.dynamics.shooting.residuals import Noise
from ttlearn.dynamics.terms.formulas import (
    Formula,
    Law,
    degree,
    formula_values,
    penalties,
    saturates,
)
from ttlearn.dynamics.terms.subsets import SubsetSearch, only_squares

SEED_SHARES = 0.5, 0.15, 0.05  # In a rough law, each term removes such a share of the error.


def seeds(record: Record, families: Sequence[Sequence[Formula]]) -> Iterator[Law]:
    """Yield rough laws from regressions on the smoothed derivatives, short and long ones."""
    count = record.states.shape[1]
    yield Law((), np.zeros(0))
    for family in families:
        values = formula_values(family, record.inputs)
        everything = np.arange(len(family))
        laws: list[dict] = [{} for _ in SEED_SHARES]
        for equation in range(count):
            rates = record.derivatives[record.order, :, equation]
            problem = SubsetSearch(values, rates, penalties(family))
            most = len(record) // SEARCH.readings_per_term
            masks, squares = problem.ranked(everything, everything[:0], most, only_squares)
            errors = np.log(squares + 1e-12 * squares.max() + 1e-300)
            for law, share in zip(laws, SEED_SHARES, strict=True):
                chosen = np.flatnonzero(
                    masks[np.argmin(errors + share * masks @ problem.penalties)]
                )
                entries = [(equation, family[k]) for k in chosen.tolist()]
                law.update(zip(entries, problem.solve(chosen.tolist()), strict=True))
        yield from (Law(tuple(law), np.array(list(law.values()))) for law in laws)


class Stage:
    """The laws that have been fitted on pieces of one length, and the noise that the best leaves.

    ``families`` are the lists of formulas that an equation may be taken from.
    """

    def __init__(
        self, record: Record, families: Sequence[Sequence[Formula]], length: int, noise: Noise
    ) -> None:
        self.record = record
        self.families = families
        self.length = length
        self.shooting = Shooting(record, cut(record.runs, length), noise)
        self.fits: dict[frozenset, Fit] = {}
        self.proposals: Counter[frozenset] = Counter()
        self.is_improved = False
        # Why longer pieces could not be followed, if so: through chaos, or through a wrong law.
        self.is_chaotic = False
        self.loses_record = False

    @property
    def noise(self) -> Noise:
        return self.shooting.noise

    @property
    def next_length(self) -> int:
        """The length of the next stage's pieces. One that is nearly a whole run becomes that."""
        length = SEARCH.lengthening * self.length
        return length if length <= 0.7 * self.record.longest_run else self.record.longest_run

    def ranking(self) -> list[Fit]:
        return sorted(self.fits.values(), key=self.shooting.cost)

    def add(self, law: Law, starts: np.ndarray, worst_cost: float = np.inf) -> Fit | None:
        """Fit a law, and keep the fit unless a better one of the same terms is known."""
        if len(law.shape) < len(law.entries):  # one saturating term with two constants
            return None
        fit = self.shooting.fit(law, starts, worst_cost)
        known = self.fits.get(law.shape)
        if fit and (not known or self.shooting.squares(fit) < self.shooting.squares(known)):
            self.fits[law.shape] = fit
        return fit

    def refit(self, fit: Fit) -> Fit | None:
        return self.add(fit.law, self.shooting.starts(fit.path))

    def settle(self) -> None:
        """Take the best law, measure the noise about it, and fit it again under that noise."""
        best = self.ranking()[0]
        pieces = self.shooting.pieces
        self.shooting = Shooting(self.record, pieces, Noise.of(self.record, best.path, pieces))
        self.refit(best)
        self.best = self.fits[best.law.shape]

    def with_families(self, families: Sequence[Sequence[Formula]], fits: Iterable[Fit]) -> Self:
        """Return a stage on the same pieces that starts from those fits."""
        other = copy.copy(self)
        other.families = families
        other.fits = {fit.law.shape: fit for fit in fits}
        other.proposals = Counter()
        other.best = other.ranking()[0]
        return other

    def _worth_fitting(
        self,
        problem: SubsetSearch,
        formulas: list[Formula],
        current: np.ndarray,
        other_penalty: float,
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Yield sets of formulas, as indices, with the cost that the linear problem expects."""
        noise = self.noise
        bound = self.shooting.cost(self.best) + SEARCH.fit_margin
        most = noise.readings // (SEARCH.readings_per_term * len(noise.ratios))

        def costs(squares: np.ndarray, penalty: np.ndarray) -> np.ndarray:
            return noise.misfit(squares) + noise.term_penalty * (penalty + other_penalty)

        indices = {formula: k for k, formula in enumerate(formulas)}
        is_saturating = np.array([saturates(formula) for formula in formulas], bool)
        for number, family in enumerate(self.families):
            members = np.array([indices[formula] for formula in family], int)
            # The first family stands alone, so that a law can lose all its other functions.
            if number > 0:
                members = np.union1d(members, current)
            masks, expected = problem.ranked(members, current, most, costs)
            distinct = np.flatnonzero(np.diff(expected, prepend=-np.inf) > 0)
            chosen = [k for k in distinct[: SEARCH.fitted_sets + 1] if expected[k] < bound]
            if is_saturating[members].any():
                # With K from a grid, the right terms may look poor until K is fitted.
                sizes = np.where(masks @ is_saturating, masks.sum(axis=1), 0)
                for size in range(1, min(len(current), 5) + 1):
                    chosen += np.flatnonzero(sizes == size)[:1].tolist()
            yield from ((np.flatnonzero(masks[k]), expected[k]) for k in chosen)

    def _improve_equation(self, equation: int) -> None:
        law = self.best.law
        starts = self.shooting.starts(self.best.path)
        places = [k for k, entry in enumerate(law.entries) if entry[0] == equation]
        others = [k for k, entry in enumerate(law.entries) if entry[0] != equation]
        formulas = [law.entries[k][1] for k in places]
        pool = dict.fromkeys(formula for family in self.families for formula in family)
        further = [(equation, formula) for formula in pool if formula not in formulas]
        formulas += [formula for _, formula in further]
        linear = self.shooting.linearise(law, starts, further)
        if linear is None:
            return
        total = linear.columns.shape[1]
        columns = np.array([*places, *range(total - len(further), total)], int)
        target = linear.residual + linear.columns[:, places] @ law.coefficients[places]
        system = linear.columns[:, [*others, *columns]]
        problem = SubsetSearch(system, target, penalties(formulas), free=len(others))
        rest = Law(tuple(law.entries[k] for k in others), law.coefficients[others])
        worst_cost = self.shooting.cost(self.best) + SEARCH.abandon_margin
        current = np.arange(len(places))
        for chosen, expected in self._worth_fitting(problem, formulas, current, rest.penalty):
            changes, values = np.split(problem.solve(chosen.tolist()), [len(others)])
            entries = rest.entries + tuple((equation, formulas[k]) for k in chosen)
            proposal = Law(entries, np.concatenate([rest.coefficients + changes, values]))
            known = self.fits.get(proposal.shape)
            is_fitted = known and self.shooting.cost(known) < expected + SEARCH.fit_margin
            if is_fitted or self.proposals[proposal.shape] == SEARCH.most_proposals:
                continue
            self.proposals[proposal.shape] += 1
            step = np.zeros(total)
            step[places] = -law.coefficients[places]
            step[others] = changes
            step[columns[chosen]] += values
            self.add(proposal, starts + linear.start_step(step), worst_cost)
        if self.ranking()[0] is not self.best:
            self.settle()

    def improve(self, rounds: int = SEARCH.most_rounds) -> None:
        """Go round the equations until none of them changes."""
        count = self.record.states.shape[1]
        unchanged = 0
        for turn in range(rounds * count):
            before = self.best.law.shape
            self._improve_equation(turn % count)
            unchanged = unchanged + 1 if self.best.law.shape == before else 0
            if unchanged == count:
                break
        self.is_improved = True

    def linearised(self, fit: Fit) -> Linearised | None:
        return self.shooting.linearise(fit.law, self.shooting.starts(fit.path))

    def growth(self) -> float:
        """Return how much a usual piece of the next stage amplifies an error in its start."""
        linear = self.linearised(self.best)
        if linear is None:
            return np.inf
        spreads = self.record.guess.std(axis=0) + 1e-9 * self.record.sizes
        scaled = linear.growth * spreads / spreads[:, None]
        groups = np.array_split(scaled, max(1, round(len(scaled) / SEARCH.lengthening)))
        products = [functools.reduce(np.matmul, group[::-1]) for group in groups]
        return float(np.median([np.abs(product).max() for product in products]))

    def missed_shares(self, path: np.ndarray) -> np.ndarray:
        """Return the share of each variable's variance that a path misses, beyond the noise."""
        record = self.record
        squares = (record.states - path[:, : len(record.variances)]) ** 2 - self.noise.white**2
        return squares[~record.is_spike].mean(axis=0) / record.variances

    def lengthened(self, best: Fit) -> "Stage | None":
        """Return the next stage, with ``best`` and the other leading laws fitted on its pieces.

        Returns None if they all blow up.
        """
        longer = Stage(self.record, self.families, self.next_length, self.noise)
        ranking = self.ranking()
        polynomials = [fit for fit in ranking if fit.law.is_polynomial]
        carried = {
            fit.law.shape: fit for fit in [*ranking[: SEARCH.carried_laws], *polynomials[:1], best]
        }
        worst_cost = self.shooting.cost(best) + SEARCH.drop_margin
        for fit in carried.values():
            if not self.noise.explains_residuals or self.shooting.cost(fit) < worst_cost:
                longer.refit(fit)
        if self.families and not self.noise.explains_residuals:
            # The laws that suit short pieces may all be unstable, where a linear one is not.
            linear = [formula for formula in self.families[0] if degree(formula) <= 1]
            for law in seeds(self.record, [linear]):
                longer.add(law, longer.shooting.starts(self.best.path))
        if not longer.fits:
            return None
        longer.settle()
        return longer


def first_stage(
    record: Record, families: Sequence[Sequence[Formula]], laws: Iterable[Law]
) -> Stage | None:
    """Fit some laws on the shortest pieces. Returns None if they all blow up."""
    # Until a fit shows the noise, it is taken to be a hundredth of each variable's spread.
    sigmas = np.maximum(0.01 * np.sqrt(record.variances), record.floors)
    weights = ~record.is_spike[:, None] / sigmas
    noise = Noise(sigmas, np.ones(len(record.variances)), weights, weights.size)
    stage = Stage(record, families, record.pace, noise)
    for law in laws:
        if law.shape not in stage.fits:
            stage.add(law, stage.shooting.starts(record.guess))
    if not stage.fits:
        return None
    stage.settle()
    return stage


def _is_within_noise(stage: Stage | None) -> bool:
    return stage is not None and stage.noise.explains_residuals


def lengthen(stage: Stage, most_length: int, searches: bool) -> Stage:
    """Return the stage with the longest pieces that a simulation can follow."""
    while stage.length < most_length:
        growth = stage.growth()
        # Only a law that follows the short pieces can tell that the motion is chaotic.
        stage.is_chaotic = (
            growth > CHAOS.least_growth
            and stage.missed_shares(stage.best.path).max() < CHAOS.close_share
        )
        # If no piece will ever span a run, joining the pieces does more than lengthening them.
        is_endless = (
            growth > CHAOS.least_growth
            and stage.record.longest_run > CHAOS.most_pieces * stage.next_length
        )
        if (is_endless or growth > CHAOS.most_growth) and stage.noise.explains_residuals:
            break
        longer = stage.lengthened(stage.best)
        if not _is_within_noise(longer) and (joined := join(stage.shooting, stage.best)):
            # The law follows the whole record, so it is a piece that went astray, as at a saddle.
            longer = stage.lengthened(joined.fit)
            if not _is_within_noise(longer):
                stage.is_chaotic = True
                break
        if longer and searches and not longer.noise.explains_residuals:
            longer.improve()
        if not longer or longer.missed_shares(longer.best.path).mean() > CHAOS.lost_share:
            stage.loses_record = not stage.is_chaotic
            break
        got_worse = stage.noise.explains_residuals and not longer.noise.explains_residuals
        if got_worse and stage.is_chaotic:
            break
        stage = longer
    if searches and not stage.is_improved:
        stage.improve()
    return stage
