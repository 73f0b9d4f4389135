"""The Hadamard Gram matrix."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import check_array

from ttlearn.basis.bandwidth import Bandwidth
from ttlearn.basis.base import Kernel
from ttlearn.basis.checks import check_users_kernel
from ttlearn.basis.trigonometric import Trigonometric
from ttlearn.runtime.memory import memory_budget, require_memory

DEFAULT_ALPHA = 0.59  # the paper's


def resolve_basis(basis: Kernel | None, X: np.ndarray, weights: np.ndarray | None = None) -> Kernel:
    """Return the basis with its data-dependent settings filled in. None is the default one."""
    if basis is None:
        basis = Trigonometric()
    if not isinstance(basis, Kernel):
        raise ValueError(
            f"basis must come from ttlearn.basis, such as Trigonometric(alpha=0.59), or from a "
            f"subclass of its Basis or Kernel; got {basis!r}."
        )
    weighs = weights is not None and isinstance(basis, Bandwidth)
    resolved = basis.resolve(X, weights) if weighs else basis.resolve(X)  # type: ignore[call-arg]
    if not isinstance(resolved, Kernel):
        raise ValueError(f"{type(basis).__name__}.resolve must return the basis, or a copy of it.")
    if resolved.is_users_own:
        check_users_kernel(resolved, X)
    return resolved


def dense_samples(X: ArrayLike, name: str = "X") -> np.ndarray:
    """Return X as a finite, dense float64 matrix with one sample per row."""
    checked = check_array(X, accept_sparse="csr", dtype=np.float64, order="C", input_name=name)
    if sparse.issparse(checked):
        work = f"Making the sparse {name} dense"
        needed = 8 * checked.shape[0] * checked.shape[1]
        require_memory(needed, memory_budget(None), work, "Use fewer samples or features.")
        return checked.toarray()
    return checked


def gram(X: ArrayLike, Y: ArrayLike | None = None, basis: Kernel | None = None) -> np.ndarray:
    """Return k(X, Y), or k(X, X). ``ttlearn.gram`` is this with a choice of device."""
    rows = dense_samples(X)
    columns = rows if Y is None else dense_samples(Y, "Y")
    if rows.shape[1] != columns.shape[1]:
        raise ValueError(
            f"X has {rows.shape[1]} features and Y has {columns.shape[1]}. They must be equally "
            "wide, with one sample per row."
        )
    require_memory(
        8 * len(rows) * len(columns),
        memory_budget(None),
        f"A {len(rows):,} x {len(columns):,} Gram matrix",
        "Compute it in blocks of rows; the estimators never need it whole.",
    )
    kernel = resolve_basis(Trigonometric(DEFAULT_ALPHA) if basis is None else basis, rows)
    if Y is None:
        return kernel.operand(rows, np.float64).symmetric()
    first, second = kernel.matching_operands(rows, columns)
    return first.cross(second)
