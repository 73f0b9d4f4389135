"""Simulated trajectories with known equations, for the command line and the benchmark."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import odeint

from ttlearn.runtime.checks import check_count, check_number

Monomials = dict[tuple[int, ...], float]  # {exponents: coefficient}


def _law(count: int, *terms: tuple[float, Sequence[int]]) -> Monomials:
    """Build a law from pairs of a coefficient and the variables that it multiplies."""
    law: Monomials = {}
    for value, factors in terms:
        powers = Counter(factors)
        key = tuple(powers[k] for k in range(count))
        law[key] = law.get(key, 0.0) + value
    return {key: value for key, value in law.items() if value}


def law_error(found: Sequence[Monomials], true: Sequence[Monomials]) -> float:
    """Return the relative Euclidean error of all coefficients."""
    pairs = zip(found, true, strict=True)
    errors = [a.get(term, 0) - b.get(term, 0) for a, b in pairs for term in a | b]
    return math.hypot(*errors) / math.hypot(*(value for law in true for value in law.values()))


@dataclass(frozen=True)
class Flow:
    laws: list[Monomials]
    start: Sequence[float]
    step: float = 0.01

    def rates(self, X: np.ndarray) -> np.ndarray:
        out = np.zeros((len(X), len(self.laws)))
        for column, law in zip(out.T, self.laws, strict=True):
            for term, value in law.items():
                column += value * math.prod(X[:, k] ** n for k, n in enumerate(term) if n)
        return out

    def measure(self, points: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return noisy states and their times, on a path that begins near ``start``.

        ``noise`` is a share of each variable's standard deviation.
        """
        check_count("points", points, least=2)
        check_number("noise", noise)
        rng = np.random.default_rng(seed)
        times = np.arange(points) * self.step
        terms = np.array([term for law in self.laws for term in law])
        values = np.array([value for law in self.laws for value in law.values()])
        owners = np.repeat(range(len(self.laws)), [len(law) for law in self.laws])
        start = self.start * (1 + 0.1 * rng.standard_normal(len(self.laws)))
        X = odeint(
            lambda x, _: np.bincount(owners, values * np.prod(x**terms, axis=1)),
            *(start, times),
            rtol=1e-11,
            atol=1e-11,
        )
        return X + noise * X.std(axis=0) * rng.standard_normal(X.shape), times


def flow(start: Sequence[float], *laws: Sequence[tuple], step: float = 0.01) -> Flow:
    return Flow([_law(len(start), *terms) for terms in laws], start, step)


def lorenz() -> Flow:
    """Return the Lorenz system, with its usual chaotic constants."""
    x, y, z = range(3)
    return flow(
        [-8, 8, 27],
        [(-10, [x]), (10, [y])],
        [(28, [x]), (-1, [y]), (-1, [x, z])],
        [(-8 / 3, [z]), (1, [x, y])],
    )


def van_der_pol(mu: float = 2.0) -> Flow:
    """Return the Van der Pol oscillator."""
    x, y = range(2)
    return flow([1, 0.5], [(1, [y])], [(-1, [x]), (mu, [y]), (-mu, [x, x, y])])


def lorenz96(count: int, forcing: float = 8.0) -> Flow:
    """Return the Lorenz-96 system of ``count`` variables on a ring."""

    def terms(i: int) -> list[tuple]:
        far = (i - 2) % count
        before = (i - 1) % count
        after = (i + 1) % count
        return [(forcing, []), (-1, [i]), (1, [after, before]), (-1, [far, before])]

    return flow([forcing] * count, *map(terms, range(count)))


def fpu_chain(count: int, beta: float = 0.7) -> Flow:
    """Return the Fermi-Pasta-Ulam chain, whose laws give accelerations."""

    def terms(i: int) -> list[tuple]:
        return [
            (strength * math.comb(n, k) * (-1) ** (n - k), [j] * k + [i] * (n - k))
            for j in (i - 1, i + 1)
            for n, strength in ((1, 1.0), (3, beta))
            for k in range(n + 1 if 0 <= j < count else 1)
        ]

    return flow([0] * count, *map(terms, range(count)))


def epidemic_step(P: np.ndarray, seed: int, contacts: int = 10) -> np.ndarray:
    """Return each node's chance of being ill one step later, with random contacts and rates."""
    rng = np.random.default_rng(seed)
    following = np.empty_like(P)
    for i, infected in enumerate(P.T):
        others = rng.choice(np.delete(np.arange(P.shape[1]), i), contacts, replace=False)
        spared = np.prod(1 - rng.uniform(0.25, 0.75, contacts) * P[:, others], axis=1)
        following[:, i] = 0.5 * infected + (1 - infected) * (1 - spared)
    return following
