"""The random shifts and mirroring with which samples are loaded, and dropout.

Random numbers depend only on a key and on a sample's place in the epoch, and so not on the threads.
"""

from typing import NamedTuple

import numpy as np

from ttlearn.kernels.jit import helper

MASK_STARTS = 1024  # places in the pool of dropout masks at which a mask may start


class Noise(NamedTuple):
    """What is drawn for each sample: its shift and mirroring, and its dropout masks."""

    key: int
    first_place: int  # in the epoch, of the first sample
    grid: np.ndarray  # depth, height and width, and the entries at each place
    shift: int
    flip: bool
    masks: np.ndarray  # a pool of zeros and of 1 / (1 - dropout), or empty


NO_NOISE = Noise(0, 0, np.ones(4, np.int64), 0, False, np.zeros(0, np.float32))


@helper
def random_bits(noise: Noise, sample: int, draw: int) -> int:
    """Return 31 random bits, by SplitMix64's mixer."""
    state = np.uint64(noise.key) + (np.uint64(noise.first_place + sample) << np.uint64(24))
    state = (state + np.uint64(draw)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(state >> np.uint64(33))


@helper
def move(entries: np.ndarray, noise: Noise, sample: int, moved: np.ndarray) -> None:
    """Write a shifted and perhaps mirrored copy of a sample's entries. The edge is repeated."""
    depth, height, width, size = noise.grid
    choices = 2 * noise.shift + 1
    deeper = random_bits(noise, sample, 0) % choices - noise.shift
    down = random_bits(noise, sample, 1) % choices - noise.shift
    right = random_bits(noise, sample, 2) % choices - noise.shift
    is_mirrored = noise.flip and random_bits(noise, sample, 3) % 2 == 1
    for z in range(depth):
        plane = min(max(z - deeper, 0), depth - 1)
        for y in range(height):
            source = (plane * height + min(max(y - down, 0), height - 1)) * width * size
            target = (z * height + y) * width * size
            for entry in range(size):
                for x in range(width):
                    across = min(max(x - right, 0), width - 1)
                    across = width - 1 - across if is_mirrored else across
                    value = entries[np.uint64(source + across * size + entry)]
                    moved[np.uint64(target + x * size + entry)] = value
