"""A convolutional network as the kernels hold it: flat parameters, and their layout."""

import math
from dataclasses import replace
from typing import Any

import numba
import numpy as np

from ttlearn.kernels.arrays import LINE, aligned_zeros, round_up
from ttlearn.kernels.conv import batches, muon
from ttlearn.kernels.conv.layout import GROUP, LEVEL, Layout
from ttlearn.kernels.descent.adamw import Optimiser
from ttlearn.kernels.descent.noise import NO_NOISE, Noise
from ttlearn.tensor.convolutional import DENSE, POOLED, CoreNetwork, Level

MOST_BLOCK = 64  # samples
BLOCK_VALUES = 700_000  # that a block keeps between its two passes, at most, to stay in cache


class _Places:
    """Hands out the places of one flat array, in whole lines, with one to spare after each."""

    def __init__(self, spare: int = LINE) -> None:
        self.size = 0
        self.spare = spare

    def take(self, count: int) -> int:
        place = self.size
        self.size += round_up(count, LINE) + self.spare
        return place


def _offsets(*axes: tuple[int, int]) -> np.ndarray:
    """Return the offsets of a grid's points in C order, from each axis's length and stride."""
    return sum(
        np.ix_(*(np.arange(length) * stride for length, stride in axes)), np.zeros(1, int)
    ).ravel()


def kept_values(levels: list[Level]) -> int:
    """Return how many numbers of each sample lie between the two passes."""
    return sum(math.prod(each.grid[:2]) * each.rank + math.prod(each.output) for each in levels)


class ConvPacking:
    """The layout of the networks that have the levels of ``network``.

    With ``is_half``, all products but those of the first level and the last map are in bfloat16.
    """

    name = "Network"

    def __init__(
        self,
        network: CoreNetwork,
        is_half: bool = False,
        whitening: np.ndarray | None = None,
        most_block: int = MOST_BLOCK,
    ) -> None:
        self.network = network
        self.entries = network.grid[2]
        self.outputs = len(network.scales)
        plan = list(network.levels)
        plan[-1] = plan[-1]._replace(rank=round_up(self.outputs, LINE))
        self.products = sum(math.prod(each.grid[:2]) * each.length * each.rank for each in plan)
        self.mask_size = max(each.length for each in plan)
        block = round_up(min(most_block, max(1, BLOCK_VALUES // kept_values(plan))), GROUP)
        levels = np.zeros(len(plan), LEVEL).view(np.recarray)
        parameters, matrices, work = _Places(0), _Places(), _Places()
        tables = [np.arange(max(block, *(max(each.length, each.rank) for each in plan)))]

        def table(*axes: tuple[int, int], flipped: bool = False) -> int:
            offsets = _offsets(*axes)
            if flipped:  # the taps, and not the entries of each
                offsets = offsets.reshape(-1, axes[-1][0])[::-1].ravel()
            tables.append(offsets)
            return sum(map(len, tables[:-1]))

        inputs = work.take(block * math.prod(network.grid))
        scratch = LINE * max(each.rank for each in plan)
        for index, (level, each) in enumerate(zip(levels, plan, strict=True)):
            height, width, entries = each.grid
            rank = each.rank
            is_inner = 0 < index < len(plan) - 1
            half = int(is_half and is_inner)
            level.height, level.width, level.entries = each.grid
            level.length, level.rank, level.half = each.length, rank, half
            level.pad_height, level.pad_width = (side // 2 for side in each.window)
            level.pool = 2 if each.kind == POOLED else 1
            level.out_height, level.out_width, _ = each.output
            level.adds_input = is_inner and each.kind != DENSE and entries == rank
            level.drops = index * (each.kind == DENSE)
            level.weights = parameters.take(each.length * rank)
            level.forward = matrices.take(each.length * rank >> half)
            level.backward = matrices.take(each.length * rank >> half) if index else 0
            level.inputs = inputs
            level.terms = work.take(block * height * width * rank)
            inputs = level.vectors = work.take(block * math.prod(each.output))
            level.scales = work.take(block * math.prod(each.output[:2]))
            level.gram = work.take(rank * rank * (index < len(plan) - 1))
            level.slots = block if plan[min(index + 1, len(plan) - 1)].kind == DENSE else GROUP
            level.slopes = work.take(level.slots * math.prod(each.output))

            count = block if each.kind == DENSE else GROUP
            row = width + each.window[1] - 1
            padded = (height + each.window[0] - 1) * row
            level.padded_inputs = work.take(count * padded * entries)
            level.padded_slopes = work.take(count * padded * rank * (index > 0))
            scratch = max(scratch, count * padded * max(entries, rank), each.length * rank)
            level.positions = table((count, padded), (height, row), (width, 1))
            sizes = {"window": entries, "window_words": entries >> half}
            for name, size in (sizes | {"mirrored_words": rank >> half}).items():
                axes = (each.window[0], row * size), (each.window[1], size), (size, 1)
                level[name] = table(*axes, flipped=name == "mirrored_words")
        for level in levels:
            level.bias = parameters.take(level.rank)
        self.levels = levels
        self.layout = Layout(
            levels.view(LEVEL, np.ndarray),
            np.concatenate(tables).astype(np.int64),
            np.ravel([] if whitening is None else whitening).astype(np.float32),
            sum(each.kind != DENSE for each in plan),
            block,
            work.take(scratch),
            work.take(max(scratch, muon.SQUARES * max(each.rank for each in plan[:-1]) ** 2)),
        )
        self.size = parameters.size
        self.matrices_size = matrices.size
        self.work_size = work.size

    def _views(self, parameters: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each level's b and W, without the last map's padding."""
        views = []
        for level, factor in zip(self.levels, self.network.factors, strict=True):
            rank = factor.shape[1]
            W = parameters[level.weights :][: level.length * level.rank].reshape(-1, level.rank)
            views.append((parameters[level.bias :][:rank], W[:, :rank]))
        return views

    def pack(self, network: CoreNetwork) -> np.ndarray:
        parameters = aligned_zeros((self.size,), np.float32)
        for (bias, W), factor in zip(self._views(parameters), network.factors, strict=True):
            bias[:] = factor[0]
            W[:] = factor[1:]
        return parameters

    def unpack(self, parameters: np.ndarray) -> CoreNetwork:
        return replace(self.network, factors=list(map(np.vstack, self._views(parameters))))

    def works(self, samples: int) -> np.ndarray:
        """Return a work array for each thread that so many samples at a time can keep busy."""
        threads = max(1, min(numba.get_num_threads(), samples // (2 * GROUP)))
        return aligned_zeros((threads, self.work_size), np.float32)

    def prepared(self, parameters: np.ndarray, works: np.ndarray) -> np.ndarray:
        """Return the matrices as the passes read them."""
        matrices = aligned_zeros((self.matrices_size,), np.float32)
        batches.prepare(self.layout, parameters, matrices, works[0])
        return matrices

    def descend(
        self, optimiser: Optimiser, table: np.ndarray, rows: np.ndarray, *rest: Any
    ) -> None:
        noise, objective, works, gradients, sums = rest
        matrices = self.prepared(optimiser.parameters, works)
        batches.descend(
            self.layout, optimiser, matrices, table, rows, noise, objective, works, gradients, sums
        )

    def read(
        self,
        parameters: np.ndarray,
        matrices: np.ndarray,
        table: np.ndarray,
        rows: np.ndarray,
        works: np.ndarray,
        noise: Noise = NO_NOISE,
        reads_top: bool = False,
    ) -> np.ndarray:
        """Return the outputs of ``table[rows]`` before ``scales``, or their top vectors."""
        last = self.levels[-1]
        source, stride = (last.inputs, last.length) if reads_top else (last.terms, last.rank)
        results = np.empty((len(rows), stride if reads_top else self.outputs), np.float32)
        batches.evaluate(
            self.layout, parameters, matrices, table, rows, noise, works, source, stride, results
        )
        return results

    def evaluate(
        self,
        parameters: np.ndarray,
        table: np.ndarray,
        rows: np.ndarray,
        works: np.ndarray,
        noise: Noise = NO_NOISE,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs, and the sizes of the roots: 1, as each level is normalised."""
        outputs = self.read(parameters, self.prepared(parameters, works), table, rows, works, noise)
        return outputs.astype(float), np.ones(len(rows))
