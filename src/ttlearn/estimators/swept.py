"""What the estimators that are fitted by sweeps share."""

from collections.abc import Sequence
from typing import Any, Self, TypeGuard

import numpy as np

from ttlearn.basis import Centred, Kernel
from ttlearn.estimators.iterative import IterativeModel, is_auto
from ttlearn.estimators.wild_rows import usual_rows
from ttlearn.runtime.checks import check_count
from ttlearn.solvers.selection.trial import with_radius
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.starts import check_start


def are_trains(init: Any) -> bool:
    """Tell whether ``init`` is a train for each output, as ``trains_`` is."""
    is_list = isinstance(init, list | tuple) and len(init) > 0
    return is_list and all(isinstance(train, TensorTrain) for train in init)


def is_automatic_centred(basis: Kernel) -> TypeGuard[Centred]:
    return isinstance(basis, Centred) and not basis.is_users_own and is_auto(basis.alpha)


class SweptModel(IterativeModel):
    """A model whose tensor trains are fitted by sweeps."""

    sweeps: Any
    init: Any
    patience: int

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count("patience", self.patience)

    def _starts_afresh(self) -> bool:
        return not self._continues() and not are_trains(self.init)

    def _probe(self) -> Self:
        probe = super()._probe()
        probe.sweeps = max(1, max(map(len, self.losses_)) // 3)
        return probe

    def _resolve_basis(self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None) -> Kernel:
        basis = self._given_basis()
        if is_automatic_centred(basis):
            return with_radius(basis).resolve(X, weights)
        return super()._resolve_basis(X, Y, weights)

    def _given_trains(self, sizes: Sequence[int], outputs: int) -> list[TensorTrain] | None:
        """Return the train to start each output from: the fitted one, or that of ``init``."""
        if self._continues():
            trains = self.coefficient_trains()
        elif are_trains(self.init):
            trains = list(self.init)
        else:
            return None
        if len(trains) != outputs:
            raise ValueError(
                f"There are {len(trains)} trains to start from, and {outputs} classes or outputs. "
                "Give one train for each, or start afresh."
            )
        for train in trains:
            check_start(train, sizes)
        return trains

    def _earlier_sweeps(self, output: int) -> int:
        return len(self.losses_[output]) if self._continues() else 0

    def _without_wild_rows(
        self, X: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, rcond: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Drop the rows beside which a solver that resolves ``rcond`` would see no others."""
        least_ratio = np.sqrt(len(X)) / max(rcond, 1e-15)
        is_usual = usual_rows(self._tensor_basis(), X, least_ratio)
        if is_usual.all():
            return X, Y, weights
        return X[is_usual], Y[is_usual], None if weights is None else weights[is_usual]

    def _keep(self, fits: Sequence[Any]) -> None:
        """Take over each fit's train, and add its losses to those of the fits that it continues."""
        for name in ("losses", "validation_losses"):
            earlier = getattr(self, f"{name}_", None) if self._continues() else None
            pairs = zip(earlier or [[]] * len(fits), fits, strict=True)
            setattr(self, f"{name}_", [[*past, *getattr(fit, name)] for past, fit in pairs])
        self.trains_ = [fit.train for fit in fits]
