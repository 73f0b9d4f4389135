"""The members' shares in the model, chosen by their outputs on held-out rows."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import optimize

SHARE_SPREAD = 0.25  # The prior on each share has this standard deviation about an even mixture.
LEAST_SHARE = (
    0.02  # A member with a smaller share is dropped, unless that costs as much of the error.
)


class Loss(Protocol):
    """A negative log likelihood per held-out row, which may have parameters of its own."""

    start: np.ndarray
    bounds: list[tuple[float | None, float | None]]

    def __call__(
        self, outputs: np.ndarray, parameters: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the loss, and its gradients in the outputs and in the parameters."""

    def tolerance(self, value: float, share: float) -> float:
        """Return how much the loss rises from ``value`` if the error grows by that share."""


class SquaredLoss:
    """The negative log likelihood of Gaussian errors, at their best variance."""

    def __init__(self, true: np.ndarray, weights: np.ndarray) -> None:
        self.true = true
        self.weights = weights[:, None] / weights.sum()
        self.start = np.zeros(0)
        self.bounds: list[tuple[float | None, float | None]] = []

    def __call__(
        self, outputs: np.ndarray, parameters: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        weighted = self.weights * (outputs - self.true)
        variance = np.sum(weighted * (outputs - self.true)) + 1e-24
        return np.log(variance) / 2, weighted / variance, parameters

    def tolerance(self, value: float, share: float) -> float:
        return share / 2


def _best_shares(outputs: np.ndarray, loss: Loss, size: float) -> tuple[np.ndarray, float]:
    """Return the shares, which are even unless ``size`` rows say otherwise, and their loss."""
    count = len(outputs)
    precision = 1 / (2 * SHARE_SPREAD**2 * size)

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        # The shares are the first values over their sum, which a penalty keeps near 1.
        total = values[:count].sum() + 1e-12
        shares = values[:count] / total
        offsets = shares - 1 / count
        value, by_output, by_parameter = loss(
            np.einsum("k,kij->ij", shares, outputs), values[count:]
        )
        value += precision * offsets @ offsets / 2 + (total - 1) ** 2 / 2
        by_share = np.einsum("kij,ij->k", outputs, by_output) + precision * offsets
        by_value = (by_share - by_share @ shares) / total + total - 1
        return value, np.concatenate([by_value, by_parameter])

    start = np.concatenate([np.full(count, 1 / count), loss.start])
    bounds = [(0, None)] * count + loss.bounds
    options = {"gtol": 1e-7, "ftol": 1e-10, "maxiter": 60}
    found = optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).x
    shares = found[:count] / found[:count].sum()
    return shares, loss(np.einsum("k,kij->ij", shares, outputs), found[count:])[0]


def choose_shares(
    outputs: Sequence[np.ndarray], loss: Loss, size: float, costs: Sequence[float]
) -> np.ndarray:
    """Return each member's share. Those that add too little get none.

    Parameters
    ----------
    outputs : each member's outputs on the held-out rows
    size : how many independent rows those are worth
    costs : for each member, the share of the error that it must save to be worth its time
    """
    stacked = np.array(outputs)
    kept = np.arange(len(stacked))
    if len(kept) == 1:
        return np.ones(1)
    shares, value = _best_shares(stacked, loss, size)
    for member in np.argsort(shares, kind="stable"):
        is_small = shares[kept == member][0] < LEAST_SHARE
        if len(kept) == 1 or not (is_small or costs[member]):
            continue
        others = kept[kept != member]
        new_shares, new_value = _best_shares(stacked[others], loss, size)
        allowed = max(costs[member], LEAST_SHARE if is_small else 0)
        if new_value - value < loss.tolerance(value, allowed):
            kept = others
            shares = new_shares
            value = new_value
    result = np.zeros(len(stacked))
    result[kept] = shares
    return result
