"""A batch's way up a circuit and down again, and what a user asks of that."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ttlearn.kernels import circuit as kernels
from ttlearn.runtime.threads import one_blas_thread
from ttlearn.solvers.circuit.model import Circuit, by_feature, owners

MOST_BATCH = 96
BATCH_VALUES = 30_000_000  # that the arrays of a batch of answers hold, at most

#: Gives uniform random numbers of a shape, whose last axis is the samples'.
Uniform = Callable[[tuple[int, ...]], np.ndarray]


def values_per_sample(circuit: Circuit) -> int:
    return sum(len(each) * (2 * each.shape[1] + each.shape[2]) for each in circuit.weights)


class Passes:
    """The messages of so many samples."""

    def __init__(self, circuit: Circuit, samples: int) -> None:
        self.circuit = circuit
        self.layout = circuit.layout
        shapes = [(len(each), each.shape[2]) for each in circuit.weights]
        shapes.append((1, len(circuit.prior)))
        self.messages = [np.empty((*shape, samples), np.float32) for shape in shapes]
        self.terms = [np.empty((*each.shape[:2], samples), np.float32) for each in circuit.weights]
        self.logs = np.zeros((len(self.layout.members), samples))

    def lowest_up(self, codes: np.ndarray) -> None:
        self.logs[:] = 0
        members = self.layout.members
        kernels.leaves_up(codes, self.circuit.leaves, members, self.messages[0], self.logs)

    def level_up(self, k: int) -> None:
        below, above = self.messages[k : k + 2]
        weights, children = self.circuit.weights[k], self.layout.children[k]
        kernels.level_up(below, weights, children, self.terms[k], above, self.logs)

    def up(self, codes: np.ndarray) -> np.ndarray:
        """Return the log-probability of the bins and each class, as (classes, samples)."""
        self.lowest_up(codes)
        for k in range(len(self.terms)):
            self.level_up(k)
        return self.logs.sum(axis=0) + np.log(self.messages[-1][0] * self.circuit.prior[:, None])

    def down(
        self,
        classes: np.ndarray,
        counts: Sequence[np.ndarray] = (),
        rate: float = 0.0,
        pseudo_count: float = 0.0,
    ) -> np.ndarray:
        """Return the lowest nodes' posteriors, given the classes'. A rate moves the weights."""
        self.messages[-1][0] = classes
        for k, weights in reversed(list(enumerate(self.circuit.weights))):
            below, above = self.messages[k : k + 2]
            running = counts[k] if rate else weights
            parents = self.layout.parents[k]
            kernels.level_down(
                above, parents, self.terms[k], below, weights, running, rate, pseudo_count
            )
        return self.messages[0]


def _batches(circuit: Circuit, codes: np.ndarray) -> Iterator[tuple[slice, Passes, np.ndarray]]:
    """Yield each batch's rows, its passes after the way up, and what that returned.

    All batches are filled up to one size, so that a row's rounding does not depend on the others.
    """
    weights = [np.require(each, requirements=["C", "W"]) for each in circuit.weights]
    circuit = replace(circuit, weights=weights, leaves=np.require(circuit.leaves, None, ["C", "W"]))
    size = max(1, min(MOST_BATCH, BATCH_VALUES // values_per_sample(circuit)))
    passes = Passes(circuit, size)
    with one_blas_thread():
        for top in range(0, len(codes), size):
            rows = slice(top, top + size)
            yield rows, passes, passes.up(np.resize(codes[rows], (size, codes.shape[1])))


def joint_logs(circuit: Circuit, codes: np.ndarray) -> np.ndarray:
    """Return the log-probability of each row's bins and each class, as (samples, classes)."""
    return np.vstack([logs.T for _, _, logs in _batches(circuit, codes)])[: len(codes)]


def conditional_means(circuit: Circuit, codes: np.ndarray) -> np.ndarray:
    """Return the mean of each missing value, given the others. The other entries mean nothing."""
    members = circuit.layout.members
    of_bins = by_feature(circuit.layout, [each.bin_means() for each in circuit.quantisers])
    of_states = np.matmul(of_bins[:, None], circuit.leaves[:, :-1])[:, 0]
    centres = of_states.mean(axis=1)  # so that values far from 0 keep their digits in float32
    offsets = (of_states - centres[:, None])[members]
    is_leaf = members != kernels.NO_CHILD
    means = np.empty(codes.shape)
    for rows, passes, logs in _batches(circuit, codes):
        posteriors = passes.down(special.softmax(logs, axis=0))
        means[rows, members[is_leaf]] = (offsets @ posteriors)[is_leaf].T[: len(means[rows])]
    return means + centres


def _choose(shares: np.ndarray, uniform: Uniform) -> np.ndarray:
    """Draw an index of the last axis, by shares that need not add up to 1."""
    ends = np.cumsum(shares, axis=-1)
    points = uniform(ends.shape[:-1]) * ends[..., -1]
    return np.count_nonzero(ends[..., :-1] < points[..., None], axis=-1)


def draws(
    circuit: Circuit,
    codes: np.ndarray,
    new_uniform: Callable[[], Uniform],
    classes: np.ndarray | None = None,
) -> np.ndarray:
    """Draw each missing value, given the others and any classes. The other entries mean nothing."""
    layout = circuit.layout
    values = np.empty(codes.shape)
    lowest = owners(layout.members)
    features = np.arange(len(lowest))[:, None]
    for rows, passes, logs in _batches(circuit, codes):
        uniform = new_uniform()
        states = _choose(special.softmax(logs.T, axis=1)[None], uniform)
        states = states if classes is None else np.resize(classes[rows], states.shape)
        for k, weights in reversed(list(enumerate(circuit.weights))):
            given = weights[np.arange(len(weights))[:, None], states[layout.parents[k]]]
            states = _choose(given * passes.messages[k].mT, uniform)
        bins = _choose(circuit.leaves[features, :-1, states[lowest]], uniform)
        for channel, quantiser in zip(layout.channels, circuit.quantisers, strict=True):
            uniforms = uniform((2, *bins[channel].shape))
            values[rows, channel] = quantiser.draw(bins[channel], uniforms).T[: len(codes[rows])]
    return values
