"""ODEBench's 63 systems (d'Ascoli et al.), read from its JSON file: EquationLearner and PySINDy."""

import ast
import importlib.util
import itertools
import json
import multiprocessing
import operator
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from sklearn.metrics import r2_score

from benchmarks import equation_peer
from benchmarks.equations import OURS, THEIRS
from ttlearn.dynamics import EquationLearner
from ttlearn.runtime.threads import one_blas_thread

TIMES = np.linspace(0, 10, 150)
GOOD_R2 = 0.9
SEED = 21  # of the published run. The method was designed with the seeds 0 and 1.
# Each setting's noise, and the share of the rows that it keeps.
SETTINGS = {
    "no noise": (0.0, 1.0),
    "1% noise": (0.01, 1.0),
    "5% noise": (0.05, 1.0),
    "1% noise, half the rows": (0.01, 0.5),
}
OPERATIONS: dict[Any, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    "sin": np.sin,
    "cos": np.cos,
    "cot": lambda x: 1 / np.tan(x),
    "exp": np.exp,
    "log": np.log,
    "Abs": np.abs,
}


def _value(node: ast.expr, x: np.ndarray) -> Any:
    """Evaluate a formula in x_0, x_1, ... The file's text is never run as code."""
    match node:
        case ast.Constant(value=value):
            return value
        case ast.Name(id=name):
            return x[int(name.removeprefix("x_"))]
        case ast.BinOp(left=left, op=op, right=right):
            return OPERATIONS[type(op)](_value(left, x), _value(right, x))
        case ast.UnaryOp(op=op, operand=operand):
            return OPERATIONS[type(op)](_value(operand, x))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return OPERATIONS[name](_value(argument, x))
    raise ValueError(f"ODEBench's formula {ast.unparse(node)} is not understood.")


@dataclass(frozen=True)
class System:
    number: int
    formulas: list[ast.expr]
    starts: list[list[float]]

    def rates(self, x: np.ndarray, _: float = 0.0) -> list[Any]:
        return [_value(formula, x) for formula in self.formulas]

    def paths(self) -> list[np.ndarray]:
        return [odeint(self.rates, x, TIMES, rtol=1e-12, atol=1e-13) for x in self.starts]

    def monomials(self) -> list[set[tuple[int, ...]]] | None:
        """Return each equation's exponents, or None unless all are polynomials up to degree 3."""
        count = len(self.formulas)
        powers = [
            exponents
            for exponents in itertools.product(range(4), repeat=count)
            if sum(exponents) <= 3
        ]
        points = np.random.default_rng(0).uniform(-3, 3, (300, count))
        columns = np.prod(points[:, None] ** np.array(powers), axis=2)
        with np.errstate(invalid="ignore"):
            rates = np.nan_to_num(np.transpose(self.rates(points.T)))
        coefficients = np.linalg.lstsq(columns, rates, rcond=None)[0]
        if np.abs(columns @ coefficients - rates).max() > 1e-9:
            return None
        return [
            {powers[k] for k in np.flatnonzero(np.abs(exponents) > 1e-9)}
            for exponents in coefficients.T
        ]


def read_systems(file: Path) -> list[System]:
    return [
        System(
            column["id"],
            [ast.parse(text, mode="eval").body for text in column["substituted"][0]],
            column["init"],
        )
        for column in json.loads(file.read_text(encoding="utf-8"))
    ]


def score(true: np.ndarray, simulated: np.ndarray) -> float:
    """Return R^2, weighted by the variables' variances, or minus infinity after a blow-up."""
    if not np.abs(simulated).max() < 1e100:
        return -np.inf
    return float(r2_score(true, simulated, multioutput="variance_weighted"))


def measure_system(side: str, setting: str, system: System, seed: int = SEED) -> dict[str, Any]:
    """Fit one side to noisy rows of the first path, and score its simulations of both paths."""
    noise, share = SETTINGS[setting]
    rng = np.random.default_rng([seed, system.number])
    paths = system.paths()
    X = paths[0] * (1 + noise * rng.standard_normal(paths[0].shape))
    rows = np.sort(rng.permutation(len(X))[: round(share * len(X))])
    row: dict[str, Any] = {"setting": setting, "by": side, "system": system.number}
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), one_blas_thread():
        try:
            model: Any
            if side == OURS:
                model = EquationLearner(basis="auto").fit(X[rows], TIMES[rows])
            else:
                model = equation_peer.best_simulation(X[rows], TIMES[rows])
        except (ValueError, np.linalg.LinAlgError) as error:
            return row | {"failure": str(error)}
        row["seconds"] = time.perf_counter() - started
        first, second = (score(path, model.simulate(path[0], TIMES)) for path in paths)
    return row | {
        "first_r2": first,
        "second_r2": second,
        "exact": [set(law) for law in model.terms_] == system.monomials(),
        "is_warned": bool(model.notes_) if side == OURS else None,
        "equations": "; ".join(model.equations(3)) if side == OURS else None,
        "warnings": " ".join(model.notes_) if side == OURS else None,
    }


def measure_odebench(file: Path, peers: Path | None) -> Iterator[dict[str, Any]]:
    """Yield a row for each system, setting and side. Each core takes one system at a time."""
    sys.path.extend([str(peers)] if peers else [])
    sides = [OURS, THEIRS] if importlib.util.find_spec("pysindy") else [OURS]
    systems = read_systems(file)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for setting, side in itertools.product(SETTINGS, sides):
            yield from pool.map(partial(measure_system, side, setting), systems)
            print(f"ODEBench, {setting}, {side}: done", flush=True)


def counts(rows: pd.DataFrame) -> pd.DataFrame:
    """Return, for each setting and side, the number of systems with each outcome."""
    reconstructs = rows.first_r2 > GOOD_R2
    is_exact = rows.exact.eq(True)
    is_warned = rows.is_warned.eq(True)
    outcomes = {
        "Errors": rows.first_r2.isna(),
        "Reconstructs": reconstructs,
        "Generalises": rows.second_r2 > GOOD_R2,
        "Exact": is_exact,
        "Exact but warned": is_exact & is_warned,
        "Wrong with no warning": ~reconstructs & ~is_warned,
    }
    table = pd.DataFrame(outcomes).groupby([rows.setting, rows.by], sort=False).sum()
    table["Median seconds"] = rows.groupby(["setting", "by"]).seconds.median().round(2)
    return table
