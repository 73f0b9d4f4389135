"""The Gaussian and the Laplace kernel by PyTorch's own distances, which a GPU needs for speed."""

from collections.abc import Sequence

import numpy as np
import torch

from ttlearn.basis import GaussianKernel, LaplaceKernel

DistanceKernel = GaussianKernel | LaplaceKernel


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
