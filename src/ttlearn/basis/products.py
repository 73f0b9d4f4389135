"""The kernel of a tensor-product basis as a formula, for any library of arrays.

It is the entrywise product of one Gram matrix for each mode. Joining a few modes by their Kronecker
product turns several thin matrix products into one that is worth its memory traffic.
"""

from collections.abc import Iterable, Iterator, Sequence

from ttlearn.runtime.array_api import Array, matmul, reshaped


def joined_modes(modes: Iterable[Array], most_size: int) -> Iterator[Array]:
    """Yield the Kronecker products of runs of modes. All arrays are (size, samples)."""
    group, size = None, 0
    for mode in modes:
        if group is not None and size * mode.shape[0] <= most_size:
            size *= mode.shape[0]
            group = reshaped(reshaped(group, size // mode.shape[0], 1, -1) * mode, size, -1)
            continue
        if group is not None:
            yield group
        group, size = mode, mode.shape[0]
    if group is not None:
        yield group


def hadamard_gram(rows: Sequence[Array], columns: Sequence[Array]) -> Array:
    """Return the entrywise product of the groups' Gram matrices. A group is (samples, size)."""
    values = matmul(rows[0], columns[0].T)
    for row_group, column_group in zip(rows[1:], columns[1:], strict=True):
        values *= matmul(row_group, column_group.T)
    return values
