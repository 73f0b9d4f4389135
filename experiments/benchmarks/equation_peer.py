"""PySINDy, run from a folder that the user names, over a grid of its settings."""

import importlib
import itertools
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttlearn.datasets.flows import Monomials
from ttlearn.dynamics.measurements.controls import control_polynomials
from ttlearn.dynamics.simulation import integrate_compiled
from ttlearn.dynamics.terms import formulas
from ttlearn.kernels import flows

SMOOTHING_POINTS = 11, 21, 41
HALF_WINDOW_POINTS = 20, 40, 80
WINDOWS = 1000
THRESHOLDS = 0.1, 0.03, 0.3, 0.01, 0.5, 0.003
RIDGES = 1e-10, 0.05
SEARCH_SECONDS = 15  # after which no further setting is begun
# For records whose true law is not known.
SHORT_SMOOTHING_POINTS = 5, 11, 21
SIMULATED_ROWS = 5000
SHORT_THRESHOLDS = 0.3, 0.1, 0.03, 0.003
CHOOSING = 1e-6, 40  # the integrator's tolerance and most steps a row, while laws are compared


def _problems(ps: Any, X: np.ndarray, t: Any, Y: Any, degree: int) -> Iterator[tuple[Any, Any]]:
    """Yield the library's columns and the left-hand sides, for each way of differentiating."""
    columns = np.asarray(ps.PolynomialLibrary(degree).fit_transform(X))
    if Y is not None:
        yield columns, Y
        return
    np.random.seed(0)  # it draws its windows from the global state
    for half, points in zip(HALF_WINDOW_POINTS, SMOOTHING_POINTS, strict=True):
        window = {"K": WINDOWS, "H_xt": half * (t[1] - t[0]), "spatiotemporal_grid": t}
        weak = ps.WeakPDELibrary(ps.PolynomialLibrary(degree), **window)
        yield np.asarray(weak.fit_transform(X)), np.asarray(weak.convert_u_dot_integral(X))
        smoother = ps.SmoothedFiniteDifference(smoother_kws={"window_length": points})
        rates = smoother(X, t)
        yield np.asarray(ps.PolynomialLibrary(degree).fit_transform(smoother.smoothed_x_)), rates


def candidates(X: np.ndarray, t: Any, Y: Any, degree: int) -> Iterator[list[Monomials]]:
    ps = importlib.import_module("pysindy")
    started = time.perf_counter()
    terms = [*map(tuple, ps.PolynomialLibrary(degree).fit(X).powers_.tolist())]
    for columns, targets in _problems(ps, X, t, Y, degree):
        for ridge, threshold in itertools.product(RIDGES, THRESHOLDS):
            with warnings.catch_warnings(action="ignore"):
                found = ps.STLSQ(threshold, ridge).fit(columns, np.asarray(targets)).coef_
            yield [{terms[k]: row[k] for k in np.flatnonzero(row)} for row in found]
            if time.perf_counter() - started > SEARCH_SECONDS:
                return


@dataclass(frozen=True)
class PeerModel:
    """A law of PySINDy's. Our integrator simulates it, so both sides are simulated alike."""

    law: formulas.Law
    sizes: np.ndarray

    @property
    def terms_(self) -> list[set]:
        """Each equation's exponents. Any other function stands as None."""
        count = len(self.sizes)
        terms: list[set] = [set() for _ in range(count)]
        for equation, formula in self.law.entries:
            powers = {factor.variable: int(factor.parameter) for factor in formula}
            exponents = tuple(powers.get(k, 0) for k in range(count))
            terms[equation].add(exponents if formulas.is_monomial(formula) else None)
        return terms

    def simulate(
        self, start: np.ndarray, t: np.ndarray, controls: Any = None, accuracy: tuple = ()
    ) -> np.ndarray:
        polynomials = control_polynomials(
            t, np.zeros((len(t), 0)) if controls is None else controls
        )
        path = integrate_compiled(self.law, start, t, polynomials, self.sizes, 1, 0.0, *accuracy)
        return np.full((len(t), len(start)), np.nan) if path is None else path


def _libraries(ps: Any, inputs: np.ndarray) -> Iterator[tuple[np.ndarray, list[formulas.Formula]]]:
    """Yield polynomials of degree 1 to 3, and those up to degree 2 with sines and cosines."""
    kinds = flows.SINE, flows.COSINE
    waves = [(formulas.Factor(k, term, 1.0),) for k in range(inputs.shape[1]) for term in kinds]
    wave_columns = np.asarray(ps.FourierLibrary().fit_transform(inputs))
    for degree in (1, 2, 3):
        library = ps.PolynomialLibrary(degree).fit(inputs)
        columns = np.asarray(library.transform(inputs))
        monomials = [
            tuple(formulas.Factor(k, flows.POWER, power) for k, power in enumerate(term) if power)
            for term in library.powers_.tolist()
        ]
        yield columns, monomials
        if degree < 3:
            yield np.hstack([columns, wave_columns]), monomials + waves


def _derivatives(ps: Any, X: np.ndarray, t: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield states and their rates, for each way of differentiating."""
    steps = np.diff(t)
    clock = float(steps.mean()) if np.ptp(steps) < 1e-6 * steps.mean() else t
    yield X, np.asarray(ps.FiniteDifference(4)(X, clock))
    for points in (window for window in SHORT_SMOOTHING_POINTS if 2 * window < len(X)):
        smoother = ps.SmoothedFiniteDifference(smoother_kws={"window_length": points})
        rates = np.asarray(smoother(X, clock))
        yield np.asarray(smoother.smoothed_x_), rates


def _laws(ps: Any, X: np.ndarray, t: np.ndarray, controls: np.ndarray) -> Iterator[formulas.Law]:
    for states, rates in _derivatives(ps, X, t):
        for columns, terms in _libraries(ps, np.hstack([states, controls])):
            raw = np.ones(len(terms)), np.ones(X.shape[1])
            scaled = np.sqrt(np.mean(columns**2, axis=0)) + 1e-300, rates.std(axis=0) + 1e-300
            for (units, rate_units), threshold in itertools.product(
                (raw, scaled), SHORT_THRESHOLDS
            ):
                optimiser = ps.STLSQ(threshold, RIDGES[0]).fit(columns / units, rates / rate_units)
                found = np.asarray(optimiser.coef_) * rate_units[:, None] / units
                entries = tuple((int(k), terms[j]) for k, j in np.argwhere(found))
                yield formulas.Law(entries, found[found != 0])


def best_simulation(
    X: np.ndarray, t: np.ndarray, controls: np.ndarray | None = None, term_price: float = 1e-4
) -> PeerModel:
    """Return the law, of all settings, whose simulation from the first row fits the record best.

    A term must explain the share ``term_price`` of the variance.
    """
    ps = importlib.import_module("pysindy")
    controls = np.zeros((len(t), 0)) if controls is None else controls
    rows = slice(SIMULATED_ROWS)

    def cost(model: PeerModel) -> float:
        path = model.simulate(X[0], t[rows], controls[rows], CHOOSING)
        missed = np.mean((path - X[rows]) ** 2 / X.var(axis=0))
        return float(np.nan_to_num(missed, nan=np.inf)) + term_price * len(model.law.entries)

    sizes = np.abs(X).max(axis=0)
    laws = {law.coefficients.tobytes(): law for law in _laws(ps, X, t, controls)}
    return min((PeerModel(law, sizes) for law in laws.values()), key=cost)
