"""One equation: its route, its terms, their uncertainty, and a check on rows it did not see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttlearn.dynamics.regression.evidence import Evidence, Weighing, WindowEvidence
from ttlearn.dynamics.regression.proposals import Screen, fit_train, terms_of_train
from ttlearn.dynamics.terms.library import Equation, Term
from ttlearn.dynamics.terms.subsets import SubsetSearch, standard_errors
from ttlearn.runtime.progress import progress_bar
from ttlearn.tensor import TensorTrain

MOST_ROUNDS = 8
TRAIN_MODES = 5  # A tensor train is tried only with at least this many variables.
EXACT = 1e-20  # An equation that misses under this share of the squares is exact.
CLOSE_RIVAL = 0.25  # A rival term's misfit is within this share of a term's penalty.


@dataclass(frozen=True)
class Finding:
    """One equation's terms, the route that found them, and how well they do on held-out rows."""

    route: str
    law: Equation
    unexplained: float = 0.0  # the share of the held-out squares,
    noise: float = 0.0  # and the share that measurement noise accounts for
    rivals: tuple[Term, Term] | None = None
    errors: Equation | None = None
    train: TensorTrain | None = None


class Discovery:
    """The search for each equation's terms by regression."""

    def __init__(self, evidence: Evidence, route: str, rng: np.random.RandomState) -> None:
        self.evidence = evidence
        self.library = evidence.library
        self.route = route
        self.rng = rng
        self.whole = self.library.whole() if route == "auto" else None
        self.screen = Screen(evidence)
        self.is_weak = isinstance(evidence, WindowEvidence)
        self.is_sparse = route != "train" and bool(self.whole or self.screen.is_possible)
        if self.is_weak and not self.is_sparse:
            raise ValueError(
                "That takes a tensor train, which needs derivatives or a discrete map. Give "
                "derivatives, or leave route='auto' and use a lower degree or fewer variables."
            )

    def _select(
        self, output: int, pool: Sequence[Term], start: Equation, weigh: Weighing, route: str
    ) -> Finding:
        """Return the best subset of the ``pool`` and the ``start``'s terms, under one weighing."""
        terms = self.library.in_order({*pool, *start})
        A = weigh(self.evidence.columns(terms))
        b = weigh(self.evidence.targets[:, output])
        penalties = self.library.penalties(terms)
        search = SubsetSearch(A, b, penalties)
        chosen, (masks, excess) = search.best(
            lambda squares, penalty: self.evidence.misfit(squares, len(b)) + penalty,
            [terms.index(term) for term in start],
        )
        law = dict(zip((terms[k] for k in chosen), search.solve(chosen).tolist(), strict=True))
        changes = masks.astype(int) - np.isin(np.arange(len(terms)), chosen)
        is_swap = changes.any(axis=1) & (changes.sum(axis=1) == 0)
        rises = np.where(is_swap, excess - changes @ penalties, np.inf)
        swap = changes[rises.argmin()]
        rivals = terms[swap.argmin()], terms[swap.argmax()]
        return Finding(route, law, rivals=rivals if rises.min() < CLOSE_RIVAL else None)

    def residual(self, output: int, law: Equation) -> np.ndarray:
        found = self.evidence.columns(list(law)) @ np.array(list(law.values()))
        return self.evidence.targets[:, output] - found

    def _sparse(
        self, output: int, rows: np.ndarray, start: Equation | None, pool: list[Term] | None = None
    ) -> Finding:
        """Select terms again and again, until they stay the same.

        Each round's law tells the next how noise enters the equation, and what is still missing.
        """
        law = start
        pool = pool or self.whole
        for _ in range(MOST_ROUNDS):
            if self.whole is None:
                pool = self.screen.propose(self.residual(output, law or {}) * rows)
            weigh = self.evidence.weighing(output, law, rows)
            route = "library" if self.whole else "search"
            found = self._select(output, pool or [], law or {}, weigh, route)
            is_unchanged = law is not None and set(found.law) == set(law)
            if is_unchanged or (self.whole and not self.is_weak):
                break
            law = found.law
        return found

    def _checked(self, output: int, found: Finding) -> Finding:
        deviations = np.sqrt(self.evidence.noise(output, found.law))
        noise = self.evidence.held_out_share(output, deviations)
        unexplained = self.evidence.held_out_share(output, self.residual(output, found.law))
        return replace(found, unexplained=unexplained, noise=noise)

    def _by_train(self, output: int, sparse: Finding | None) -> Finding:
        """Fit a tensor train, and return its terms if they do as well, or else the train.

        ``sparse`` is returned instead, unless that result is far better.
        """
        evidence = self.evidence
        fit = fit_train(self.evidence, output)
        residual = evidence.targets[:, output] - fit.train.evaluate(evidence.modes)
        best = Finding("train", {}, self.evidence.held_out_share(output, residual), train=fit.train)
        if pool := terms_of_train(evidence, output, fit):
            weigh = evidence.weighing(output, None, evidence.seen)
            refit = self._checked(output, self._select(output, pool, {}, weigh, "train's terms"))
            best = refit if refit.unexplained <= max(1.5 * best.unexplained, EXACT) else best
        return sparse if sparse and sparse.unexplained <= 2 * best.unexplained else best

    def first(self, output: int) -> Finding:
        """Find an equation on the seen rows, and score it on the held-out ones."""
        found = None
        if self.is_sparse:
            found = self._checked(output, self._sparse(output, self.evidence.seen, None))
            many = len(self.library.sizes) >= TRAIN_MODES
            if self.is_weak or self.route == "search" or not many or found.unexplained < EXACT:
                return found
        return self._by_train(output, found)

    def _or_lower_degree(self, output: int, found: Finding, terms: list[Term]) -> Finding:
        """Return the best of this law and the laws of lower degree, each by its own weighing.

        A long law can lower its own noise by a sum of terms that is nearly zero on the data. It
        would then win if all were judged by its weighing.
        """
        rows = np.ones(len(self.evidence.targets), bool)
        degree_of = self.library.degree_of

        def cost(candidate: Finding) -> float:
            errors = self.evidence.weighing(output, candidate.law, rows)(
                self.residual(output, candidate.law)
            )
            misfit = self.evidence.misfit(float(errors @ errors), len(errors))
            return misfit + self.library.penalties(list(candidate.law)).sum()

        degrees = range(1, max(map(degree_of, found.law), default=0))
        pools = ([term for term in terms if degree_of(term) <= degree] for degree in degrees)
        return min([found, *(self._sparse(output, rows, None, pool) for pool in pools)], key=cost)

    def final(self, output: int, first: Finding) -> Finding:
        """Refit an equation on all rows, and add its standard errors."""
        if first.train is not None:
            return first
        rows = np.ones(len(self.evidence.targets), bool)
        if first.route == "train's terms":
            weigh = self.evidence.weighing(output, None, rows)
            found = self._select(output, [], first.law, weigh, first.route) if first.law else first
        else:
            found = self._sparse(output, rows, first.law)
            if self.is_weak and self.whole:
                found = self._or_lower_degree(output, found, self.whole)
        weigh = self.evidence.weighing(output, found.law, rows)
        law = found.law
        A = weigh(self.evidence.columns(list(law)))
        residual = weigh(self.residual(output, law))
        sizes = standard_errors(A, residual, self.evidence.groups, self.rng)
        errors = dict(zip(law, sizes, strict=True))
        return replace(first, law=law, rivals=found.rivals, errors=errors)


def discover(evidence: Evidence, route: str, rng: np.random.RandomState) -> list[Finding]:
    """Return a finding for each equation."""
    discovery = Discovery(evidence, route, rng)
    count = evidence.targets.shape[1]
    first = []
    final = []
    with progress_bar("Equations", 2 * count) as bar:
        for output in range(count):
            first.append(discovery.first(output))
            bar.update()
        # Coarse steps look like noise too, but leave far less of a residual.
        is_noisy = any(finding.unexplained > 0.3 * finding.noise for finding in first)
        if is_noisy and isinstance(evidence, WindowEvidence):
            evidence.remove_bias()
        for output, finding in enumerate(first):
            final.append(discovery.final(output, finding))
            bar.update()
    return final
