"""Slow, obvious versions of the fast code. Local vectors are lists of arrays (n, samples)."""

import functools
import itertools
import math

import numpy as np


def trigonometric(X, alpha):
    return [np.array([np.cos(alpha * x), np.sin(alpha * x)]) for x in X.T]


def gram(left, right):
    return np.prod([a.T @ b for a, b in zip(left, right, strict=True)], axis=0)


def distance_kernel(X, Y, weights, power, categorical=()):
    gaps = np.abs(X[:, None] - Y[None]) ** power
    gaps[..., list(categorical)] = gaps[..., list(categorical)] > 0
    return np.exp(-np.sum(gaps * weights, axis=2))


def negative_log_likelihood(G, Y):
    """Per output and up to a constant, at the best signal variance."""
    return len(G) / 2 * np.log(np.sum(Y * np.linalg.solve(G, Y))) + np.linalg.slogdet(G)[1] / 2


def left_out(G, Y, shifts):
    outputs = []
    for i in range(len(G)):
        rest = np.arange(len(G)) != i
        system = (G + np.diag(np.full(len(G), shifts)))[np.ix_(rest, rest)]
        outputs.append(G[i, rest] @ np.linalg.solve(system, Y[rest]))
    return np.array(outputs)


def features(vectors):
    """One row of tensor-product features per sample."""
    samples = range(vectors[0].shape[1])
    return np.array([functools.reduce(np.kron, [mode[:, j] for mode in vectors]) for j in samples])


def dense(cores):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores)[0, ..., 0]


def contract(cores, vectors, samples):
    """The stack of the given leading cores: (rank, samples)."""
    stack = np.ones((1, samples))
    for core, mode in zip(cores, vectors, strict=True):
        stack = np.einsum("aj,ij,aic->cj", stack, mode, core)
    return stack


def micro_matrix(left, vectors, right):
    return np.einsum("aj,ij,cj->aicj", left, vectors, right).reshape(-1, left.shape[1])


def shapley_values(output, x, background):
    """By the sum over all subsets. ``output`` takes rows, which may hold any objects."""
    count, values = len(x), 0.0
    subsets = np.array(list(itertools.product([False, True], repeat=count)))
    outputs = output(np.where(subsets[:, None], x, background).reshape(-1, count))
    for inside, own_outputs in zip(subsets, np.split(outputs, len(subsets)), strict=True):
        shares = [
            (1 if own else -1) / count / math.comb(count - 1, inside.sum() - own) for own in inside
        ]
        values += np.multiply.outer(shares, own_outputs.mean(axis=0))
    return values


def newton_gain(gradients, curvatures, leaves, ridge):
    """Twice the fall of the loss if each leaf takes its Newton step."""
    inside = [leaves == leaf for leaf in set(leaves)]
    return sum(gradients[rows].sum() ** 2 / (curvatures[rows].sum() + ridge) for rows in inside)


def tree_outputs(children, factors, entries, masks=None):
    """One sample's outputs. ``entries`` has each leaf's vector without its leading 1."""
    vectors = list(entries)
    for node, (group, matrices) in enumerate(zip(children, factors, strict=True)):
        product = 1.0
        for child, matrix in zip(group, matrices, strict=True):
            product = product * (matrix[0] + vectors[child] @ matrix[1:])
        vectors.append((product - 1) * (1 if masks is None else masks[node]))
    return vectors[-1]


def adamw(parameters, gradient_of, rates, decays):
    """AdamW from rest, with each gradient cut to a norm of 1."""
    mean = square = 0
    for step, rate in enumerate(rates, 1):
        gradient = gradient_of(parameters, step - 1)
        gradient = gradient / max(1, np.linalg.norm(gradient))
        mean = 0.9 * mean + 0.1 * gradient
        square = 0.999 * square + 0.001 * gradient**2
        direction = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        parameters = parameters * (1 - rate * decays) - rate * direction
    return parameters


def moved(sample, shifts, is_mirrored):
    """A sample (grid..., entries), mirrored along its last grid axis and then shifted."""
    sample = np.flip(sample, -2) if is_mirrored else sample
    for axis, shift in enumerate(shifts):
        sample = sample.take(np.arange(sample.shape[axis]) - shift, axis, mode="clip")
    return sample


def convolutional_outputs(x, network):
    """One picture through a convolutional network, position by position."""
    *factors, last = network.factors
    for index, (word, factor) in enumerate(zip(network.ranks.split(), factors, strict=True)):
        if word.endswith("d"):
            z = (x.ravel() @ factor[1:] + factor[0])[None, None]
        else:
            padded = np.pad(x, [(1, 1), (1, 1), (0, 0)])
            z = np.empty((*x.shape[:2], factor.shape[1]))
            for i, j in np.ndindex(x.shape[:2]):
                z[i, j] = padded[i : i + 3, j : j + 3].ravel() @ factor[1:] + factor[0]
        h = z * (z + 1) + (x if index and z.shape == x.shape else 0)
        if word.endswith("p"):
            tops, lefts = (range(0, side, 2) for side in h.shape[:2])
            h = np.array([[h[i : i + 2, j : j + 2].mean((0, 1)) for j in lefts] for i in tops])
        x = h / np.sqrt((h**2).mean(axis=2, keepdims=True) + 0.1)
    return x.ravel() @ last[1:] + last[0]


def newton_schulz(gradient):
    X = gradient / np.linalg.norm(gradient)
    for _ in range(3):
        A = X @ X.T
        X = 3.4445 * X + (-4.775 * A + 2.0315 * A @ A) @ X
    return X


def circuit_joint(circuit, codes):
    """One sample's probability with each class, with no rescaling."""
    layout = circuit.layout
    rows = [circuit.leaves[leaf, code].astype(float) for leaf, code in enumerate(codes)]
    for k, groups in enumerate([layout.members, *layout.children]):
        terms = (
            [W @ row for W, row in zip(circuit.weights[k - 1], rows, strict=True)] if k else rows
        )
        rows = [math.prod(terms[child] for child in group if child >= 0) for group in groups]
    return rows[0] * circuit.prior
