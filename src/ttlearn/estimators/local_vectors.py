"""The local vectors of all training samples, in the form that the contraction kernels take."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from ttlearn.basis import Basis, Centred, Trigonometric
from ttlearn.basis.gram import dense_samples
from ttlearn.kernels.arrays import aligned_zeros
from ttlearn.runtime.stream import Stream
from ttlearn.tensor.stack import padded_length

SLICE_SAMPLES = 8192
FLOAT32_SAMPLES = 2000  # with fewer, float32 saves little


def padded_vectors(
    basis: Basis, stream: Stream, sizes: list[int], dtype: np.dtype
) -> list[np.ndarray]:
    """Return an array for each mode. It is filled slice by slice, so a stream is never all held."""
    vectors = [aligned_zeros((size, padded_length(len(stream))), dtype) for size in sizes]

    def fill(top: int) -> None:
        samples = dense_samples(stream[top : top + SLICE_SAMPLES])
        for mode, own in zip(vectors, basis.local_vectors(samples), strict=True):
            mode[:, top : top + len(samples)] = own

    # A user's own function or transformer need not be safe to call from two threads.
    is_ours = isinstance(basis, Trigonometric | Centred) and not basis.is_users_own
    is_ours = is_ours and type(stream) is Stream
    with ThreadPoolExecutor(numba.get_num_threads() if is_ours else 1) as pool:
        list(pool.map(fill, range(0, len(stream), SLICE_SAMPLES)))
    return vectors
