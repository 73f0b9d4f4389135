"""A tensor that is one tensor train for each output."""

import functools
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ttlearn.fitted import shapley
from ttlearn.fitted.base import Arrays, FittedTensor, require
from ttlearn.kernels.shapley import train_values
from ttlearn.runtime.array_api import Array, above_zero, like, matmul, namespace, reshaped
from ttlearn.runtime.files import end_to_end
from ttlearn.tensor import TensorTrain
from ttlearn.tensor.train import evaluate_trains

BLOCK = 4096  # samples evaluated at a time
RESCALING_INTERVAL = 4  # cores


@dataclass(frozen=True, eq=False)
class Trains(FittedTensor):
    """f_k(x) = <trains[k], Psi(x)>."""

    trains: list[TensorTrain]

    @property
    def size(self) -> int:
        """A core that all the trains share counts once."""
        count = 0
        for cores in zip(*(train.cores for train in self.trains), strict=True):
            is_shared = all(np.array_equal(core, cores[0]) for core in cores)
            count += cores[0].size if is_shared else sum(core.size for core in cores)
        return count

    @property
    def largest_rank(self) -> int:
        return max(max(train.ranks) for train in self.trains)

    def facts(self) -> dict[str, Any]:
        return {"largest_rank": self.largest_rank}

    def check(self, features: int, outputs: int | None) -> None:
        with np.errstate(all="ignore"):
            sizes = tuple(self.basis.mode_sizes(np.ones((1, features))))
        has_shapes = {train.shape for train in self.trains} == {sizes}
        require(has_shapes and outputs in (None, len(self.trains)), "the trains and their basis")

    def outputs(self, X: np.ndarray) -> np.ndarray:
        blocks = (self.basis.local_vectors(X[top : top + BLOCK]) for top in range(0, len(X), BLOCK))
        return np.vstack([evaluate_trains(self.trains, vectors) for vectors in blocks])

    def coefficient_trains(self) -> list[TensorTrain]:
        return list(self.trains)

    @functools.cached_property
    def arrays(self) -> Arrays:
        """``cores[k]`` is (outputs, r, n, r'), and each was divided by a power of two."""
        exponents = np.zeros((len(self.trains), 1, 1))
        cores = []
        for site in zip(*(train.cores for train in self.trains), strict=True):
            # Zeros fill up the trains of lower rank.
            stacked = np.zeros((len(site), *np.max([core.shape for core in site], axis=0)))
            for output, core in enumerate(site):
                stacked[output, : core.shape[0], :, : core.shape[2]] = core
            powers = np.frexp(np.abs(stacked).max(axis=(1, 2, 3)))[1][:, None, None]
            cores.append(np.ldexp(stacked, -powers[..., None]))
            exponents += powers
        return {"cores": cores, "exponents": [exponents]}

    def formula(self, X: Array, arrays: Arrays | None = None) -> Array:
        """Along hundreds of cores a sample's vector would leave the range of any float.

        So it is divided by powers of two, which is exact, and the exponents are summed aside.
        """
        xp = namespace(X)
        arrays = arrays or self.arrays
        exponents = like(arrays["exponents"][0], X)
        stack = None  # (outputs, r, samples)
        for k, (core, mode) in enumerate(zip(arrays["cores"], self.basis.formula(X), strict=True)):
            outputs, left, size, right = core.shape
            if stack is not None:
                mode = reshaped(
                    reshaped(stack, outputs, left, 1, -1) * mode, outputs, left * size, -1
                )
            stack = matmul(like(reshaped(core, outputs, left * size, right).mT, X), mode)
            if k % RESCALING_INTERVAL == 0:
                sizes = above_zero(matmul(like(np.ones((1, right)), X), xp.abs(stack)))
                powers = xp.floor(xp.log2(sizes))
                stack, exponents = stack / 2.0**powers, exponents + powers
        return (stack * 2.0**exponents)[:, 0, :].T

    def explaining_steps(self, width: int) -> int:
        return sum(max(train.ranks) ** 2 for train in self.trains) * width**2

    def shapley_values(
        self, X: np.ndarray, background: np.ndarray, owners: np.ndarray, count: int
    ) -> np.ndarray:
        features = shapley.mode_features(self.basis, X, background)
        if features is None or not shapley.has_own_players(features, owners):
            return shapley.by_subsets(self, X, background, owners, count)
        values_of = partial(self._values, background, features, owners[features], count)
        return shapley.in_blocks(values_of, X, count)

    def _values(
        self,
        background: np.ndarray,
        features: list[int],
        players: np.ndarray,
        count: int,
        X: np.ndarray,
    ) -> np.ndarray:
        """Return the values of X. ``features`` and ``players`` have those of each mode."""
        U, V = (np.vstack([*self.basis.local_vectors(rows)]).T.copy() for rows in (X, background))
        seen, beside = (shapley.as_seen(self.basis, rows) for rows in (X, background))
        differs = np.ascontiguousarray(seen[:, None, features] != beside[:, features])
        rules = shapley.quadrature_rules(len(players))
        values = np.zeros((len(X), count, len(self.trains)))
        for k, train in enumerate(self.trains):
            found = train_values(*end_to_end(train.cores), U, V, differs, rules)
            values[:, players, k] = found.mean(axis=1)
        return values
