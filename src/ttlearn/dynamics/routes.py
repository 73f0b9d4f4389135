"""The way from data to equations: by simulation for small systems, and by regression otherwise."""

import contextlib
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ttlearn.basis import Basis, Polynomial
from ttlearn.dynamics import simulation
from ttlearn.dynamics.measurements.inputs import Trajectories
from ttlearn.dynamics.measurements.record import Record
from ttlearn.dynamics.measurements.spikes import spikes_among_neighbours
from ttlearn.dynamics.regression.discovery import EXACT, Finding, discover
from ttlearn.dynamics.regression.evidence import Evidence, TooFewPoints, WindowEvidence, at_points
from ttlearn.dynamics.regression.pointwise import fit_at_points, widened
from ttlearn.dynamics.shooting.outcome import Outcome, find_by_simulation
from ttlearn.dynamics.terms.families import other_families
from ttlearn.dynamics.terms.formulas import Law, Translator, degree, formula_values, widened_basis
from ttlearn.dynamics.terms.library import Library, Term
from ttlearn.dynamics.terms.subsets import standard_errors
from ttlearn.estimators.equations import Sizes, train_terms
from ttlearn.tensor.data_tensor import root_mean_squares

log = logging.getLogger(__name__)

LEAST_ROWS = 12
MOST_UNKNOWNS = 400  # Up to this many equations times terms, laws are found by simulation.
MOST_WIDENED_VARIABLES = 6

ROUTES = {
    "library": "chosen from all terms",
    "search": "found by a search along the residual",
    "train's terms": "proposed by a tensor train, and refitted",
    "train": "a tensor train, as no short sum of terms does as well",
}


@dataclass(frozen=True)
class Result:
    """A finding for each equation, in the terms of ``basis``. ``remarks`` say how it was found."""

    basis: Basis
    findings: list[Finding]
    remarks: list[str]
    spikes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    outcome: Outcome | None = None  # of a search by simulation
    blows_up: bool = False


def _by_equation(law: Law, values: np.ndarray, translator: Translator, count: int) -> list[dict]:
    """Return each equation's values by term: the monomials by degree, and then the others."""
    equations: list[dict[Term, float]] = [{} for _ in range(count)]
    terms = [translator.term(formula) for _, formula in law.entries]
    ranks = [(degree(law.entries[k][1]), [-n for n in term]) for k, term in enumerate(terms)]
    for k in sorted(range(len(terms)), key=ranks.__getitem__):
        equations[law.entries[k][0]][terms[k]] = float(values[k])
    return equations


def _with_listed_terms(evidence: Evidence, findings: Sequence[Finding]) -> list[Finding]:
    """Give each tensor train its terms, unless they are too many to list."""
    entries = [root_mean_squares(mode.T) for mode in evidence.modes]
    listed = list(findings)
    for k, size in enumerate(root_mean_squares(evidence.targets)):
        if (train := findings[k].train) is not None:
            with contextlib.suppress(ValueError):
                indices, values = train_terms(train, None, Sizes(entries, size))
                law = dict(zip(map(tuple, indices.tolist()), values.tolist(), strict=True))
                listed[k] = replace(findings[k], law=law)
    return listed


def _routes_in_words(findings: Sequence[Finding]) -> list[str]:
    counts = Counter(found.route for found in findings)
    return [f"{count} {ROUTES[route]}" for route, count in counts.items()]


@dataclass(frozen=True)
class Learning:
    """One fit's settings. With ``widens``, the library is polynomial and other terms are tried."""

    library: Library
    order: int
    discrete: bool
    route: str
    widens: bool
    rng: np.random.RandomState

    def _translator(self, basis: Basis) -> Translator | None:
        return Translator.of(basis, self.library.width, self.library.velocities)

    def _basis_for(self, law: Law) -> tuple[Basis, Translator]:
        basis = self.library.basis
        if self.widens:
            formulas = [formula for _, formula in law.entries]
            basis = widened_basis(self.library.degree, self.library.width, formulas)
        translator = self._translator(basis)
        assert translator is not None
        return basis, translator

    def run(self, data: Trajectories) -> Result:
        if data.derivatives is not None or self.discrete:
            evidence = at_points(self.library, data, self.discrete)
            findings = _with_listed_terms(evidence, discover(evidence, self.route, self.rng))
            result = Result(self.library.basis, findings, _routes_in_words(findings))
            return self._widened_at_points(evidence, result) if self.widens else result
        record = Record.of(data, self.order)
        if len(record) < LEAST_ROWS:
            raise TooFewPoints(
                f"There are too few points: {len(record)} without a gap, in runs of "
                f"{self.order + 2} or more. It takes {LEAST_ROWS}. Measure more often or for "
                "longer, or give derivatives."
            )
        spikes = spikes_among_neighbours(record.states, record.times, record.runs)
        record = replace(record, is_spike=spikes)
        states = data.states.copy()
        states[record.rows[spikes]] = np.nan
        data = replace(data, states=states)
        translator = self._translator(self.library.basis)
        terms = self.library.whole() if self.route == "auto" else None
        if translator and terms and len(terms) * states.shape[1] <= MOST_UNKNOWNS:
            return self._by_simulation(data, record, translator, terms)
        return self._by_windows(data, record)

    def _by_simulation(
        self, data: Trajectories, record: Record, translator: Translator, terms: list[Term]
    ) -> Result:
        rough = []
        with contextlib.suppress(TooFewPoints):
            findings = discover(WindowEvidence(self.library, data, self.order), "auto", self.rng)
            rough.append(translator.law([found.law for found in findings]))
        library = [translator.formula(term) for term in self.library.in_order(terms)]
        is_narrow = self.library.width <= MOST_WIDENED_VARIABLES
        checks = is_narrow and self.library.is_polynomial and not self.widens
        log.info("Searching for the law by simulation.")
        outcome = find_by_simulation(record, library, rough, self.widens and is_narrow, checks)
        basis, translator = self._basis_for(outcome.law)
        count = len(data.variables)
        laws = _by_equation(outcome.law, outcome.law.coefficients, translator, count)
        errors = _by_equation(outcome.law, outcome.errors, translator, count)
        findings = [
            Finding("library", laws[k], outcome.held_out_shares[k], errors=errors[k])
            for k in range(count)
        ]
        pieces = "1 piece" if outcome.pieces == 1 else f"{outcome.pieces:,} pieces"
        remarks = _routes_in_words(findings) + self._unwidened(is_narrow)
        remarks.append(f"fitted by simulating {pieces} of {outcome.piece_length:,} rows")
        if outcome.is_chaotic:
            remarks.append("small errors grow, so a longer simulation parts from the record")
        return Result(basis, findings, remarks, outcome.spikes, outcome, outcome.blows_up)

    def _by_windows(self, data: Trajectories, record: Record) -> Result:
        """Return the weak form's law, or one of a lower degree if only that does not blow up."""
        first = self._weak_form(self.library, data, record)
        if not first.blows_up or not self.library.is_polynomial:
            return first
        for most in range(self.library.degree - 1, 0, -1):
            lower = Library(Polynomial(most), self.library.width, most, self.library.velocities)
            result = self._weak_form(lower, data, record)
            if not result.blows_up:
                remark = f"degree {most}, as the laws of higher degree blow up"
                return replace(result, remarks=[*result.remarks, remark])
        return first

    def _weak_form(self, library: Library, data: Trajectories, record: Record) -> Result:
        evidence = WindowEvidence(library, data, self.order)
        findings = discover(evidence, self.route, self.rng)
        windows = evidence.windows
        remarks = _routes_in_words(findings) + self._unwidened(False)
        remarks.append(f"weak form on {len(windows.starts):,} windows of {windows.width} points")
        translator = self._translator(library.basis)
        laws = [found.law for found in findings]
        blows_up = translator is not None and simulation.blows_up(translator.law(laws), record)
        spikes = record.rows[record.is_spike]
        return Result(self.library.basis, findings, remarks, spikes, blows_up=blows_up)

    def _unwidened(self, is_tried: bool) -> list[str]:
        if self.widens and not is_tried:
            return ["only polynomials were tried, as the system is large or a route was forced"]
        return []

    def _widened_at_points(self, evidence: Evidence, result: Result) -> Result:
        translator = self._translator(result.basis)
        terms = self.library.whole() if self.route == "auto" else None
        has_train = any(found.train is not None for found in result.findings)
        if not translator or not terms or has_train or self.library.width > MOST_WIDENED_VARIABLES:
            return replace(result, remarks=result.remarks + self._unwidened(False))
        library = [translator.formula(term) for term in self.library.in_order(terms)]
        families = [
            library + family for family in other_families(evidence.inputs, 0, is_ordered=False)
        ]
        laws: dict[int, Law] = {}
        for k, found in enumerate(result.findings):
            if found.unexplained > EXACT:
                law = widened(evidence, k, translator.law([*[{}] * k, found.law]), families)
                laws |= {} if law.is_polynomial else {k: law}
        entries = tuple(entry for law in laws.values() for entry in law.entries)
        basis, translator = self._basis_for(Law(entries, np.zeros(len(entries))))
        findings = list(result.findings)
        for k, law in laws.items():
            inputs = evidence.inputs
            target = evidence.targets[:, k]
            seen = fit_at_points(law, inputs[evidence.seen], target[evidence.seen])[0]
            outputs = (
                formula_values([formula for _, formula in seen.entries], inputs) @ seen.coefficients
            )
            columns = formula_values([formula for _, formula in law.unknowns()], inputs)
            residual = fit_at_points(law, inputs, target)[1]
            errors = np.array(standard_errors(columns, residual, evidence.groups, self.rng))
            findings[k] = Finding(
                "library",
                _by_equation(law, law.coefficients, translator, k + 1)[k],
                evidence.held_out_share(k, target - outputs),
                errors=_by_equation(law, errors[: len(law.entries)], translator, k + 1)[k],
            )
        return replace(result, basis=basis, findings=findings)
