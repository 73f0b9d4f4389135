"""The ways in which a chain stores its stacks."""

from collections.abc import Sequence

import numpy as np

from ttlearn.kernels import newton, two_site
from ttlearn.kernels.arrays import Workspace
from ttlearn.solvers.sweeps.loop import Chain, half_sweep
from ttlearn.tensor.stack import Stack


class RescaledChain(Chain):
    """Stacks of unit vectors with their lengths kept aside, which suits any basis and length."""

    stacks: list[Stack]

    def __init__(
        self,
        cores: Sequence[np.ndarray],
        vectors: Sequence[np.ndarray],
        samples: int,
        most_rank: int = 1,
        threads: int = 1,
    ) -> None:
        """``most_rank`` leaves room for bonds to grow."""
        ranks = [1, *(core.shape[2] for core in cores)]
        stacks = [Stack(samples, max(rank, most_rank), vectors[0].dtype) for rank in ranks]
        super().__init__(cores, vectors, stacks)
        self.threads = threads

    def extend_stack(self, site: int) -> None:
        self.stacks[site + 1].extend(
            self.stacks[site], self.vectors[site], self.cores[site], self.threads
        )


class PlainChain(Chain):
    """Stacks as arrays (rank, padded samples). They are faster, where products stay near 1."""

    stacks: list[np.ndarray]

    def __init__(
        self,
        cores: Sequence[np.ndarray],
        vectors: Sequence[np.ndarray],
        keep_stacks: bool = True,
        workspace: Workspace | None = None,
    ) -> None:
        """Without ``keep_stacks``, two arrays take turns, which is enough to evaluate the train."""
        count = len(cores) + 1 if keep_stacks else 2
        shape = count, max(map(len, cores)), vectors[0].shape[1]
        space = (workspace or Workspace()).empty(shape, vectors[0].dtype)
        self._space = [space[bond % count] for bond in range(len(cores) + 1)]
        self._space[0][0] = 1
        self._space[-1][0] = 1
        super().__init__(cores, vectors, [rows[:1] for rows in self._space])

    def extend_stack(self, site: int) -> None:
        vectors = self.vectors[site]
        core = self.cores[site].astype(vectors.dtype, order="C")
        self.stacks[site + 1] = self._space[site + 1][: core.shape[2]]
        newton.extend(self.stacks[site], vectors, core, self.stacks[site + 1])

    def mirror(self) -> None:
        super().mirror()
        self._space.reverse()


def plain_outputs(cores: Sequence[np.ndarray], vectors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the train's output for each padded sample, without rescaling."""
    chain = PlainChain(cores, vectors, keep_stacks=False)
    half_sweep(chain)
    chain.extend_stack(chain.last_site)
    return chain.stacks[-1][0].astype(np.float64)


class TwoSiteChain(Chain):
    """Stacks and local vectors with a row for each sample, as matrix products take them.

    Each stack's largest entry is brought near 1 by a power of two, which rounds nothing. The cores
    then stand for the train divided by 2^exponent.
    """

    stacks: list[np.ndarray]

    def __init__(self, cores: Sequence[np.ndarray], vectors: Sequence[np.ndarray]) -> None:
        empty_contraction = np.ones((len(vectors[0]), 1), vectors[0].dtype)
        super().__init__(cores, vectors, [empty_contraction] * (len(cores) + 1))
        self.exponent = 0
        self._joined: tuple[int, np.ndarray] | None = None

    def joined_left(self, site: int) -> np.ndarray:
        """Return each sample's stack before ``site`` times its local vector there."""
        if self._joined is None or self._joined[0] != site:
            self._joined = site, two_site.join(self.stacks[site], self.vectors[site])
        return self._joined[1]

    def joined_right(self, site: int) -> np.ndarray:
        """Return each sample's local vector at ``site`` times its stack after it."""
        return two_site.join(self.vectors[site], self.stacks[site + 1])

    def extend_stack(self, site: int) -> None:
        core = self.cores[site]
        joined = self.joined_left(site)
        self._joined = None
        stack = joined @ core.reshape(-1, core.shape[2]).astype(joined.dtype)
        exponent = int(np.frexp(max(stack.max(), -stack.min()))[1])
        stack *= 2.0**-exponent
        self.stacks[site + 1] = stack
        self.cores[site] = np.ldexp(core, -exponent)
        self.exponent += exponent

    def absorb_exponent(self, site: int) -> None:
        """Move the exponent into a core that is in no stack, so that the cores are the train."""
        self.cores[site] = np.ldexp(self.cores[site], self.exponent)
        self.exponent = 0
