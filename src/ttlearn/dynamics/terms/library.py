"""The terms that an equation may have. A term names one entry of each mode of a basis."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ttlearn.basis import (
    Basis,
    Constant,
    CoordinateMajor,
    Cosine,
    Identity,
    Polynomial,
    Sign,
    SignedSquare,
    Sine,
)

WHOLE_LIBRARY = 300  # Up to this many terms, all are tried at once.
PENALTY_PER_DEGREE = 0.1  # Of two sets that fit alike, the one of lower degree wins.

VELOCITY_ENTRIES = Constant(), Identity(), Sign(), SignedSquare()

Term = tuple[int, ...]
Equation = Mapping[Term, float]  # the coefficient of each term


def choose_basis(basis: Any, degree: int) -> Basis:
    if basis is None or basis in ("polynomial", "auto"):
        return Polynomial(degree)
    if basis == "trigonometric":
        basis = [Identity(), Sine(), Cosine()]
    if isinstance(basis, list | tuple):
        return CoordinateMajor([Constant(), *(f for f in basis if f != Constant())])
    if not isinstance(basis, Basis):
        raise ValueError(
            "basis must be 'auto', 'polynomial', 'trigonometric', a list of functions, or a Basis "
            f"of ttlearn.basis; got {basis!r}."
        )
    return basis


class Library:
    """The terms of a basis up to a total degree.

    In a second-order equation, a term also names one of VELOCITY_ENTRIES for each velocity.
    """

    def __init__(self, basis: Basis, width: int, degree: int, velocities: int = 0) -> None:
        self.basis = basis
        self.degree = degree
        self.is_polynomial = isinstance(basis, Polynomial)
        self.width = width
        names = basis.names([f"x{k}" for k in range(width)])
        self.sizes = [len(mode) for mode in names]
        # Then a term involves only the modes whose entry is not 0.
        self.starts_with_one = all(mode[0] == "1" for mode in names)
        self.velocities = velocities * self.starts_with_one

    def modes(self, inputs: np.ndarray, noise: np.ndarray | None = None) -> list[np.ndarray]:
        """Return the local vectors of the inputs.

        Given the inputs' ``noise``, the powers become Hermite polynomials, whose means under that
        noise are the true powers.
        """
        modes = list(self.basis.local_vectors(inputs))
        if noise is not None and self.is_polynomial:
            for mode, x, sigma in zip(modes, inputs.T, noise, strict=True):
                for k in range(1, len(mode) - 1):
                    mode[k + 1] = x * mode[k] - k * sigma**2 * mode[k - 1]
        return modes

    def values(self, modes: Sequence[np.ndarray], terms: Sequence[Term]) -> np.ndarray:
        """Return the terms' values as (samples, terms). The velocities' modes may come last."""
        out = np.ones((len(terms), modes[0].shape[1]))
        for row, term in zip(out, terms, strict=True):
            for mode, entry in zip(modes, term, strict=False):
                if entry or not self.starts_with_one:
                    row *= mode[entry]
        return out.T

    def degree_of(self, term: Term) -> int:
        return sum(term) if self.is_polynomial else sum(map(bool, term))

    def in_order(self, terms: Iterable[Term]) -> list[Term]:
        return sorted(terms, key=lambda term: (self.degree_of(term), [-k for k in term]))

    def penalties(self, terms: Sequence[Term]) -> np.ndarray:
        """Return what each term must gain in fit to be kept."""
        return 1 + PENALTY_PER_DEGREE * np.array([self.degree_of(term) for term in terms])

    def up_to(self, degree: int, first: int = 0) -> Iterator[Term]:
        """Yield the terms up to that degree, of the modes from ``first`` on."""
        yield (0,) * (len(self.sizes) - first + self.velocities)
        for k in range(first, len(self.sizes)) if degree else ():
            for entry in range(1, self.sizes[k]):
                if (left := degree - self.degree_of((entry,))) >= 0:
                    yield from ((0,) * (k - first) + (entry, *t) for t in self.up_to(left, k + 1))

    def damping(self) -> list[Term]:
        """Return x^k x' for each variable: the terms with a velocity that integrate by parts."""
        units = np.eye(len(self.sizes) + self.velocities, dtype=int)
        powers = range(min(self.degree, self.sizes[0])) if self.is_polynomial else [0]
        return [
            tuple((power * units[k] + units[len(self.sizes) + k]).tolist())
            for k in range(self.velocities)
            for power in powers
        ]

    def whole(self) -> list[Term] | None:
        """Return all terms, or None if they are too many to try at once."""
        terms: Iterable[Term] = self.up_to(self.degree)
        if not self.starts_with_one or (
            not self.is_polynomial and math.prod(self.sizes) <= WHOLE_LIBRARY // 3
        ):
            terms = itertools.product(*map(range, self.sizes), *[[0]] * self.velocities)
        found = list(itertools.islice(terms, WHOLE_LIBRARY + 1))
        return found + self.damping() if len(found) <= WHOLE_LIBRARY else None

    def below(self, terms: Iterable[Term], most: int) -> list[Term]:
        """Return up to ``most`` terms whose entries are no later than those of some given term.

        A term of orthonormalised entries is a sum of such terms.
        """
        found: dict[Term, None] = {}
        for term in terms:
            lower = itertools.product(*(range(entry + 1) for entry in term))
            found |= dict.fromkeys(itertools.islice(lower, most))
            if len(found) >= most:
                break
        return list(found)
