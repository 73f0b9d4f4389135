"""Bases made by laying functions out over modes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from ttlearn.basis.base import Basis
from ttlearn.basis.functions import Constant, Function, Monomial, UserFunction
from ttlearn.runtime.array_api import Array, namespace, take
from ttlearn.runtime.checks import check_count

Functions = Sequence[Function | Callable[..., np.ndarray]]


class NotFinite(ValueError):
    """A basis function has no finite value at some sample."""


def _as_function(function: Any) -> Function:
    if isinstance(function, Function):
        return function
    if isinstance(function, type) or not callable(function):
        raise ValueError(f"Expected a function such as Sine() or Monomial(2); got {function!r}.")
    return UserFunction(function)


@dataclass(frozen=True)
class Mode:
    """One local vector, made by applying each of ``functions`` to some coordinates."""

    functions: Functions
    coordinates: int | Sequence[int]

    def __post_init__(self) -> None:
        coordinates = np.atleast_1d(self.coordinates).tolist()
        if not coordinates or not len(self.functions):
            raise ValueError("A mode needs at least one function and one coordinate.")
        for coordinate in coordinates:
            check_count("A mode's coordinate", coordinate, least=0)
        object.__setattr__(self, "functions", tuple(self.functions))
        object.__setattr__(self, "coordinates", tuple(coordinates))

    def vectors(self, X: Array) -> Array:
        """Return the local vectors of the samples, as an array of shape (mode size, samples)."""
        coordinates = np.atleast_1d(self.coordinates)
        if coordinates.max() >= X.shape[1]:
            raise ValueError(
                f"A mode reads coordinate {coordinates.max()}, but the data has only "
                f"{X.shape[1]} features, numbered from 0."
            )
        xp = namespace(X)
        group = X.T[coordinates] if xp is np else take(X, coordinates, 1).T
        with np.errstate(all="ignore"):
            vectors = xp.concat([_as_function(f).entries(group) for f in self.functions])
        if xp is np and not np.isfinite(vectors).all():
            raise NotFinite(
                f"The basis gives NaN or infinity on coordinates {coordinates.tolist()}. "
                "Scale the data into the range of its functions."
            )
        return vectors

    def formulas(self, variables: Sequence[str]) -> list[str]:
        group = [variables[c] for c in np.atleast_1d(self.coordinates)]
        return [text for f in self.functions for text in _as_function(f).formulas(group)]


class _Layout(Basis):
    def lay_out(self, n_features: int) -> Sequence[Mode]:
        raise NotImplementedError

    def resolve(self, X: np.ndarray) -> Self:
        if not self.mode_sizes(X):
            raise ValueError(f"{self!r} has no modes. Give it at least one.")
        return clone(self)

    def local_vectors(self, X: Array) -> Iterator[Array]:
        return (mode.vectors(X) for mode in self.lay_out(X.shape[1]))

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        return [mode.formulas(variables) for mode in self.lay_out(len(variables))]


class Product(_Layout):
    """The tensor product of any list of modes, which may differ in size."""

    def __init__(self, modes: Sequence[Mode]) -> None:
        self.modes = modes

    def lay_out(self, n_features: int) -> Sequence[Mode]:
        if not all(isinstance(mode, Mode) for mode in self.modes):
            raise ValueError("Product takes a list of Mode(functions, coordinates).")
        return self.modes


class CoordinateMajor(_Layout):
    """A basis with one mode per coordinate, [f_1(x_i), ..., f_n(x_i)]."""

    def __init__(self, functions: Functions) -> None:
        self.functions = functions

    def lay_out(self, n_features: int) -> Sequence[Mode]:
        return [Mode(self.functions, coordinate) for coordinate in range(n_features)]


class FunctionMajor(_Layout):
    """A basis with one mode per function, [1, f(x_1), ..., f(x_d)].

    The leading 1 is left out unless ``constant`` is true.
    """

    def __init__(self, functions: Functions, constant: bool = True) -> None:
        self.functions = functions
        self.constant = constant

    def lay_out(self, n_features: int) -> Sequence[Mode]:
        lead = [Constant()] if self.constant else []
        return [
            Mode([*lead, _per_coordinate(_as_function(function))], range(n_features))
            for function in self.functions
        ]


@dataclass(frozen=True)
class _EachCoordinate(Function):
    """A user's function of one coordinate, applied to each of a group in turn."""

    function: UserFunction

    def entries(self, group: Array) -> Array:
        rows = (group[k : k + 1, :] for k in range(group.shape[0]))
        return namespace(group).concat([self.function.entries(row) for row in rows])

    def formula(self, variable: str) -> str:
        return self.function.formulas([variable])[0]


def _per_coordinate(function: Function) -> Function:
    return _EachCoordinate(function) if isinstance(function, UserFunction) else function


class Polynomial(_Layout):
    """A basis with the mode [1, x, ..., x^degree] for each coordinate x."""

    def __init__(self, degree: int = 3) -> None:
        self.degree = degree

    def lay_out(self, n_features: int) -> Sequence[Mode]:
        check_count("degree", self.degree, least=0)
        return CoordinateMajor([Monomial(k) for k in range(self.degree + 1)]).lay_out(n_features)
