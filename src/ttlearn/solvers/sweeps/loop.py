"""The loop over a train's sites: the body of the paper's Algorithm 2.

It joins three parts that do not know each other. A chain holds the cores and the stacks, a local
solver improves one site, and a bond rule moves on to the next. The way back is the same loop over
the mirrored chain.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ttlearn.kernels import newton
from ttlearn.tensor.train import mirrored


class Chain:
    """A train's cores, the samples' local vectors, and a stack at each bond.

    Bond b lies between the sites b - 1 and b. Behind the site that is being solved it holds the
    left stack P, and ahead of it the right stack Q, so the two share their memory. Subclasses say
    how a stack is stored.
    """

    def __init__(
        self, cores: Sequence[np.ndarray], vectors: Sequence[np.ndarray], stacks: Sequence[Any]
    ) -> None:
        self.cores = list(cores)
        self.vectors = list(vectors)
        self.stacks = list(stacks)
        self.is_mirrored = False

    @property
    def last_site(self) -> int:
        return len(self.cores) - 1

    def extend_stack(self, site: int) -> None:
        """Contract the stack before ``site`` with its core, which gives the stack after it."""
        raise NotImplementedError

    def mirror(self) -> None:
        """Reverse the order of the sites, so that the next half-sweep goes the other way."""
        self.cores = [np.ascontiguousarray(core.T) for core in reversed(self.cores)]
        self.vectors.reverse()
        self.stacks.reverse()
        self.is_mirrored = not self.is_mirrored

    def cores_in_order(self) -> list[np.ndarray]:
        """Return the cores in the order of the modes, whichever way the chain is turned."""
        return mirrored(self.cores) if self.is_mirrored else list(self.cores)


#: Returns the solution of a site's problem, with the rest of the train held fixed.
LocalSolver = Callable[[Any, int], Any]
#: Sets the site's core from that solution, and may hand a part of it on to the next core.
BondRule = Callable[[Any, int, Any], None]


def keep_core(chain: Chain, site: int) -> np.ndarray:
    """The local solver that changes nothing."""
    return chain.cores[site]


def set_core(chain: Chain, site: int, core: np.ndarray) -> None:
    """The bond rule that takes the solution as it is."""
    chain.cores[site] = core


def no_progress() -> None:
    """Stand in for a caller that does not count steps."""


def half_sweep(
    chain: Chain,
    solve: LocalSolver = keep_core,
    cross_bond: BondRule = set_core,
    on_step: Callable[[], None] = no_progress,
    sites: range | None = None,
) -> None:
    """Visit the sites from left to right, by default all of them.

    With no solver and no bond rule, it only computes the left stacks.
    """
    for site in range(len(chain.cores)) if sites is None else sites:
        solution = solve(chain, site)
        if site < chain.last_site:
            cross_bond(chain, site, solution)
            chain.extend_stack(site)
        else:
            chain.cores[site] = solution
        on_step()


def compute_right_stacks(chain: Chain, site: int = 0) -> None:
    """Compute the stacks to the right of ``site``, as a half-sweep from there needs them."""
    chain.mirror()
    half_sweep(chain, sites=range(chain.last_site - site))
    chain.mirror()


def qr_dropping_r(chain: Chain, site: int, core: np.ndarray) -> None:
    """Keep Q alone, as Algorithm 2 does. R can go where the next core is solved afresh."""
    orthonormal = np.linalg.qr(core.reshape(-1, core.shape[2]))[0]
    chain.cores[site] = orthonormal.reshape(*core.shape[:2], -1)


def qr_carrying_r(chain: Chain, site: int, core: np.ndarray) -> None:
    """Keep Q, and multiply the next core by R, so that the train stays the same."""
    chain.cores[site], chain.cores[site + 1] = newton.shift_weight(core, chain.cores[site + 1])
