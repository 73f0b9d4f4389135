"""The three formats of a model as modules: a sum over samples, trains, and a tree."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ttlearn.basis import Basis
from ttlearn.devices import formulas
from ttlearn.devices.bases import Constants, basis_module
from ttlearn.tensor import TensorTrain, TensorTree

GROUP_SIZE = 16  # the longest Kronecker product of modes


def _parameter(array: np.ndarray) -> nn.Parameter:
    return nn.Parameter(torch.tensor(np.array(array, np.float64)))


class ProductKernelSum(Constants):
    """f(x) = k(x, support) @ weights, for a tensor-product basis."""

    def __init__(self, basis: Basis, support: np.ndarray, weights: np.ndarray) -> None:
        modes = basis_module(basis, support.shape[1])
        groups = list(formulas.joined_modes(basis.local_vectors(support), GROUP_SIZE))
        super().__init__(support=np.ascontiguousarray(np.vstack(groups).T))
        self.sizes = [len(group) for group in groups]
        self.modes = modes
        self.weights = _parameter(weights)

    def forward(self, X: Tensor) -> Tensor:
        rows = [group.T for group in formulas.joined_modes(self.modes(X), GROUP_SIZE)]
        return formulas.hadamard_gram(rows, self.support.split(self.sizes, dim=1)) @ self.weights


class DistanceKernelSum(Constants):
    """f(x) = k(x, support) @ weights, for the Gaussian or the Laplace kernel."""

    def __init__(
        self, kernel: formulas.DistanceKernel, support: np.ndarray, weights: np.ndarray
    ) -> None:
        (numbers, codes), mismatches = formulas.distance_parts(kernel, support)
        features = support.shape[1]
        categories = np.array(sorted(set(kernel.categorical)), np.int64)
        others = np.delete(np.arange(features), categories)
        super().__init__(
            numbers=numbers,
            codes=codes,
            categories=categories,
            others=others,
            origin=np.full(features, kernel.origin_, float)[others],
            factors=kernel.factors(features)[others],
        )
        self.squared = kernel.squared
        self.mismatches = mismatches
        self.weights = _parameter(weights)

    def forward(self, X: Tensor) -> Tensor:
        numbers = (X.index_select(1, self.others) - self.origin) * self.factors
        rows = numbers, X.index_select(1, self.categories)
        columns = self.numbers, self.codes
        return formulas.distance_gram(rows, columns, self.squared, self.mismatches) @ self.weights


def _binary_exponents(sizes: Tensor) -> Tensor:
    """Return the whole logarithms to base 2, and 0 for a size of 0. They carry no gradient."""
    sizes = sizes.detach()
    return torch.where(sizes > 0, sizes, 1.0).log2().floor()


class Trains(Constants):
    """One tensor train for each output. ``cores[k]`` has the shape (outputs, r, n, r').

    Along hundreds of cores a sample's vector would leave the range of any float. So each core and
    each vector is divided by a power of two, which is exact, and the exponents are summed aside.
    """

    def __init__(self, basis: Basis, features: int, trains: Sequence[TensorTrain]) -> None:
        modes = basis_module(basis, features)
        exponents = np.zeros(len(trains))
        cores = []
        for site in zip(*(train.cores for train in trains), strict=True):
            # Zeros fill up the trains of lower rank.
            stacked = np.zeros((len(trains), *np.max([core.shape for core in site], axis=0)))
            for output, core in enumerate(site):
                exponent = np.frexp(np.abs(core).max())[1]
                stacked[output, : core.shape[0], :, : core.shape[2]] = np.ldexp(core, -exponent)
                exponents[output] += exponent
            cores.append(_parameter(stacked))
        super().__init__(exponents=exponents)
        self.modes = modes
        self.cores = nn.ParameterList(cores)

    def forward(self, X: Tensor) -> Tensor:
        stack = X.new_ones(len(self.exponents), 1, X.shape[0])  # (outputs, r, samples)
        exponents = self.exponents[:, None, None]
        for core, mode in zip(self.cores, self.modes(X), strict=True):
            products = (stack[:, :, None] * mode).flatten(1, 2)
            stack = core.flatten(1, 2).mT @ products
            exponent = _binary_exponents(stack.abs().amax(dim=1, keepdim=True))
            stack = stack / exponent.exp2()
            exponents = exponents + exponent
        return (stack * exponents.exp2())[:, 0].T


class Tree(Constants):
    """A ``TensorTree``. ``factors`` has its matrices, node after node."""

    def __init__(self, basis: Basis, features: int, tree: TensorTree) -> None:
        super().__init__(scales=np.asarray(tree.scales, np.float64))
        self.modes = basis_module(basis, features)
        self.nodes = tree.children
        self.factors = nn.ParameterList(
            [_parameter(factor) for group in tree.factors for factor in group]
        )

    def forward(self, X: Tensor) -> Tensor:
        # Every vector starts with a 1, which is left out: a factor's first row is its bias.
        vectors = [mode[1:].T for mode in self.modes(X)]
        factors = iter(self.factors)
        for children in self.nodes:
            pairs = zip(children, factors, strict=False)
            terms = [torch.addmm(factor[0], vectors[child], factor[1:]) for child, factor in pairs]
            vectors.append(math.prod(terms[1:], start=terms[0]) - 1)
        return vectors[-1] * self.scales
