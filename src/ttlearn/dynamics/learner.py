"""The estimator that learns equations from trajectories."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ttlearn.basis.layouts import NotFinite
from ttlearn.dynamics import simulation
from ttlearn.dynamics.diagnostics import spikes_in_words, warnings_of
from ttlearn.dynamics.measurements.controls import control_polynomials, controls_at
from ttlearn.dynamics.measurements.inputs import (
    Trajectories,
    checked_times,
    column_names,
    gather,
    numbers,
)
from ttlearn.dynamics.routes import Learning, Result
from ttlearn.dynamics.terms.formulas import Translator
from ttlearn.dynamics.terms.library import VELOCITY_ENTRIES, Library, Term, choose_basis
from ttlearn.dynamics.terms.notation import Notation
from ttlearn.runtime.checks import PoorFitWarning, check_choice, check_count, check_flag, warn
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.tensor.data_tensor import root_mean_squares

log = logging.getLogger(__name__)


@dataclass(eq=False, repr=False)
class EquationLearner(BaseEstimator):
    """Learn x' = f(x, u), x'' = f(x, u, x') or a map x -> f(x, u) from noisy measurements.

    Each equation is a short sum of terms. For a small system, the terms and their coefficients
    are those whose simulation best reproduces the record. A large system is fitted by regression.
    A ``PoorFitWarning`` says when the result should not be trusted.

    Parameters
    ----------
    degree : int, default=3
        The highest total degree of a term. With another basis, it is the most factors of a term.
    basis : {"polynomial", "auto", "trigonometric"}, list of functions or Basis, optional
        The functions that terms are made of, which are polynomials by default.
        "auto" adds sines and cosines, friction and saturating terms where they beat the
        polynomial. "trigonometric" has x, sin x and cos x. A list is applied to each variable.
    order : {1, 2}, default=1
        The derivative that the equations give. With 2, only positions need be measured.
    discrete : bool, default=False
        Whether to learn the map from one row to the next, in place of derivatives.
    route : {"auto", "search", "train"}, default="auto"
        How terms are found. "search" and "train" force the routes that suit large systems.
    random_state : int or RandomState, default=0
        The seed of the resampling that gives a regression's standard errors.

    Attributes
    ----------
    terms_ : list of dict
        For each equation, its coefficients by their exponents. There is an exponent for each
        variable, then each control, then each velocity if any equation has one. With other
        functions, the numbers are the indices of each mode's entry in ``basis_``.
    uncertainties_ : list of dict
        The standard errors, laid out like ``terms_``. There are none where a train is the model.
    variables_ : list of str
        The names of the states.
    controls_ : list of str
        The names of the controls.
    routes_ : list of str
        The route by which each equation was found.
    choice_ : str
        How the equations were found, in words.
    held_out_scores_ : array of shape (equations,)
        The share that each equation explains of data that its coefficients were not fitted to.
    trains_ : list
        For each equation, a TensorTrain where that is the model, and otherwise None.
    notes_ : list of str
        The warnings that ``fit`` gave.
    spikes_ : list of tuple
        The trajectory and the row of each spike that was set aside, counted from 0.
    starts_ : array or None
        The fitted states (and velocities) at each trajectory's first complete row. It is None
        unless the law was fitted by simulation, and NaN for a trajectory that was not used.

    Examples
    --------
    >>> import numpy as np
    >>> t = np.linspace(0, 10, 500)
    >>> spiral = np.exp(-t / 10)[:, None] * np.column_stack([np.cos(2 * t), np.sin(2 * t)])
    >>> EquationLearner().fit(spiral, t).equations()
    ["x0' = -0.1 x0 - 2 x1", "x1' = 2 x0 - 0.1 x1"]
    """

    degree: int = 3
    basis: Any = None
    order: int = 1
    discrete: bool = False
    route: str = "auto"
    random_state: Any = 0

    def _check_settings(self) -> None:
        check_count("degree", self.degree)
        check_count("order", self.order)
        check_flag("discrete", self.discrete)
        check_choice("route", self.route, ("auto", "search", "train"))
        if self.order > (1 if self.discrete else 2):
            raise ValueError(
                "order must be 1 or 2, and 1 for a map. Give earlier states or derivatives as "
                "further variables."
            )

    def fit(self, X: Any, t: Any = None, derivatives: Any = None, controls: Any = None) -> Self:
        """Find the equations, and return the estimator.

        Parameters
        ----------
        X : array or DataFrame, or a list of them
            A trajectory with one row for each time. Rows with a NaN are gaps.
        t : array or float, or a list of them, optional
            The times, the dates, or the time between rows. By default a row is one unit of time.
        derivatives : array or DataFrame, or a list of them, optional
            The derivatives of ``order`` at each row or, for a map, the next states. If they are
            given, the rows may be in any order.
        controls : array or DataFrame, or a list of them, optional
            The inputs at each row, which get no equation.
        """
        self._check_settings()
        self.__dict__.pop("terms_", None)
        data = gather(X, t, derivatives, controls)
        self.variables_ = data.variables
        self.controls_ = data.control_names
        self.n_features_in_ = data.inputs.shape[1]
        complete = data.inputs[~np.isnan(data.inputs).any(axis=1)]
        basis = choose_basis(self.basis, self.degree)
        basis = basis.resolve(complete) if len(complete) else basis
        velocities = len(data.variables) * (self.order == 2 and derivatives is None)
        library = Library(basis, complete.shape[1], self.degree, velocities)
        rng = check_random_state(self.random_state)
        widens = self.basis == "auto"
        with one_blas_thread():
            result = Learning(library, self.order, self.discrete, self.route, widens, rng).run(data)
        self.sizes_ = root_mean_squares(complete)
        self._keep(result, data, len(library.sizes))
        remarks = list(result.remarks)
        if self.spikes_:
            remarks.append(spikes_in_words(self.spikes_, bool(data.owners[-1])))
        if t is None and derivatives is None and not self.discrete:
            remarks.append("no times were given, so a row is one unit of time")
        self.choice_ = "; ".join(remarks)
        names = self._left_sides(self._notation())
        self.notes_ = list(warnings_of(result, names, self.variables_ + self.controls_))
        log.info("Equations: %s.", self.choice_)
        for note in self.notes_:
            warn(note, PoorFitWarning)
        return self

    def _keep(self, result: Result, data: Trajectories, modes: int) -> None:
        findings = result.findings
        self.basis_ = result.basis
        self.is_damped_ = any(any(term[modes:]) for found in findings for term in found.law)
        end = None if self.is_damped_ else modes
        self.uncertainties_ = [{t[:end]: e for t, e in (f.errors or {}).items()} for f in findings]
        self.trains_ = [found.train for found in findings]
        self.routes_ = [found.route for found in findings]
        self.held_out_scores_ = np.array([1 - found.unexplained for found in findings])
        firsts = np.searchsorted(data.owners, data.owners)
        self.spikes_ = [(int(data.owners[k]), int(k - firsts[k])) for k in result.spikes]
        self.starts_ = None
        if outcome := result.outcome:
            self.step_ = outcome.step
            self.starts_ = np.full((data.owners[-1] + 1, outcome.starts.shape[1]), np.nan)
            is_complete = data.is_complete
            for row, start in zip(outcome.start_rows, outcome.starts, strict=True):
                if not is_complete[firsts[row] : row].any():
                    self.starts_[data.owners[row]] = start
        self.terms_ = [{t[:end]: value for t, value in found.law.items()} for found in findings]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "terms_")

    def _notation(self, latex: bool = False) -> Notation:
        return Notation(self.basis_, self.variables_ + self.controls_, latex)

    def _left_sides(self, notation: Notation) -> list[str]:
        outputs = range(len(self.terms_))
        if len(outputs) != len(self.variables_):
            return [f"f{k}" for k in outputs]
        if self.discrete:
            return [notation.following(k) for k in outputs]
        return [notation.derivative(k, self.order) for k in outputs]

    def equations(self, digits: int = 4, latex: bool = False) -> list[str]:
        """Return one formula per variable, as text or LaTeX. A train is only described."""
        check_is_fitted(self)
        notation = self._notation(latex)
        lines = []
        lefts = self._left_sides(notation)
        for left, law, train in zip(lefts, self.terms_, self.trains_, strict=True):
            if train is None:
                lines.append(f"{left} = {notation.sum(law, digits)}")
                continue
            words = f"a tensor train of rank {max(train.ranks)}"
            if law:
                words += f", with {len(law):,} terms"
            lines.append(f"{left} = " + (rf"\text{{{words}}}" if latex else words))
        return lines

    def coefficients(self) -> list[tuple[str, str, float, float]]:
        """Return each coefficient's equation, term, value and standard error."""
        check_is_fitted(self)
        notation = self._notation()
        sides = zip(self._left_sides(notation), self.terms_, self.uncertainties_, strict=True)
        return [
            (left, notation.term(term), value, errors.get(term, np.nan))
            for left, law, errors in sides
            for term, value in law.items()
        ]

    def _right_side(self) -> Any:
        """Return the right-hand side as a function of the states, controls and velocities."""
        library = Library(self.basis_, len(self.sizes_), self.degree)
        laws = [{} if train else law for law, train in zip(self.terms_, self.trains_, strict=True)]
        terms: list[Term] = list(dict.fromkeys(term for law in laws for term in law))
        matrix = np.reshape([[law.get(t, 0.0) for law in laws] for t in terms], (-1, len(laws)))

        def evaluate(states: np.ndarray, controls: np.ndarray, speeds: np.ndarray) -> np.ndarray:
            modes = library.modes(np.hstack([states, controls]))
            damping = [np.vstack([f.entries(v[None]) for f in VELOCITY_ENTRIES]) for v in speeds.T]
            out = library.values(modes + damping, terms) @ matrix
            for k, train in enumerate(self.trains_):
                if train is not None:
                    out[:, k] = train.evaluate(modes)
            return out

        return evaluate

    def _states(self, X: Any, what: str, needs_speeds: bool) -> list[np.ndarray]:
        count = len(self.variables_)
        names = self.variables_
        speeds = [f"{name}'" for name in names]
        has_speeds = self.order == 2 and set(speeds) <= set(column_names(X) or ())
        values = numbers(X, what, names + speeds * has_speeds)
        allowed = {2 * count} if needs_speeds else {count, self.order * count}
        if values.shape[1] not in allowed:
            expected = ", ".join(names + speeds * needs_speeds)
            raise ValueError(f"{what} must have the columns {expected}; it has {values.shape[1]}.")
        if np.isnan(values).any():
            raise ValueError(f"{what} has gaps. Drop those rows.")
        return np.hsplit(values, [count])

    def _controls(self, controls: Any, rows: int) -> np.ndarray:
        values = np.zeros((rows, 0))
        if controls is not None:
            values = numbers(controls, "controls", self.controls_)
        if values.shape != (rows, len(self.controls_)) or np.isnan(values).any():
            expected = ", ".join(self.controls_) or "none"
            raise ValueError(f"Give the controls ({expected}) for each of the {rows} rows.")
        return values

    def predict(self, X: Any, controls: Any = None) -> np.ndarray:
        """Return the right-hand side at each row. Any velocities follow the states."""
        check_is_fitted(self)
        has_controls = self.controls_ and set(self.controls_) <= set(column_names(X) or ())
        if controls is None and has_controls:
            controls = X
        states, speeds = self._states(X, "X", self.is_damped_)
        return self._right_side()(states, self._controls(controls, len(states)), speeds)

    def simulate(self, x0: Any, t: Any, controls: Any = None) -> np.ndarray:
        """Return the states at the times t, with a row for each. A map takes one step a row.

        Parameters
        ----------
        x0 : array
            The states at the first time. For a second-order law the velocities may follow them;
            by default it starts at rest.
        t : array or int
            The times. For a map it may also be a number of rows.
        controls : array or callable, optional
            A row for each time, or a function of time. Steps are held until the next row, and any
            other control is interpolated smoothly.
        """
        check_is_fitted(self)
        if len(self.terms_) != len(self.variables_):
            raise ValueError("To simulate, fit derivatives with one column for each variable.")
        if np.ndim(t) == 0 and not self.discrete:
            raise ValueError("t must be the times to report, such as np.linspace(0, 10, 1001).")
        times = checked_times(1, t) if np.ndim(t) == 0 else checked_times(t, len(t))
        if hasattr(x0, "to_frame"):
            x0 = x0.to_frame().T
        first = x0 if hasattr(x0, "columns") else np.reshape(x0, (1, -1))
        states, speeds = (part[0] for part in self._states(first, "x0", False))
        count = len(states)
        size = count * self.order
        start = np.concatenate([states, speeds if len(speeds) else np.zeros(count)])[:size]
        sizes = np.tile(self.sizes_[:count], self.order)
        sizes[count:] /= np.diff(times).min() if len(times) > 1 else 1
        if not callable(controls):
            polynomials = control_polynomials(times, self._controls(controls, len(times)))
            path = self._compiled_path(start, times, polynomials, sizes)
            if path is not None:
                return path[:, :count]
            controls = partial(controls_at, times=times, polynomials=polynomials)
        evaluate = self._right_side()

        def rule(time: float, state: np.ndarray) -> np.ndarray:
            now = np.reshape(controls(time), (1, -1))
            try:
                rates = evaluate(state[None, :count], now, state[None, count:])
            except NotFinite:  # the path has reached a pole, which is a blow-up too
                return np.full(size, np.nan)
            return np.concatenate([state[count:], rates[0]])

        follow = simulation.iterate if self.discrete else simulation.integrate
        return follow(rule, start, times, sizes)[:, :count]

    def _compiled_path(
        self, start: np.ndarray, times: np.ndarray, controls: np.ndarray, sizes: np.ndarray
    ) -> np.ndarray | None:
        """Return the path, or None if the compiled integrator cannot follow this law."""
        translator = Translator.of(self.basis_, len(self.sizes_), len(self.variables_))
        if not translator or self.discrete or any(train is not None for train in self.trains_):
            return None
        law = translator.law(self.terms_)
        step = self.step_ or np.ptp(times) / len(times)
        return simulation.integrate_compiled(law, start, times, controls, sizes, self.order, step)
