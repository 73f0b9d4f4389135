"""Tensors in the tensor-train format."""

import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from ttlearn.runtime.checks import check_count, check_number, real_array
from ttlearn.runtime.memory import format_size, memory_budget, require_memory
from ttlearn.tensor.magnitudes import equilibrated, normalised, spread_evenly, times_power_of_two
from ttlearn.tensor.stack import Stack, pad_samples

THREADED_SAMPLES = 2000  # with fewer, the threads would mostly wait for the GIL

MOST_DENSE_ENTRIES = 2**28
LARGEST_LOGARITHM = 709  # of a float64
SAFE_EXPONENT = 300  # of two: the square of such a number is still far inside float64


def truncated_svd(
    matrix: np.ndarray, error: float, max_rank: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return U and S V^T of the lowest rank that is within ``error`` in the Frobenius norm."""
    try:
        u, s, vt = linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver fails on rare matrices
        u, s, vt = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    tails = np.hypot.accumulate(s[::-1])
    rank = max(1, min(int((tails > error).sum()), max_rank or len(s)))
    return u[:, :rank], s[:rank, None] * vt[:rank]


def mirrored(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the cores of the same tensor with its modes in reverse order."""
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def orthonormalise_left(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """Return left-orthonormal cores of the normalised tensor, and the logarithm of its norm."""
    result = []
    carry = np.ones((1, 1))
    log_norm = 0.0
    for core in cores:
        merged = np.tensordot(carry, core, 1)
        q, carry = np.linalg.qr(merged.reshape(-1, merged.shape[2]))
        result.append(q.reshape(*merged.shape[:2], -1))
        size = float(np.abs(carry).max())
        log_norm += math.log(size) if size else -math.inf
        carry = carry / (size or 1.0)
    result[-1] = result[-1] * (carry.item() or 1.0)
    return result, log_norm


def orthonormalise_right(cores: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """Return right-orthonormal cores of the normalised tensor, and the logarithm of its norm."""
    result, log_norm = orthonormalise_left(mirrored(cores))
    return mirrored(result), log_norm


def check_dense_size(shape: Sequence[int], max_entries: int, remedy: str) -> None:
    entries = math.prod(shape)
    if entries > max_entries:
        count = f"{entries:,}" if entries < 10**15 else f"about 10^{math.log10(entries):.0f}"
        raise ValueError(
            f"The dense tensor has {count} entries ({format_size(8 * entries)}), more than "
            f"max_entries={max_entries:,}. {remedy}"
        )


def _check_truncation(tolerance: float, max_rank: int | None) -> None:
    check_number("tolerance", tolerance)
    if max_rank is not None:
        check_count("max_rank", max_rank)


class TensorTrain:
    """A tensor held as a list of cores of shape (r, n, r'), with outer ranks 1.

    Methods return new trains, and leave this one as it is.
    """

    __array_ufunc__ = None  # so that numpy scalars defer to __rmul__

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        self.cores = [real_array(core, "A tensor train's cores") for core in cores]
        shapes = [core.shape for core in self.cores]
        if not shapes or any(len(shape) != 3 or 0 in shape for shape in shapes):
            raise ValueError(f"A tensor train needs cores of shape (r, n, r'); got {shapes}.")
        if [shape[0] for shape in shapes] + [1] != [1] + [shape[2] for shape in shapes]:
            raise ValueError(
                f"Neighbouring cores must share their rank, and the outer ranks be 1; got {shapes}."
            )

    @classmethod
    def scaled(cls, cores: Sequence[np.ndarray], log_scale: float) -> "TensorTrain":
        """Return exp(log_scale) times a train. The cores share the factor, as it may be huge."""
        return cls(core * math.exp(log_scale / len(cores)) for core in cores)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, tolerance: float = 1e-14, max_rank: int | None = None
    ) -> "TensorTrain":
        """Compress an array by TT-SVD.

        The relative Frobenius error is at most ``tolerance``, unless that needs ranks above
        ``max_rank``.
        """
        _check_truncation(tolerance, max_rank)
        dense = np.atleast_1d(real_array(array, "The array"))
        if not dense.size or not np.isfinite(dense).all():
            raise ValueError("The array must have entries, and no NaN or infinity.")
        dense, exponent = normalised(dense)
        error = tolerance * float(np.linalg.norm(dense)) / math.sqrt(max(dense.ndim - 1, 1))
        cores = []
        rest = dense.reshape(1, -1)
        for size in dense.shape[:-1]:
            u, rest = truncated_svd(rest.reshape(len(rest) * size, -1), error, max_rank)
            cores.append(u.reshape(-1, size, len(rest)))
        return cls([*cores, rest[:, :, None]])._times_power_of_two(exponent, len(cores))

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each bond, including the outer ranks of 1."""
        return (1, *(core.shape[2] for core in self.cores))

    def __repr__(self) -> str:
        return f"TensorTrain({len(self.cores)} modes, largest rank {max(self.ranks)})"

    def to_dense(self, max_entries: int = MOST_DENSE_ENTRIES) -> np.ndarray:
        """Return the full array. One with more than ``max_entries`` entries is refused."""
        check_dense_size(self.shape, max_entries, "Index the train, or evaluate it on samples.")
        widest = max(math.prod(self.shape[:k]) * rank for k, rank in enumerate(self.ranks))
        require_memory(16 * widest, memory_budget(None), "Densifying", "Round the train first.")
        dense = np.ones((1, 1))
        for core in spread_evenly(self.cores):
            dense = dense.reshape(-1, len(core)) @ core.reshape(len(core), -1)
        return dense.reshape(self.shape)

    def __getitem__(self, index: int | Sequence[int]) -> float:
        """Return one entry."""
        indices = np.atleast_1d(index)
        if indices.shape != (len(self.cores),) or indices.dtype.kind not in "iu":
            raise IndexError(f"An entry takes {len(self.cores)} whole numbers; got {index!r}.")
        slices = [core[:, [i]] for core, i in zip(self.cores, indices, strict=True)]
        return TensorTrain(slices).inner(TensorTrain([np.ones((1, 1, 1))] * len(slices)))

    def _orthonormal(self) -> tuple[list[np.ndarray], float]:
        units, exponent = equilibrated(self.cores)
        cores, log_norm = orthonormalise_left(units)
        return cores, log_norm + exponent * math.log(2)

    def _times_power_of_two(self, exponent: int, place: int) -> "TensorTrain":
        """Multiply core ``place`` by 2^exponent, so that the others stay orthonormal.

        If that core cannot hold so large or small a factor, it is spread over all of them.
        """
        cores = list(self.cores)
        if abs(normalised(cores[place])[1] + exponent) > SAFE_EXPONENT:
            return TensorTrain(spread_evenly(cores, exponent))
        cores[place] = times_power_of_two(cores[place], exponent)
        return TensorTrain(cores)

    def left_orthonormalize(self) -> "TensorTrain":
        """Return the same tensor, with every core but the last left-orthonormal."""
        cores, log_norm = self._orthonormal()
        if LARGEST_LOGARITHM < abs(log_norm) < math.inf:
            raise OverflowError("The norm is outside float64's range, so one core cannot hold it.")
        return TensorTrain([*cores[:-1], cores[-1] * math.exp(log_norm)])

    def right_orthonormalize(self) -> "TensorTrain":
        """Return the same tensor, with every core but the first right-orthonormal."""
        return TensorTrain(mirrored(TensorTrain(mirrored(self.cores)).left_orthonormalize().cores))

    def round(self, tolerance: float = 1e-14, max_rank: int | None = None) -> "TensorTrain":
        """Return a train of lower ranks.

        The relative Frobenius error is at most ``tolerance``, unless that needs ranks above
        ``max_rank``.
        """
        _check_truncation(tolerance, max_rank)
        turned, log_norm = TensorTrain(mirrored(self.cores))._orthonormal()
        cores = mirrored(turned)
        error = tolerance / math.sqrt(max(len(cores) - 1, 1))
        for k in range(len(cores) - 1):
            u, rest = truncated_svd(cores[k].reshape(-1, cores[k].shape[2]), error, max_rank)
            cores[k] = u.reshape(*cores[k].shape[:2], -1)
            cores[k + 1] = np.tensordot(rest, cores[k + 1], 1)
        return TensorTrain.scaled(cores, log_norm)

    def entanglement_entropy(self) -> np.ndarray:
        """Return -sum of p log p at each bond, where p are the squared singular values' shares."""
        cores = mirrored(TensorTrain(mirrored(self.cores))._orthonormal()[0])
        carried = np.ones((1, 1))
        entropies = []
        for core in cores[:-1]:
            joined = np.tensordot(carried, core, 1).reshape(-1, core.shape[2])
            _, sizes, right = np.linalg.svd(joined, full_matrices=False)
            sizes /= np.linalg.norm(sizes) or 1.0
            entropies.append(special.entr(np.minimum(sizes**2, 1)).sum())
            carried = sizes[:, None] * right
        return np.array(entropies)

    def mode_densities(self) -> Iterator[np.ndarray]:
        """Yield each mode's reduced density matrix: the Gram matrix of its slices, of trace 1."""
        carried: Any = np.ones((1, 1))
        for core in mirrored(TensorTrain(mirrored(self.cores))._orthonormal()[0]):
            joined = np.tensordot(carried, core, 1)
            yield np.einsum("aib,ajb->ij", joined, joined)
            carried = np.linalg.qr(joined.reshape(-1, core.shape[2]), mode="r")

    def norm(self) -> float:
        """Return the Frobenius norm."""
        return float(np.exp(self._orthonormal()[1]))

    def inner(self, other: "TensorTrain") -> float:
        """Return the sum of the products of corresponding entries."""
        self._check_same_shape(other)
        left, exponent = equilibrated(self.cores)
        right, more = equilibrated(other.cores)
        product = np.ones((1, 1))
        exponent = exponent + more
        for ours, theirs in zip(left, right, strict=True):
            product = np.tensordot(ours, np.tensordot(product, theirs, 1), ([0, 1], [0, 1]))
            product, more = normalised(product)
            exponent += more
        return float(times_power_of_two(product, exponent).item())

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        if not isinstance(other, TensorTrain):
            return NotImplemented
        self._check_same_shape(other)
        cores = []
        for a, b in zip(spread_evenly(self.cores), spread_evenly(other.cores), strict=True):
            core = np.zeros((len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]))
            core[: len(a), :, : a.shape[2]] = a
            core[len(a) :, :, a.shape[2] :] = b
            cores.append(core)
        cores[0] = cores[0].sum(axis=0, keepdims=True)
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return TensorTrain(cores)

    def __mul__(self, factor: float) -> "TensorTrain":
        if not isinstance(factor, Real):
            return NotImplemented
        mantissa, exponent = math.frexp(factor)
        scaled = TensorTrain([self.cores[0] * mantissa, *self.cores[1:]])
        return scaled._times_power_of_two(exponent, 0)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "TensorTrain":
        if not isinstance(divisor, Real):
            return NotImplemented
        mantissa, exponent = math.frexp(divisor)
        return (self * (1 / mantissa))._times_power_of_two(-exponent, 0)

    def __neg__(self) -> "TensorTrain":
        return self * -1.0

    def __sub__(self, other: "TensorTrain") -> "TensorTrain":
        return self + -other

    def evaluate(self, local_vectors: Iterable[ArrayLike]) -> np.ndarray:
        """Return the inner product with each sample's tensor-product features.

        ``local_vectors`` has one array (n, samples) per mode, as ``basis.local_vectors(X)`` does.
        """
        return evaluate_trains([self], local_vectors)[:, 0]

    def _check_same_shape(self, other: "TensorTrain") -> None:
        if self.shape != other.shape:
            raise ValueError(f"The tensors' shapes differ: {self.shape} and {other.shape}.")


class ScaledTrain(TensorTrain):
    """exp(log_scale) times a train, which remembers that train's cores.

    Sharing out the factor rounds every entry, and sweeps amplify rounding. So a fit that goes on
    from here starts from the cores that it ended with.
    """

    def __init__(self, units: Sequence[np.ndarray], log_scale: float) -> None:
        super().__init__(TensorTrain.scaled(units, log_scale).cores)
        self._units = list(units)
        self.log_scale = log_scale

    def unscaled_cores(self) -> list[np.ndarray]:
        """Return the cores before the scaling, unless the train has been edited since."""
        expected = TensorTrain.scaled(self._units, self.log_scale).cores
        is_intact = all(map(np.array_equal, expected, self.cores))
        return self._units if is_intact else self.cores


def is_right_orthonormal(cores: Sequence[np.ndarray]) -> bool:
    """Tell whether every core but the first is right-orthonormal, up to rounding."""
    matrices = (core.reshape(len(core), -1) for core in cores[1:])
    return all(np.abs(rows @ rows.T - np.eye(len(rows))).max() < 1e-12 for rows in matrices)


def _within_range(arrays: Sequence[np.ndarray]) -> tuple[list[np.ndarray], int]:
    """Divide very large or small arrays by a power of two, since a stack squares their entries.

    Returns the arrays, and the sum of the exponents that were taken out.
    """
    exponents = [int(np.frexp(np.abs(array).max(initial=0))[1]) for array in arrays]
    exponents = [exponent if abs(exponent) > SAFE_EXPONENT // 2 else 0 for exponent in exponents]
    pairs = zip(arrays, exponents, strict=True)
    return [times_power_of_two(a, -e) if e else a for a, e in pairs], sum(exponents)


def evaluate_trains(
    trains: Sequence[TensorTrain], local_vectors: Iterable[ArrayLike]
) -> np.ndarray:
    """Evaluate several trains on the same samples. The result has shape (samples, trains)."""
    arrays = [np.atleast_2d(real_array(vectors, "Local vectors")) for vectors in local_vectors]
    samples = arrays[0].shape[1] if arrays else 0
    for train in trains:
        if [vectors.shape for vectors in arrays] != [(size, samples) for size in train.shape]:
            raise ValueError(
                f"A train of shape {train.shape} takes one array (n, samples) per mode; "
                f"got {[vectors.shape for vectors in arrays]}."
            )
    arrays, of_vectors = _within_range(arrays)
    padded = [pad_samples(vectors) for vectors in arrays]

    def outputs(train: TensorTrain) -> np.ndarray:
        stack, spare = (Stack(samples, max(train.ranks)) for _ in range(2))
        cores, of_cores = _within_range(train.cores)
        for vectors, core in zip(padded, cores, strict=True):
            spare.extend(stack, vectors, core)
            stack, spare = spare, stack
        return stack.values((of_vectors + of_cores) * math.log(2))[0]

    if len(trains) == 1 or samples < THREADED_SAMPLES:
        return np.column_stack([*map(outputs, trains)])
    with ThreadPoolExecutor(numba.get_num_threads()) as pool:  # the kernels release the GIL
        return np.column_stack([*pool.map(outputs, trains)])
