"""The two passes of a non-negative tree, and the step of expectation maximisation.

Messages are (nodes, states, samples), and each sums to 1 over its states. A thread takes whole
nodes or edges, so it owns their counts, and the number of threads changes no result. On the way
down, a node's message is overwritten by its posterior.
"""

import math

import numpy as np
from numba import prange

from ttlearn.kernels.jit import helper, parallel

# These keep every product clear of float32's subnormal numbers, which are slow and inexact.
UNIFORM_SHARE = 1e-4  # of each distribution
LEAST_MESSAGE = np.float32(1e-18)
LEAST_POSTERIOR = np.float32(1e-12)
NO_CHILD = -1


@helper
def _rescale(message: np.ndarray, logs: np.ndarray) -> None:
    """Bring each sample's entries to a sum of 1, and add the logarithms of the sums to ``logs``."""
    states, samples = message.shape
    factors = np.zeros(samples, np.float32)
    for s in range(states):
        for b in range(samples):
            factors[b] += message[s, b]
    for b in range(samples):
        logs[b] += math.log(factors[b])
        factors[b] = np.float32(1) / factors[b]
    for s in range(states):
        for b in range(samples):
            share = message[s, b] * factors[b]
            message[s, b] = share if share > LEAST_MESSAGE else LEAST_MESSAGE


@helper
def _find_rows(codes: np.ndarray, leaf: int, height: int, places: np.ndarray) -> None:
    """Write each sample's row among all leaves' rows. No leaf is read as a missing value."""
    for b in range(len(places)):
        places[b] = height - 1 if leaf == NO_CHILD else leaf * height + codes[b, leaf]


@parallel
def leaves_up(
    codes: np.ndarray,
    leaves: np.ndarray,
    members: np.ndarray,
    messages: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Write the lowest nodes' messages. ``members`` has their leaves, in runs of four."""
    states, samples = messages.shape[1:]
    table = leaves.reshape(-1, states)
    for node in prange(len(members)):
        message = messages[node]
        at = np.empty((4, samples), np.uint64)
        for first in range(0, members.shape[1], 4):
            for k in range(4):
                _find_rows(codes, members[node, first + k], leaves.shape[1], at[k])
            for b in range(samples):
                one, two, three, four = at[0, b], at[1, b], at[2, b], at[3, b]
                for s in range(states):
                    product = table[one, s] * table[two, s] * table[three, s] * table[four, s]
                    message[s, b] = product * message[s, b] if first else product
            _rescale(message, logs[node])


@parallel
def level_up(
    below: np.ndarray,
    weights: np.ndarray,
    children: np.ndarray,
    terms: np.ndarray,
    messages: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Write each edge's term, and their products as the level's messages."""
    for edge in prange(len(below)):
        np.dot(weights[edge], below[edge], terms[edge])
    for node in prange(len(children)):
        product = messages[node].reshape(-1)
        for k in range(len(product)):
            product[k] = 1
        for child in children[node]:
            if child != NO_CHILD:
                term = terms[child].reshape(-1)
                for k in range(len(product)):
                    product[k] *= term[k]
        _rescale(messages[node], logs[node])


@parallel
def level_down(
    posteriors: np.ndarray,
    parents: np.ndarray,
    terms: np.ndarray,
    below: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    rate: float,
    pseudo_count: float,
) -> None:
    """Turn the messages ``below`` into posteriors. With a ``rate``, move the counts and weights."""
    above, states = weights.shape[1:]
    kept, gain = np.float32(1 - rate), np.float32(rate / below.shape[2])
    for edge in prange(len(below)):
        ratios, posterior = terms[edge].reshape(-1), posteriors[parents[edge]].reshape(-1)
        for k in range(len(ratios)):
            ratios[k] = posterior[k] / ratios[k]
        slopes = np.dot(weights[edge].T, terms[edge]).reshape(-1)
        if rate:
            gradient = np.dot(terms[edge], below[edge].T)
            for s in range(above):
                row, running = weights[edge, s], counts[edge, s]
                total = np.float32(pseudo_count)
                for t in range(states):
                    running[t] = kept * running[t] + gain * row[t] * gradient[s, t] + LEAST_MESSAGE
                    total += running[t]
                factor = np.float32(1 - UNIFORM_SHARE) / total
                floor = np.float32((factor * pseudo_count + UNIFORM_SHARE) / states)
                for t in range(states):
                    row[t] = factor * running[t] + floor
        message = below[edge].reshape(-1)
        for k in range(len(message)):
            share = message[k] * slopes[k]
            message[k] = share if share > LEAST_POSTERIOR else np.float32(0)


@parallel
def leaves_down(
    codes: np.ndarray,
    posteriors: np.ndarray,
    members: np.ndarray,
    leaves: np.ndarray,
    counts: np.ndarray,
    priors: np.ndarray,
    links: np.ndarray,
    rate: float,
    pseudo_count: float,
) -> None:
    """Move the leaves' counts and distributions. ``links`` blur each bin with the next."""
    states, samples = posteriors.shape[1:]
    bins = priors.shape[1]
    kept, gain = np.float32(1 - rate), np.float32(rate / samples)
    for node in prange(len(members)):
        rows = np.empty((samples, states), np.float32)
        for s in range(states):
            for b in range(samples):
                rows[b, s] = gain * posteriors[node, s, b]
        factors = np.empty(states, np.float32)
        for leaf in members[node]:
            if leaf == NO_CHILD:
                continue
            running, table = counts[leaf], leaves[leaf]
            flat = running.reshape(-1)
            for k in range(len(flat)):
                flat[k] = kept * flat[k] + LEAST_MESSAGE
            for b in range(samples):
                code = codes[b, leaf]
                for s in range(states):
                    running[code, s] += rows[b, s]
            for s in range(states):
                factors[s] = pseudo_count
            for k in range(bins):
                for s in range(states):
                    factors[s] += running[k, s]
            for s in range(states):
                factors[s] = (1 - UNIFORM_SHARE) / factors[s]
            for k in range(bins):
                lower, upper = running[max(k - 1, 0)], running[k + 1]
                down, up = links[leaf, max(k - 1, 0)], links[leaf, k]
                own = np.float32(1) - down - up
                added = np.float32(pseudo_count * priors[leaf, k])
                floor = np.float32(UNIFORM_SHARE * priors[leaf, k])
                for s in range(states):
                    blurred = own * running[k, s] + down * lower[s] + up * upper[s]
                    table[k, s] = (blurred + added) * factors[s] + floor
