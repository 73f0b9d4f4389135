"""The basis at the leaves of a tensor tree."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from ttlearn.basis.base import Basis
from ttlearn.basis.gram import resolve_basis
from ttlearn.runtime.array_api import Array, chebyshev, like, namespace, reshaped, take
from ttlearn.runtime.checks import check_count

MOST_CHANNELS = 4
WILD_DISTANCE = 20  # from the median, in upper quartiles of that distance
MOST_WILD_SHARE = 0.05  # more values than this are part of the data, however far out they lie
WILD_PICTURE_DISTANCE = 4  # the same, for the mean distance of a picture's pixels
LEAST_LIMIT = 4  # standard deviations within which nothing is clipped
SPREAD_RATIO = 30  # of standard deviations, beyond which features cannot share a unit
MOST_MEASURED_VALUES = 200_000  # that the quantiles of a shared unit are taken from
BLOCK_VALUES = 50_000


def split_shape(shape: Sequence[int]) -> tuple[tuple[int, ...], int | None]:
    """Return the grid of a sample's shape, and the axis of its channels if it has one.

    Of three axes, the last holds channels if it has at most four entries, or else the first if it
    has one or three. Otherwise the sample is a volume. Of four axes, the last holds channels.
    """
    if len(shape) == 4 or (len(shape) == 3 and shape[2] <= MOST_CHANNELS):
        return tuple(shape[:-1]), len(shape) - 1
    if len(shape) == 3 and shape[0] in (1, 3):
        return tuple(shape[1:]), 0
    return tuple(shape), None


def usual_range(values: np.ndarray) -> tuple[float, float]:
    """Return the bounds beyond which a value is wild. A sparse feature's zeros do not count."""
    if values.size > MOST_MEASURED_VALUES:
        values = np.random.default_rng(0).choice(values, MOST_MEASURED_VALUES)
    median = float(np.quantile(values, 0.5, method="lower"))
    distances = np.abs(values[values != median] - median)
    if not len(distances):
        return -math.inf, math.inf
    reach = WILD_DISTANCE * float(np.quantile(distances, 0.75, method="lower"))
    if np.count_nonzero(distances > reach) > MOST_WILD_SHARE * values.size:
        reach = WILD_DISTANCE * float(np.quantile(distances, 1 - MOST_WILD_SHARE, method="lower"))
    return median - reach, median + reach


def _usual_rows(pictures: np.ndarray) -> np.ndarray:
    """Mark the pictures that are not wild as a whole, such as those in other units."""
    distances = np.abs(pictures - np.median(pictures[:: -(-len(pictures) // 200)])).mean(axis=1)
    if not distances.any():
        return distances == 0
    return distances <= WILD_PICTURE_DISTANCE * np.quantile(distances[distances > 0], 0.75)


def _statistics(values: np.ndarray) -> tuple[float, float, float, float]:
    """Return the mean and the standard deviation of the usual values, and the bounds of z."""
    low, high = usual_range(values)
    if values.min() < low or values.max() > high:
        values = values[(low <= values) & (values <= high)]
    low = float(values.min())
    high = float(values.max())
    if low == high:
        return low, abs(low) or 1.0, -LEAST_LIMIT, LEAST_LIMIT
    shares = (values - low) / (high - low)  # whose squares neither overflow nor vanish
    mean = low + (high - low) * float(shares.mean())
    deviation = (high - low) * float(shares.std())
    limits = (
        min((low - mean) / deviation, -LEAST_LIMIT),
        max((high - mean) / deviation, LEAST_LIMIT),
    )
    return mean, deviation, *limits


def _have_one_unit(values: np.ndarray, low: float, high: float) -> bool:
    """Tell whether one scale would leave most of these columns visible."""
    clipped = np.clip(values[:1000], low, high)
    shares = (clipped - low) / (high - low)
    spreads = shares.std(axis=0)
    if not spreads.any():
        return True
    relative = spreads[spreads > 0] / spreads.max()
    # Pictures have faint pixels too, but many strong ones beside them.
    few_dominate = np.median(relative) < 1 / SPREAD_RATIO and np.sum(relative**2) < 3
    return not few_dominate and spreads.max() > shares.std() / SPREAD_RATIO


class Standardised(Basis):
    """A basis with the mode [1, z] for each feature, where z has mean 0 and variance 1.

    Wild training values do not count for the mean and the variance. z is clipped to the range of
    the other training values, but never within 4 of the mean. This is the basis of every tensor
    tree, and a tree puts any other basis inside it.

    Parameters
    ----------
    basis : Basis, optional
        With a basis, z holds the entries of its local vector in the place of the feature.
    degree : int, optional
        Each degree k above 1 adds a bounded entry, the Chebyshev polynomial T_k(tanh(z / 2)). By
        default there are none, but a tree chooses a degree for a table.
    shape : tuple of int, optional
        The shape of a picture, volume or signal. The channels of a pixel then make one mode.
    shared : bool, optional
        Whether all pixels share each channel's mean and variance. By default they do if there is a
        shape, unless they are plainly in different units.
    """

    def __init__(
        self,
        basis: Basis | None = None,
        degree: int | None = None,
        shape: Sequence[int] | None = None,
        shared: bool | None = None,
    ) -> None:
        self.basis = basis
        self.degree = degree
        self.shape = shape
        self.shared = shared

    def resolve(self, X: np.ndarray) -> Self:
        if self.degree is not None:
            check_count("degree", self.degree)
        resolved = copy.copy(self)
        resolved._fit(X)
        return resolved

    def _fit(self, X: np.ndarray) -> None:
        sizes = np.ones(X.shape[1], int)
        self.first_entry_ = 0
        if self.basis is not None:
            inner = resolve_basis(self.basis, X)
            if not isinstance(inner, Basis):
                raise ValueError(f"{inner!r} has no local vectors. Use a Basis, or leave it out.")
            self.basis = inner
            has_ones = all(
                len(mode) > 1 and (mode[0] == 1).all() for mode in inner.local_vectors(X)
            )
            self.first_entry_ = int(has_ones)
            sizes = np.array(inner.mode_sizes(X)) - self.first_entry_
        self._lay_out(sizes, X.shape[1])
        self._measure(self._raw_entries(X))

    def _lay_out(self, sizes: np.ndarray, features: int) -> None:
        """Set the grid of the modes, their sizes, and where each of their entries comes from."""
        self.grid_: tuple[int, ...] = (len(sizes),)
        self.sizes_ = sizes
        self.order_ = None
        self.is_uniform_ = len(sizes) == features and not np.ptp(sizes)
        self.sources_ = np.repeat(np.arange(len(sizes)), sizes)
        if self.shape is None or not self.is_uniform_:
            return
        if math.prod(self.shape) != features:
            raise ValueError(
                f"shape={tuple(self.shape)} has {math.prod(self.shape)} values, but each sample "
                f"has {features}. Correct the shape."
            )
        self.grid_, channel_axis = split_shape(self.shape)
        places = math.prod(self.grid_)
        self.sizes_ = np.full(places, sizes.sum() // places)
        if channel_axis == 0:
            entries = np.arange(sizes.sum()).reshape(-1, places, sizes[0])
            self.order_ = entries.transpose(1, 0, 2).ravel()
            self.sources_ = self.sources_[self.order_]

    def _measure(self, raw: np.ndarray) -> None:
        """Set each entry's mean, standard deviation and bounds."""
        self.is_shared_ = self.is_uniform_ and (
            self.shape is not None if self.shared is None else bool(self.shared)
        )
        found = []
        if self.is_shared_:
            usual = raw[_usual_rows(raw)]
            channels = np.moveaxis(usual.reshape(len(usual), len(self.sizes_), -1), 2, 0)
            found = [_statistics(channel.ravel()) for channel in channels]
            self.is_shared_ = bool(self.shared) or all(
                _have_one_unit(channel, mean + low * deviation, mean + high * deviation)
                for channel, (mean, deviation, low, high) in zip(channels, found, strict=True)
            )
            found *= len(self.sizes_)
        if not self.is_shared_:
            found = [_statistics(column) for column in np.ascontiguousarray(raw.T)]
        self.mean_, self.deviations_, self.low_, self.high_ = np.array(found).T.copy()

    def _raw_entries(self, X: Array) -> Array:
        if self.basis is not None:
            modes = self.basis.formula(np.asarray(X, float) if isinstance(X, np.ndarray) else X)
            X = namespace(X).concat([mode[self.first_entry_ :, :] for mode in modes]).T
        return X if self.order_ is None else take(X, self.order_, 1)

    @property
    def entries_each(self) -> int:
        """The number of entries that each z gives: itself and its higher degrees."""
        return self.degree or 1

    def entries(self, X: Array) -> Array:
        """Return a row for each sample, of all its modes' entries but their leading ones."""
        xp = namespace(X)
        raw = self._raw_entries(X)
        if xp is np and raw.dtype.kind == "f" and not np.isfinite(raw).all():
            raise ValueError(self._gap_message(X))
        raw = np.asarray(raw, float) if xp is np else raw
        with np.errstate(over="ignore"):
            z = (raw - like(self.mean_, raw)) * like(1 / self.deviations_, raw)
        z = xp.maximum(xp.minimum(z, like(self.high_, z)), like(self.low_, z))
        if self.entries_each == 1:
            return z
        polynomials = xp.stack([z, *chebyshev(xp.tanh(z / 2), self.entries_each)], axis=2)
        return reshaped(polynomials, -1, len(self.mean_) * self.entries_each)

    def write_entries(self, X: np.ndarray, out: np.ndarray) -> None:
        """Write ``entries`` to the first columns of ``out``, a block of samples at a time."""
        width = len(self.mean_) * self.entries_each
        # A user's basis runs once for each mode, so its blocks must be long.
        step = max(1, (BLOCK_VALUES if self.basis is None else 40 * BLOCK_VALUES) // width)
        for top in range(0, len(X), step):
            out[top : top + step, :width] = self.entries(X[top : top + step])

    def _gap_message(self, X: np.ndarray) -> str:
        if np.isfinite(X).all():
            return f"{self.basis!r} is not finite on some samples. Use a bounded basis."
        return "Input X contains NaN or infinity. Fill the gaps, or leave those samples out."

    def mode_sizes(self, X: np.ndarray) -> list[int]:
        return (1 + self.sizes_ * self.entries_each).tolist()

    def local_vectors(self, X: Array) -> Iterator[Array]:
        xp = namespace(X)
        if xp is np:
            entries = np.empty((len(self.mean_) * self.entries_each, len(X)))
            self.write_entries(X, entries.T)
        else:
            entries = self.entries(X).T
        ones = xp.ones_like(entries[:1, :])
        ends = np.cumsum(self.sizes_ * self.entries_each).tolist()
        for start, end in itertools.pairwise([0, *ends]):
            yield xp.concat([ones, entries[start:end, :]])

    def reach(self) -> float | np.ndarray:
        if self.basis is not None:
            return self.basis.reach()
        spans = np.empty(len(self.mean_))
        spans[self.sources_] = self.deviations_ * (self.high_ - self.low_)
        return spans
