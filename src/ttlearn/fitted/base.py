"""What every fitted tensor answers for itself, so that nothing above it tests its type."""

import contextlib
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ttlearn.basis import Basis, Kernel
from ttlearn.runtime.array_api import Array, NoFormula, prefers_formula
from ttlearn.tensor import TensorTrain, entanglement

SLICE_VALUES = 4_000_000

Arrays = dict[str, Any]  # each an array, or a list of arrays


def tensor_basis(kernel: Kernel) -> Basis:
    """Return the kernel as a basis with local vectors, or refuse it."""
    if not isinstance(kernel, Basis):
        raise ValueError(
            f"{kernel!r} has no tensor-product features. Use a basis such as "
            "Trigonometric; only kernel MANDy's fit and predict work without one."
        )
    return kernel


@dataclass(frozen=True, eq=False)
class FittedTensor(ABC):
    """The function f(x) = Xi^T Psi(x), less any intercept.

    A subclass is a frozen dataclass, and a model file stores its fields.
    """

    basis: Any

    @property
    @abstractmethod
    def size(self) -> int:
        """The count of the fitted numbers that it predicts with."""

    @abstractmethod
    def outputs(self, X: np.ndarray) -> np.ndarray:
        """Return f(x) for checked samples, in an array (samples, outputs)."""

    @abstractmethod
    def check(self, features: int, outputs: int | None) -> None:
        """Raise a ValueError unless its arrays fit its basis, and so many features and outputs.

        ``load`` calls it, as the kernels trust the shapes that they are given.
        """

    def answer(self, X: np.ndarray, device: Any = None) -> np.ndarray:
        """Return ``outputs`` for a user: with any warnings, and on a device if it can use one."""
        if device is None and prefers_formula(len(X)):
            with contextlib.suppress(NoFormula), np.errstate(all="ignore"):
                if np.isfinite(found := self._answer_by_formula(np.asarray(X, float))).all():
                    return found  # otherwise the kernels say what is wrong
        return self._answer_by_kernels(X, device)

    def _answer_by_formula(self, X: np.ndarray) -> np.ndarray:
        return self.formula(X)

    def _answer_by_kernels(self, X: np.ndarray, device: Any) -> np.ndarray:
        """X may be large, and of any type of number, so it is converted a slice at a time."""
        step = max(1, SLICE_VALUES // X.shape[1])
        slices = (np.asarray(X[top : top + step], float, "C") for top in range(0, len(X), step))
        return np.vstack([self.outputs(rows) for rows in slices])

    @functools.cached_property
    def arrays(self) -> Arrays:
        """The numbers that ``formula`` reads. Only the first entry is trained; others are lists."""
        raise NoFormula(f"the tensor {type(self).__name__}")

    def formula(self, X: Array, arrays: Arrays | None = None) -> Array:
        """Return ``outputs`` in the library of X, perhaps with other values for its ``arrays``."""
        raise NoFormula(f"the tensor {type(self).__name__}")

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what it has prepared for its answers."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def shapley_values(
        self, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
    ) -> np.ndarray:
        """Return an array (samples, ``count`` players, outputs). ``owners`` has each feature's."""
        raise self._lacks("exact Shapley values")

    def explaining_steps(self, width: int) -> int:
        """Estimate the work of explaining one row of so many players against one other."""
        return self.size * width

    def coefficient_trains(self) -> list[TensorTrain]:
        """Return Xi as one tensor train for each output."""
        raise self._lacks("tensor trains, and so no equations")

    def entropies(self, X: np.ndarray | None) -> entanglement.Entropies:
        """Return the entanglement, in the basis as it is or as it is made orthonormal on X."""
        return entanglement.of_trains(self.coefficient_trains(), self._moments(X))

    def _moments(self, X: np.ndarray | None) -> list[np.ndarray] | None:
        if X is None:
            return None
        modes = tensor_basis(self.basis).local_vectors(np.asarray(X, float))
        return [mode @ mode.T / len(X) for mode in modes]

    @property
    def kept_samples(self) -> np.ndarray | None:
        """The training samples that it holds, if any."""
        return None

    def facts(self) -> dict[str, Any]:
        """Return what a run records of it, beside its size."""
        return {}

    def _lacks(self, what: str) -> ValueError:
        return ValueError(f"This model's tensor is a {type(self).__name__}, which has no {what}.")


def require(is_sound: Any, what: str) -> None:
    """Refuse a stored tensor whose parts do not belong together."""
    if not is_sound:
        raise ValueError(f"{what} do not fit together")
