"""The kernels' values, written once for the solvers and for modules.

A tensor-product kernel is the entrywise product of one Gram matrix for each mode. Joining a few
modes by their Kronecker product turns several thin matrix products into one that is worth its
memory traffic.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch

from ttlearn.basis import GaussianKernel, LaplaceKernel

Array = TypeVar("Array", np.ndarray, torch.Tensor)
DistanceKernel = GaussianKernel | LaplaceKernel


def joined_modes(modes: Iterable[Array], most_size: int) -> Iterator[Array]:
    """Yield the Kronecker products of runs of modes. All arrays are (size, samples)."""
    group = None
    for mode in modes:
        if group is not None and group.shape[0] * mode.shape[0] <= most_size:
            size = group.shape[0] * mode.shape[0]
            group = (group[:, None] * mode[None]).reshape(size, -1)
            continue
        if group is not None:
            yield group
        group = mode
    if group is not None:
        yield group


def hadamard_gram(rows: Sequence[torch.Tensor], columns: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the entrywise product of the groups' Gram matrices. A group is (samples, size)."""
    values = rows[0] @ columns[0].T
    for row_group, column_group in zip(rows[1:], columns[1:], strict=True):
        values.mul_(row_group @ column_group.T)
    return values


def distance_gram(
    rows: Sequence[torch.Tensor],
    columns: Sequence[torch.Tensor],
    squared: bool,
    mismatches: Sequence[float],
    by_products: bool = False,
) -> torch.Tensor:
    """Return the Gaussian or the Laplace kernel. Each side is its scaled numbers and its codes.

    ``mismatches`` has what two different codes add to the exponent, for each category.
    ``by_products`` expands |x - y|^2, which is faster but cancels far from the origin.
    """
    if squared:
        mode = "use_mm_for_euclid_dist" if by_products else "donot_use_mm_for_euclid_dist"
        exponents = torch.cdist(rows[0], columns[0], compute_mode=mode).square()
    else:
        exponents = torch.cdist(rows[0], columns[0], p=1)
    for k, mismatch in enumerate(mismatches):
        differ = rows[1][:, k, None] != columns[1][:, k]
        exponents = exponents + mismatch * differ.to(exponents.dtype)
    return torch.exp(-exponents)


def distance_parts(kernel: DistanceKernel, X: np.ndarray) -> tuple[list[np.ndarray], list[float]]:
    """Return one side for ``distance_gram``, and its ``mismatches``."""
    scaled, caps = kernel.scaled(X)
    categories = sorted(set(kernel.categorical))
    numbers = np.delete(scaled, categories, axis=1)
    return [numbers, X[:, categories]], caps[categories].tolist()
