"""A kernel whose blocks and products a PyTorch device computes, a tile at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from ttlearn.basis import Basis, Kernel
from ttlearn.basis.gram import resolve_basis
from ttlearn.basis.products import hadamard_gram, joined_modes
from ttlearn.devices import distances
from ttlearn.devices.device import Device
from ttlearn.kernels.operand import PANEL, Factor, GramOperand, Triangle, add_products
from ttlearn.runtime.checks import warn
from ttlearn.runtime.memory import format_size

# By item size. Up to this |x|^2, expanding |x - y|^2 costs less than 1e-5 or 1e-12 of the kernel.
MOST_SQUARED_NORM = {4: 10.0, 8: 400.0}


@dataclass(frozen=True)
class Tiling:
    """The sizes of the work on a kind of device."""

    group_size: int  # the longest Kronecker product of modes
    tile_entries: int


CPU_TILING = Tiling(16, 2**17)  # a tile stays in the cache
# A GPU is limited by memory traffic and by launches. These sizes are reasoned, and not measured.
GPU_TILING = Tiling(32, 2**24)


def _tiling(device: Device) -> Tiling:
    return CPU_TILING if device.is_host else GPU_TILING


class DeviceKernel(Kernel):
    """The values of ``kernel``, computed on ``device``."""

    def __init__(self, kernel: Kernel, device: Device) -> None:
        is_distance = isinstance(kernel, distances.DistanceKernel) and not kernel.is_users_own
        if not (is_distance or isinstance(kernel, Basis)):
            raise ValueError(
                f"A device computes a Basis, GaussianKernel or LaplaceKernel, and {kernel!r} is "
                "none of them. Leave device out."
            )
        self.kernel = kernel
        self.device = device
        self.unit_diagonal = kernel.unit_diagonal

    def __call__(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        first, second = self.matching_operands(X, Y)
        return first.cross(second)

    def resolve(self, X: np.ndarray) -> Self:
        return type(self)(resolve_basis(self.kernel, X), self.device)

    def tensor_basis(self) -> Basis | None:
        return self.kernel.tensor_basis()

    def operand(self, X: np.ndarray, dtype: Any, general: bool = False) -> GramOperand:
        dtype = np.dtype(dtype)
        if dtype == np.float64 and not self.device.has_float64:
            warn(
                f"device={self.device!r} has no float64, so the CPU does the work that needs it: "
                "exact solvers, tolerances under 1e-4, checks and predictions."
            )
            return self.kernel.operand(X, dtype, general)
        with self.device.working():
            if isinstance(self.kernel, distances.DistanceKernel):
                return self._distance_operand(self.kernel, X, dtype)
            assert isinstance(self.kernel, Basis)
            return self._product_operand(self.kernel, X, dtype)

    def _product_operand(self, basis: Basis, X: np.ndarray, dtype: np.dtype) -> "DeviceOperand":
        # The host joins the modes in float64, so that a float32 group is rounded only once.
        groups = joined_modes(
            (np.array(mode, np.float64) for mode in basis.local_vectors(X)),
            _tiling(self.device).group_size,
        )
        parts = []
        diagonal = np.ones(len(X))
        with np.errstate(over="ignore", invalid="ignore"):
            for group in groups:
                diagonal *= np.einsum("ij,ij->j", group, group)
                parts.append(self.device.upload(group.T, dtype))
            basis.check_range(diagonal.astype(dtype))
        return DeviceOperand(self.device, dtype, parts, diagonal)

    def _distance_operand(
        self, kernel: distances.DistanceKernel, X: np.ndarray, dtype: np.dtype
    ) -> "DeviceOperand":
        (numbers, codes), mismatches = distances.distance_parts(kernel, X)
        largest = np.einsum("ij,ij->i", numbers, numbers).max(initial=0)
        is_near = bool(largest < MOST_SQUARED_NORM[dtype.itemsize])
        parts = [self.device.upload(numbers, dtype), self.device.upload(codes, np.int64)]
        distance = Distance(kernel.squared, mismatches, is_near)
        return DeviceOperand(self.device, dtype, parts, np.ones(len(X)), distance)


@dataclass(frozen=True)
class Distance:
    """The arguments of ``distances.distance_gram``."""

    squared: bool
    mismatches: Sequence[float]
    is_near_origin: bool


@dataclass(eq=False)
class DeviceOperand(GramOperand):
    """Samples on a device. ``parts`` has a row for each, and is one side of a formula."""

    device: Device
    dtype: np.dtype
    parts: Sequence[torch.Tensor]
    squared_norms: np.ndarray
    distance: Distance | None = None

    def __len__(self) -> int:
        return len(self.squared_norms)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts) if self.device.is_host else 0

    def empty(self, *shape: int) -> torch.Tensor:
        return self.parts[0].new_empty(shape)

    def _sliced(self, first: int, last: int) -> list[torch.Tensor]:
        return [part[first:last] for part in self.parts]

    def _values(
        self, rows: Sequence[torch.Tensor], columns: Sequence[torch.Tensor], other: Self
    ) -> torch.Tensor:
        if self.distance is None or other.distance is None:
            return hadamard_gram(rows, columns)
        by_products = self.distance.is_near_origin and other.distance.is_near_origin
        return distances.distance_gram(
            rows, columns, self.distance.squared, self.distance.mismatches, by_products
        )

    def tiles(
        self, columns: Self, rows: range, span: range
    ) -> Iterator[tuple[slice, slice, torch.Tensor]]:
        """Yield the tiles of k(self[rows], columns[span]), each after its place in that block."""
        entries = _tiling(self.device).tile_entries
        if self.device.kind == "mps" and self.distance is not None:
            # Its cdist holds each feature's difference for each entry.
            entries = max(1, entries // max(1, self.parts[0].shape[1]))
        width = max(1, min(len(span), entries // PANEL))
        height = entries // width
        for top in range(0, len(rows), height):
            down = slice(top, min(top + height, len(rows)))
            row_parts = self._sliced(rows.start + down.start, rows.start + down.stop)
            for left in range(0, len(span), width):
                across = slice(left, min(left + width, len(span)))
                column_parts = columns._sliced(span.start + across.start, span.start + across.stop)
                yield down, across, self._values(row_parts, column_parts, columns)

    def write(self, columns: Self, rows: range, span: range, out: torch.Tensor) -> None:
        """Write k(self[rows], columns[span]) to a tensor on the device."""
        for down, across, tile in self.tiles(columns, rows, span):
            out[down, across] = tile

    def block(
        self, columns: Self, rows: range, span: range, out: np.ndarray | None = None
    ) -> np.ndarray:
        out = np.empty((len(rows), len(span)), self.dtype) if out is None else out
        with self.device.working():
            for down, across, tile in self.tiles(columns, rows, span):
                out[down, across] = self.device.download(tile)
        return out

    def times(self, support: Self, weights: np.ndarray) -> np.ndarray:
        with self.device.working():
            vectors = self.device.upload(weights, self.dtype)
            out = self.empty(len(self), weights.shape[1]).zero_()
            for down, across, tile in self.tiles(support, range(len(self)), range(len(support))):
                out[down] += tile @ vectors[across]
            return self.device.download(out).astype(np.float64)

    def symmetric(self) -> np.ndarray:
        out = np.empty((len(self), len(self)), self.dtype)
        for top in range(0, len(self), PANEL):
            bottom = min(top + PANEL, len(self))
            self.block(self, range(top, bottom), range(bottom), out[top:bottom, :bottom])
            corner = out[top:bottom, top:bottom]
            corner[:] = np.tril(corner) + np.tril(corner, -1).T
            out[:top, top:bottom] = out[top:bottom, :top].T
        return out

    def take(self, rows: np.ndarray) -> Self:
        with self.device.working():
            indices = self.device.upload(rows, np.int64)
            parts = [part.index_select(0, indices) for part in self.parts]
        return replace(self, parts=parts, squared_norms=self.squared_norms[rows])

    def diagonal(self) -> np.ndarray:
        return self.squared_norms.astype(self.dtype)

    def triangle(self, rounded: bool = False) -> "DeviceTriangle":
        return DeviceTriangle(self)

    def factor(self, shifts: np.ndarray, budget: int) -> Factor | None:
        needed = 2 * len(self) ** 2 * self.dtype.itemsize  # the matrix and its factor
        if needed <= self.device.room(budget - self.nbytes):
            try:
                return DeviceCholesky(self, shifts)
            except MemoryError:
                pass
        warn(
            f"The Gram matrix and its factor need {format_size(needed)}, which device="
            f"{self.device!r} lacks. It computes the entries, and the CPU factorises them. "
            "solver='cg' gains more from it."
        )
        return None


class DeviceTriangle(Triangle):
    """Panels that stay on the device, so that a product moves only its vectors."""

    columns: DeviceOperand

    @property
    def device(self) -> Device:
        return self.columns.device

    def room(self, budget: int) -> int:
        return self.device.room(budget)

    def allocate(self, top: int) -> torch.Tensor:
        with self.device.working():
            return self.columns.empty(PANEL * (top + PANEL))

    def fill(self, samples: Any, first: int, top: int, space: torch.Tensor) -> torch.Tensor:
        rows = range(first, min(first + PANEL, len(samples)))
        bottom = top + len(rows)
        panel = space[: len(rows) * bottom].view(len(rows), bottom)
        with self.device.working():
            samples.write(self.columns, rows, range(bottom), panel)
        return panel

    def column_maxima(self, panel: torch.Tensor, top: int) -> np.ndarray:
        with self.device.working():
            return self.device.download(panel.amax(dim=0)[:top].clamp(min=0))

    def large_entries(self, panel: torch.Tensor, top: int, cutoff: float) -> tuple[np.ndarray, ...]:
        return super().large_entries(self.device.download(panel), top, cutoff)

    def multiply(self, panels: Iterable[tuple[int, Any]], vectors: np.ndarray) -> np.ndarray:
        with self.device.working():
            uploaded = self.device.upload(vectors, self.columns.dtype)
            widest = torch.float64 if self.device.has_float64 else torch.float32
            out = torch.zeros_like(uploaded, dtype=widest)
            add_products(panels, uploaded, out)
            return self.device.download(out).astype(np.float64)


class DeviceCholesky(Factor):
    """The factor of G + diag(shifts) on the device. It raises LinAlgError if there is none."""

    def __init__(self, samples: DeviceOperand, shifts: np.ndarray) -> None:
        self.device = samples.device
        self.dtype = samples.dtype
        self.size = len(samples)
        self.trace = float(samples.squared_norms.sum())
        with self.device.working():
            matrix = samples.empty(self.size, self.size).zero_()
            for top in range(0, self.size, PANEL):  # only the lower triangle is read
                bottom = min(top + PANEL, self.size)
                rows = range(top, bottom)
                samples.write(samples, rows, range(bottom), matrix[top:bottom, :bottom])
            matrix.diagonal().add_(self.device.upload(shifts, self.dtype))
            self.lower, failed = torch.linalg.cholesky_ex(matrix)
        if self.device.download(failed):
            raise np.linalg.LinAlgError("The Gram matrix is not positive definite.")

    def solve(self, targets: np.ndarray) -> np.ndarray:
        lower = self.lower[: len(targets), : len(targets)]
        with self.device.working():
            halfway = torch.linalg.solve_triangular(
                lower, self.device.upload(targets, self.dtype), upper=False
            )
            solution = torch.linalg.solve_triangular(lower.T, halfway, upper=True)
            return np.ascontiguousarray(self.device.download(solution))
