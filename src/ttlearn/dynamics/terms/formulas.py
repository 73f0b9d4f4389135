"""Laws as formulas that the kernels can simulate, and their translation to and from a basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ttlearn.basis import Basis, CoordinateMajor, Mode, Polynomial, Product
from ttlearn.basis import functions as fn
from ttlearn.dynamics.terms.library import PENALTY_PER_DEGREE, VELOCITY_ENTRIES, Equation, Term
from ttlearn.kernels import flows

SLOPE_KINDS = {flows.SATURATION: flows.SATURATION_SLOPE, flows.HILL: flows.HILL_SLOPE}
OTHER_DEGREE = 4  # A non-polynomial term is penalised like a monomial of this degree.
SATURATING_DEGREE = 9  # A saturating term is penalised more, as its constant K is fitted too.


class Factor(NamedTuple):
    """A function of one variable. Its parameter is an exponent, a frequency or a constant K."""

    variable: int
    kind: int
    parameter: float = 0.0

    @property
    def degree(self) -> float:
        if self.kind == flows.POWER:
            return self.parameter
        if self.kind in SLOPE_KINDS:
            return SATURATING_DEGREE
        return OTHER_DEGREE + (self.parameter > 1)


Formula = tuple[Factor, ...]  # a product, in the order of its variables
Entry = tuple[int, Formula]  # an equation, and one of its terms


def degree(formula: Formula) -> float:
    return sum(factor.degree for factor in formula)


def penalties(formulas: Sequence[Formula]) -> np.ndarray:
    """Return what each term must gain in fit to be kept, where a constant term must gain 1."""
    return 1 + PENALTY_PER_DEGREE * np.array([degree(formula) for formula in formulas])


def is_monomial(formula: Formula) -> bool:
    return all(factor.kind == flows.POWER for factor in formula)


def saturates(formula: Formula) -> bool:
    return any(factor.kind in SLOPE_KINDS for factor in formula)


def scaled_constant(formula: Formula, by: float) -> Formula:
    """Return the formula with its K, if it has one, multiplied."""
    return tuple(
        factor._replace(parameter=factor.parameter * by) if factor.kind in SLOPE_KINDS else factor
        for factor in formula
    )


def packed(entries: Sequence[Entry], coefficients: Sequence[float] | np.ndarray) -> flows.Terms:
    """Return the kernels' arrays. Entries beyond the coefficients get the coefficient 0."""
    most = max((len(formula) for _, formula in entries), default=0)
    one = Factor(0, flows.POWER)
    rows = [formula + (one,) * (most - len(formula)) for _, formula in entries]
    table = np.array(rows, float).reshape(len(entries), most, 3)
    values = np.zeros(len(entries))
    values[: len(coefficients)] = coefficients
    return flows.Terms(
        np.array([equation for equation, _ in entries], np.int64),
        values,
        table[:, :, 0].astype(np.int64),
        table[:, :, 1].astype(np.int64),
        table[:, :, 2].copy(),
    )


def formula_values(formulas: Sequence[Formula], inputs: np.ndarray) -> np.ndarray:
    """Return an array of the shape (rows, formulas)."""
    terms = packed([(0, formula) for formula in formulas], [])
    return flows.term_values(terms, np.array(inputs, float, order="C"))


@dataclass(frozen=True)
class Law:
    """All equations of a system, as one list of terms."""

    entries: tuple[Entry, ...]
    coefficients: np.ndarray

    @cached_property
    def shape(self) -> frozenset[Entry]:
        """The terms, whatever their coefficients and constants."""
        return frozenset((k, scaled_constant(formula, 0)) for k, formula in self.entries)

    @cached_property
    def penalty(self) -> float:
        return sum(penalties([formula for _, formula in self.entries]).tolist())

    @cached_property
    def saturating(self) -> list[int]:
        """The indices of the entries that have a constant K."""
        return [k for k, (_, formula) in enumerate(self.entries) if saturates(formula)]

    @property
    def degree(self) -> float:
        """The highest degree of a term, where a non-polynomial one counts as 4 or more."""
        return max((degree(formula) for _, formula in self.entries), default=0)

    @property
    def is_polynomial(self) -> bool:
        return all(is_monomial(formula) for _, formula in self.entries)

    @property
    def jumps(self) -> bool:
        return any(factor.kind == flows.SIGN for _, formula in self.entries for factor in formula)

    def unknowns(self) -> list[Entry]:
        """Return a term for each fitted number: the law's own terms, then a slope for each K."""
        unknowns = list(self.entries)
        for equation, formula in (self.entries[k] for k in self.saturating):
            slope = (f._replace(kind=SLOPE_KINDS.get(f.kind, f.kind)) for f in formula)
            unknowns.append((equation, tuple(slope)))  # the derivative by the logarithm of K
        return unknowns

    def moved(self, step: np.ndarray) -> Self:
        """Return the law after a step in the coefficients of ``unknowns``."""
        count = len(self.entries)
        entries = list(self.entries)
        coefficients = self.coefficients + step[:count]
        for k, change in zip(self.saturating, step[count:], strict=True):
            logarithm = np.clip(change / (self.coefficients[k] or 1.0), -1, 1)
            equation, formula = entries[k]
            entries[k] = equation, scaled_constant(formula, float(np.exp(logarithm)))
        return replace(self, entries=tuple(entries), coefficients=coefficients)


def _factor_of(function: object, variable: int) -> Factor | None:
    match function:
        case fn.Constant():
            return Factor(variable, flows.POWER, 0)
        case fn.Identity():
            return Factor(variable, flows.POWER, 1)
        case fn.Monomial(degree=power):
            return Factor(variable, flows.POWER, power)
        case fn.Sine(alpha=alpha):
            return Factor(variable, flows.SINE, alpha)
        case fn.Cosine(alpha=alpha):
            return Factor(variable, flows.COSINE, alpha)
        case fn.Sign():
            return Factor(variable, flows.SIGN)
        case fn.SignedSquare():
            return Factor(variable, flows.DRAG)
        case fn.Saturation(constant=constant, power=1 | 2 as power):
            return Factor(variable, flows.SATURATION if power == 1 else flows.HILL, constant)
    return None


def _function_of(factor: Factor) -> fn.Function:
    if factor.kind in SLOPE_KINDS:
        return fn.Saturation(factor.parameter, 1 if factor.kind == flows.SATURATION else 2)
    if factor.kind in (flows.SINE, flows.COSINE):
        return (fn.Sine if factor.kind == flows.SINE else fn.Cosine)(factor.parameter)
    return fn.Sign() if factor.kind == flows.SIGN else fn.SignedSquare()


def widened_basis(most_power: int, width: int, formulas: Sequence[Formula]) -> Basis:
    """Return the polynomial basis, with the other functions that occur after each mode's powers."""
    factors = sorted(
        {factor for formula in formulas for factor in formula if factor.kind != flows.POWER}
    )
    if all(factor.variable >= width for factor in factors):
        return Polynomial(most_power)
    powers = [fn.Monomial(k) for k in range(most_power + 1)]
    others = [
        [_function_of(factor) for factor in factors if factor.variable == k] for k in range(width)
    ]
    return Product([Mode([*powers, *functions], k) for k, functions in enumerate(others)])


class Translator:
    """Translates between formulas and a basis's terms, which name an entry of each mode."""

    def __init__(self, factors: list[list[Factor]]) -> None:
        self.factors = factors

    @classmethod
    def of(cls, basis: Basis, width: int, velocities: int) -> Self | None:
        """Return None unless mode k starts with 1, and has only known functions of variable k."""
        if not isinstance(basis, Polynomial | CoordinateMajor | Product):
            return None
        modes = basis.lay_out(width)
        if [mode.coordinates for mode in modes] != [(k,) for k in range(width)]:
            return None
        functions = [*(mode.functions for mode in modes), *[VELOCITY_ENTRIES] * velocities]
        factors = []
        for k, mode in enumerate(functions):
            known = [factor for function in mode if (factor := _factor_of(function, k))]
            if len(set(known)) < len(mode) or known[0] != Factor(k, flows.POWER):
                return None
            factors.append(known)
        return cls(factors)

    def formula(self, term: Term) -> Formula:
        return tuple(
            factors[entry] for factors, entry in zip(self.factors, term, strict=False) if entry
        )

    def term(self, formula: Formula) -> Term:
        entries = [0] * len(self.factors)
        for factor in formula:
            entries[factor.variable] = self.factors[factor.variable].index(factor)
        return tuple(entries)

    def law(self, equations: Sequence[Equation]) -> Law:
        entries = [
            (k, self.formula(term)) for k, equation in enumerate(equations) for term in equation
        ]
        values = [value for equation in equations for value in equation.values()]
        return Law(tuple(entries), np.array(values, float))
