"""EquationLearner beside PySINDy."""

import importlib.util
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import equation_peer
from benchmarks.timing import OURS, Measurements, in_new_process
from ttlearn.datasets import flows
from ttlearn.datasets.flows import Flow, Monomials, law_error
from ttlearn.dynamics import EquationLearner
from ttlearn.lab.evaluation import relative_error
from ttlearn.runtime.memory import peak_memory

POINTS = 5000
SEEDS = 10
NODES = 20
TRAINS = "ttlearn, route='train'"
THEIRS = "PySINDy"
BOTH_SIDES = {OURS: SEEDS, THEIRS: SEEDS}
LAWLESS = "White noise", "Random walk", "Lorenz, x hidden", "Lorenz, y hidden", "Lorenz, z hidden"

METHOD = """Ours has no setting but the degree. PySINDy fits STLSQ to smoothed differences (three
widths) and to its weak form (three widths), at six thresholds and two ridges, and begins no setting
after 15 s. **It then gets the setting nearest to the true equations, for each seed**, which no user
could choose. Its time is that search's. On the epidemic map, where no degree suits it, it has
degree 2.

Trajectories have 5,000 points, 0.01 apart. Noise is Gaussian, as a share of each variable's
standard deviation. An error is the relative Euclidean error of all coefficients or, for the
epidemic map, of predictions at 1,000 new states. Errors and times are medians over the seeds. Each
row ran in a process of its own, whose peak memory includes Python and the libraries."""


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    t: np.ndarray | None = None
    Y: np.ndarray | None = None
    laws: list[Monomials] | None = None
    test: tuple[np.ndarray, np.ndarray] | None = None

    def judge(self, laws: list[Monomials], predict: Callable | None = None) -> tuple[bool, float]:
        """Return whether any term of these laws is wrong, and their error."""
        if self.laws:
            return [*map(set, laws)] != [*map(set, self.laws)], law_error(laws, self.laws)
        if self.test is None:
            return True, math.nan
        return True, relative_error((predict or Flow(laws, []).rates)(self.test[0]), self.test[1])


# A name, the problem for each seed, the degree, and the number of seeds that each side gets.
Case = tuple[str, Callable[[int], Problem], int, dict[str, int]]


def _trajectory(system: Flow, noise: float, seed: int) -> Problem:
    return Problem(*system.measure(POINTS, noise, seed), laws=system.laws)


def _chain(count: int, states: int, seed: int) -> Problem:
    system = flows.fpu_chain(count)
    X = np.random.default_rng(seed).uniform(-1, 1, (states, count))
    return Problem(X, Y=system.rates(X), laws=system.laws)


def _epidemic(seed: int) -> Problem:
    P = np.random.default_rng(seed).random((2000, NODES)) ** 2
    following = flows.epidemic_step(P, seed)[:, :1]
    return Problem(P[:1000], Y=following[:1000], test=(P[1000:], following[1000:]))


def _lawless(name: str, seed: int) -> Problem:
    X, t = flows.lorenz().measure(POINTS, 0.01, seed)
    if name.startswith("Lorenz"):
        return Problem(np.delete(X, "xyz".index(name[8]), axis=1), t)
    noise = np.random.default_rng(seed).standard_normal(X.shape)
    return Problem(noise.cumsum(axis=0) if name == "Random walk" else noise, t)


def small_systems() -> Iterator[Case]:
    """Yield the long records that are fitted by simulation, with and without a law."""
    for name, system in (("Lorenz", flows.lorenz()), ("Van der Pol", flows.van_der_pol())):
        for noise in (0.01, 0.03, 0.1):
            yield f"{name}, {noise:.0%} noise", partial(_trajectory, system, noise), 3, BOTH_SIDES
    for name in LAWLESS:
        yield name, partial(_lawless, name), 3, {OURS: SEEDS}


def large_systems() -> Iterator[Case]:
    """Yield the systems that are fitted by regression."""
    problem = partial(_trajectory, flows.lorenz96(20), 0.001)
    yield "Lorenz-96, 20 variables, 0.1% noise", problem, 2, {OURS: SEEDS, THEIRS: 3}
    for count, states, sides in (
        (5, 1000, {OURS: 1, THEIRS: 1}),
        (10, 1000, {OURS: 1, THEIRS: 1}),
        (20, 1000, {OURS: SEEDS, TRAINS: 1, THEIRS: 1}),
        (50, 1400, {OURS: 1, TRAINS: 1, THEIRS: 1}),
    ):
        yield f"FPU-{count}, {states:,} states", partial(_chain, count, states), 3, sides
    yield "Epidemic map, one node", _epidemic, 1, BOTH_SIDES


def _ours(problem: Problem, degree: int, route: str) -> dict[str, Any]:
    model = EquationLearner(degree, route=route)
    with warnings.catch_warnings(action="ignore"):
        model.fit(problem.X, problem.t, problem.Y)
    wrong, error = problem.judge(model.terms_, model.predict)
    note = ", ".join(sorted(set(model.routes_)))
    return {"wrong": wrong, "error": error, "warned": bool(model.notes_), "note": note}


def _theirs(problem: Problem, degree: int) -> dict[str, Any]:
    found = equation_peer.candidates(problem.X, problem.t, problem.Y, max(degree, 2))
    wrong, error = min(map(problem.judge, found))
    return {"wrong": wrong, "error": error}


def _side(side: str, make: Callable, degree: int, seeds: int, peers: Path | None) -> dict[str, Any]:
    sys.path.extend([str(peers)] if peers else [])
    if side == THEIRS and importlib.util.find_spec("pysindy") is None:
        return {"samples": 0, "seconds": None, "note": "not run: no module pysindy"}
    ours = partial(_ours, route="train" if side == TRAINS else "auto")
    solve = partial(_theirs) if side == THEIRS else ours
    rows = []
    solve(_chain(5, 100, 0), 1)  # loads the libraries and kernels
    for problem in map(make, range(seeds)):
        started = time.perf_counter()
        rows.append(solve(problem, degree) | {"seconds": time.perf_counter() - started})
    table = pd.DataFrame(rows)
    return {
        "samples": len(problem.X),
        "seconds": table.seconds.median(),
        "seeds": seeds,
        "right": (~table.wrong).sum() if problem.laws else None,
        "median_error": table.error.median() if table.error.notna().any() else None,
        "warned": table.warned.sum() if "warned" in table else None,
        "peak_memory_mb": peak_memory() / 1e6,
        "note": rows[0].get("note"),
    }


def measure_equations(
    found: Measurements, cases: Iterable[Case], peers: Path | None, quick: bool
) -> None:
    for name, make, degree, sides in cases:
        for side, seeds in sides.items():
            if not quick or (side != TRAINS and not name.startswith(("FPU-50", "Lorenz-96"))):
                seeds = 1 if quick else seeds
                found.add(name, side, **in_new_process(_side, side, make, degree, seeds, peers))
