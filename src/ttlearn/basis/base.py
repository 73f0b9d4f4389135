"""What the solvers ask of a kernel and of a tensor-product basis."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from ttlearn.basis.called import CalledOperand
from ttlearn.kernels.gram import general_operand
from ttlearn.kernels.operand import GramOperand
from ttlearn.runtime.array_api import Array, NoFormula, namespace, reshaped, take

COLUMN_BLOCK = 32  # features whose local vectors are computed together


def column_blocks(X: Array) -> Iterator[tuple[slice, Array]]:
    """Yield some columns at a time: their places, and their values as (columns, samples)."""
    for left in range(0, X.shape[1], COLUMN_BLOCK):
        span = slice(left, min(left + COLUMN_BLOCK, X.shape[1]))
        yield span, X[:, span].T


def modes_of(span: slice, entries: Sequence[Array]) -> Iterator[Array]:
    """Yield a mode for each column, given each of its entries as an array (columns, samples)."""
    stacked = namespace(entries[0]).stack(list(entries), axis=1)
    if isinstance(stacked, np.ndarray):
        return iter(np.ascontiguousarray(stacked))
    places = np.arange((span.stop - span.start) * len(entries))
    rows = reshaped(stacked, len(places), -1)
    return (take(rows, mode, 0) for mode in places.reshape(-1, len(entries)))


def _definer(kind: type, name: str) -> type:
    return next(parent for parent in kind.__mro__ if name in vars(parent))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("ttlearn.")


class Kernel(BaseEstimator):
    """A similarity k(x, y) that kernel MANDy can work with.

    A subclass needs only ``__call__``. It is a scikit-learn object, so that a search can reach its
    settings, as in ``basis__alpha``: keep each argument of ``__init__`` under its own name.
    """

    #: k(x, x) = 1 for every x, so float32 has range enough.
    unit_diagonal = False

    #: Whether a class outside ttlearn says what the kernel's values are.
    is_users_own = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop what a built-in parent knows of its values, if the subclass changes them."""
        super().__init_subclass__(**options)
        if _is_ours(cls):
            return
        general = Basis if issubclass(cls, Basis) else Kernel
        if general is Basis and not _is_ours(_definer(cls, "__call__")):
            raise TypeError(
                f"{cls.__name__} is a Basis, whose kernel follows from local_vectors. To give "
                "__call__ instead, derive it from ttlearn.basis.Kernel."
            )
        if _is_ours(_definer(cls, "local_vectors" if general is Basis else "__call__")):
            return
        cls.is_users_own = True
        for name in ("operand", "unit_diagonal", "reach", "names"):
            if hasattr(general, name) and _is_ours(_definer(cls, name)):
                setattr(cls, name, getattr(general, name))

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Return k(x, y), with a row for each row of X and a column for each row of Y."""
        raise ValueError(f"{type(self).__name__} is a Kernel, and needs a method __call__(X, Y).")

    def resolve(self, X: np.ndarray) -> Self:
        """Check the settings, and return a copy with those that depend on the data filled in."""
        return copy.deepcopy(self)

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> GramOperand:
        """Prepare ``X`` for Gram blocks. ``general`` rules out the faster special forms."""
        return CalledOperand(self, X, dtype)

    def tensor_basis(self) -> "Basis | None":
        """Return the basis whose features have this kernel as their inner product, if any."""
        return None

    def reach(self) -> float | np.ndarray:
        """Return how far a feature may lie outside the training data before f(x) means nothing."""
        return math.inf

    def matching_operands(self, X: np.ndarray, Y: np.ndarray) -> tuple[GramOperand, GramOperand]:
        """Prepare X and Y in float64 and in the same form, as a Gram block needs."""
        first = self.operand(X, np.float64)
        second = self.operand(Y, np.float64)
        if first.form == second.form:
            return first, second
        return self.operand(X, np.float64, True), self.operand(Y, np.float64, True)


class Basis(Kernel):
    """A map from a sample to one short vector per mode, whose tensor product is its features.

    A subclass needs only ``local_vectors``.
    """

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return Basis.operand(self, X, np.float64).cross(Basis.operand(self, Y, np.float64))

    def local_vectors(self, X: np.ndarray) -> Iterator[np.ndarray]:
        """Yield, for each mode in turn, an array of shape (mode size, samples).

        If it takes its functions from ``namespace(X)``, ``to_torch`` and ``export`` can convert it.
        """
        raise ValueError(f"{type(self).__name__} is a Basis, and needs a method local_vectors(X).")

    def formula(self, X: Array) -> list[Array]:
        """Return the local vectors in the library of X, or refuse if they are NumPy's alone."""
        if isinstance(X, np.ndarray):
            return list(self.local_vectors(X))
        try:
            modes = list(self.local_vectors(X))
            if not all(isinstance(mode, type(X)) for mode in modes):
                raise TypeError("it yields other arrays than it is given")
        except Exception as error:  # NumPy's functions fail on other arrays in many ways
            raise NoFormula(
                f"the basis {self!r}. Write it with the functions of ttlearn.basis.namespace(X)"
            ) from error
        with np.errstate(all="ignore"):  # a graph forgets some sizes that it could know
            pairs = zip(modes, self.mode_sizes(np.ones((1, X.shape[1]))), strict=True)
        return [mode if mode.shape[0] else reshaped(mode, size, -1) for mode, size in pairs]

    def names(self, variables: Sequence[str]) -> list[list[str]]:
        """Return the formula of each entry of each mode."""
        with np.errstate(all="ignore"):
            sizes = self.mode_sizes(np.ones((1, len(variables))))
        return [[f"psi{mode}_{k}" for k in range(size)] for mode, size in enumerate(sizes)]

    def mode_sizes(self, X: np.ndarray) -> list[int]:
        """Return the length of each mode's local vector."""
        return [len(vectors) for vectors in self.local_vectors(X[:1])]

    def dimension(self, X: np.ndarray) -> int:
        """Return the number of tensor-product features."""
        return math.prod(self.mode_sizes(X))

    def tensor_basis(self) -> "Basis":
        return self

    def check_range(self, diagonal: np.ndarray) -> None:
        """Refuse samples whose k(x, x) is not finite."""
        if not np.isfinite(diagonal).all():
            raise ValueError(
                f"The kernel of {self!r} overflows on this data. Scale the features down, or use "
                "a bounded basis such as Trigonometric."
            )

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> GramOperand:
        offsets = np.cumsum([0, *self.mode_sizes(X)])
        values = np.empty((len(X), offsets[-1]), dtype)
        for start, vectors in zip(offsets, self.local_vectors(X), strict=False):
            values[:, start : start + len(vectors)] = vectors.T
        if not self.unit_diagonal:
            with np.errstate(over="ignore", invalid="ignore"):
                diagonal = np.add.reduceat(values**2, offsets[:-1], axis=1).prod(axis=1)
            self.check_range(diagonal)
        return general_operand(values, offsets, dtype)
