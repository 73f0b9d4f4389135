"""Simulated dynamical systems: random states, exact derivatives, and the true coefficients."""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ttlearn.basis import Basis, Cosine, FunctionMajor, Polynomial, Sine
from ttlearn.datasets.dataset import Dataset, Samples
from ttlearn.runtime.checks import check_count, check_number
from ttlearn.runtime.memory import memory_budget, require_memory
from ttlearn.tensor import TensorTrain

TEST_SAMPLES = 1000


def _states(oscillators: int, samples: int, reach: float, seed: int) -> np.ndarray:
    check_count("oscillators", oscillators)
    check_count("samples", samples)
    needed = 8 * oscillators * (8 * samples + 4 * oscillators**2)
    require_memory(needed, memory_budget(None), "Simulating", "Use fewer oscillators or samples.")
    return np.random.default_rng(seed).uniform(-reach, reach, (TEST_SAMPLES + samples, oscillators))


def _dataset(X: np.ndarray, Y: np.ndarray, basis: Basis, true: list[TensorTrain]) -> Dataset:
    samples = Samples(X, Y)
    return Dataset(samples[TEST_SAMPLES:], samples[:TEST_SAMPLES], True, None, basis, true)


def _fpu_equation(i: int, count: int, beta: float) -> TensorTrain:
    """Return the sum over both neighbours j of (x_j - x_i) + beta (x_j - x_i)^3.

    The walls at the ends of the chain are neighbours at 0.
    """
    terms: dict[tuple[int, ...], float] = defaultdict(float)
    for j in (i - 1, i + 1):
        for degree, strength in ((1, 1.0), (3, beta)):
            for power in range(degree + 1 if 0 <= j < count else 1):
                powers = tuple({i: degree - power, j: power}.get(k, 0) for k in range(count))
                sign = (-1) ** (degree - power)
                terms[powers] += strength * sign * math.comb(degree, power)
    monomials = (
        value * TensorTrain(np.eye(4)[list(powers)][:, None, :, None])
        for powers, value in terms.items()
    )
    return functools.reduce(operator.add, monomials)


def fermi_pasta_ulam(
    oscillators: int = 4, samples: int = 2000, beta: float = 0.7, seed: int = 0
) -> Dataset:
    """Return displacements in [-0.1, 0.1] of a chain with fixed ends, and their accelerations."""
    check_number("beta", beta)
    X = _states(oscillators, samples, 0.1, seed)
    stretch = np.diff(np.pad(X, ((0, 0), (1, 1))))
    true = [_fpu_equation(i, oscillators, beta) for i in range(oscillators)]
    return _dataset(X, np.diff(stretch + beta * stretch**3), Polynomial(3), true)


def kuramoto(
    oscillators: int = 10,
    samples: int = 1000,
    coupling: float = 2.0,
    forcing: float = 0.2,
    seed: int = 0,
) -> Dataset:
    """Return phases x, with dx_i/dt = w_i + coupling mean_j sin(x_j - x_i) + forcing sin(x_i)."""
    check_number("coupling", coupling)
    check_number("forcing", forcing)
    X = _states(oscillators, samples, math.pi, seed)
    frequencies = np.linspace(-5, 5, oscillators)
    phasors = np.exp(1j * X)
    pull = (phasors.mean(axis=1, keepdims=True) / phasors).imag
    true = []
    for i, frequency in enumerate(frequencies, start=1):
        by_sine_and_cosine = np.zeros((oscillators + 1, oscillators + 1))
        by_sine_and_cosine[[0, i], 0] = frequency, forcing
        by_sine_and_cosine[1:, i] += coupling / oscillators
        by_sine_and_cosine[i, 1:] -= coupling / oscillators
        true.append(TensorTrain.from_dense(by_sine_and_cosine))
    Y = frequencies + coupling * pull + forcing * np.sin(X)
    return _dataset(X, Y, FunctionMajor([Sine(), Cosine()]), true)


SYSTEMS: dict[str, Callable[..., Dataset]] = {"fpu": fermi_pasta_ulam, "kuramoto": kuramoto}
