"""PySINDy, run from a folder that the user names, over a grid of its settings."""

import importlib
import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ttlearn.datasets.flows import Law

SMOOTHING_POINTS = 11, 21, 41
HALF_WINDOW_POINTS = 20, 40, 80
WINDOWS = 1000
THRESHOLDS = 0.1, 0.03, 0.3, 0.01, 0.5, 0.003
RIDGES = 1e-10, 0.05
SEARCH_SECONDS = 15  # after which no further setting is begun


def _problems(ps: Any, X: np.ndarray, t: Any, Y: Any, degree: int) -> Iterator[tuple[Any, Any]]:
    """Its library's columns and the left-hand sides, for each way of treating the derivative."""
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


def candidates(X: np.ndarray, t: Any, Y: Any, degree: int) -> Iterator[list[Law]]:
    ps, started = importlib.import_module("pysindy"), time.perf_counter()
    terms = [*map(tuple, ps.PolynomialLibrary(degree).fit(X).powers_.tolist())]
    for columns, targets in _problems(ps, X, t, Y, degree):
        for ridge, threshold in itertools.product(RIDGES, THRESHOLDS):
            with warnings.catch_warnings(action="ignore"):
                found = ps.STLSQ(threshold, ridge).fit(columns, np.asarray(targets)).coef_
            yield [{terms[k]: row[k] for k in np.flatnonzero(row)} for row in found]
            if time.perf_counter() - started > SEARCH_SECONDS:
                return
