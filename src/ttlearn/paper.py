"""The paper's two algorithms in plain NumPy, to be read beside it.

The paper is Klus and Gelß, "Tensor-based algorithms for image classification" (2019), and the
numbers in brackets are its equations. As there, samples are columns: X has the shape (d, m), and Y
the shape (classes, m). The code is slow, and the tests hold the estimators to it.

>>> X = np.array([[0.1, 0.9, 0.2, 0.8], [0.2, 0.1, 0.9, 0.8]])
>>> Y = np.array([[1.0, 0, 0, 1], [0, 1, 1, 0]])
>>> psi = basis_decomposition(X, alpha=1.0)
>>> classify(kernel_mandy_outputs(kernel_mandy(psi, Y), psi, psi))
array([0, 1, 1, 0])
>>> trains = arr(psi, Y, ones_start(psi, rank=2), sweeps=2, rcond=1e-3)
>>> classify(arr_outputs(trains, psi))
array([0, 1, 1, 0])
"""

import numpy as np

__all__ = [
    "arr",
    "arr_outputs",
    "basis_decomposition",
    "classify",
    "gram",
    "kernel_mandy",
    "kernel_mandy_outputs",
    "ones_start",
]

#: The basis decomposition (16): for each mode mu, the matrix Psi_mu(X) of shape (n_mu, m). It
#: stands for the data tensor (17), whose column j is the tensor product of their columns j.
Psi = list[np.ndarray]
#: A coefficient tensor (31) in the tensor-train format: a core (r, n_mu, r') for each mode.
Cores = list[np.ndarray]


def basis_decomposition(X: np.ndarray, alpha: float) -> Psi:
    """Evaluate the basis functions (14), cos(alpha x_mu) and sin(alpha x_mu), on every sample."""
    return [np.array([np.cos(alpha * x), np.sin(alpha * x)]) for x in X]


def classify(outputs: np.ndarray) -> np.ndarray:
    """Return the index of each sample's largest entry of the decision function (13)."""
    return outputs.argmax(axis=0)


def gram(psi: Psi, other: Psi) -> np.ndarray:
    """Return the Gram matrix (24), as the Hadamard product (27) of each mode's Theta (28)."""
    G = np.ones((psi[0].shape[1], other[0].shape[1]))
    for psi_mu, other_mu in zip(psi, other, strict=True):
        Theta = psi_mu.T @ other_mu
        G = G * Theta
    return G


def kernel_mandy(psi: Psi, Y: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """Algorithm 1: return the Z that solves Z G = Y, and with it the problem (12)."""
    G = gram(psi, psi) + ridge * np.eye(Y.shape[1])
    return np.linalg.lstsq(G, Y.T, rcond=None)[0].T


def kernel_mandy_outputs(Z: np.ndarray, training_psi: Psi, psi: Psi) -> np.ndarray:
    """Return the decision function (29) on the samples of ``psi``."""
    return Z @ gram(training_psi, psi)


def extend_stack(stack: np.ndarray, psi_mu: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Contract a left stack P, which has a column for each sample, with one more core.

    For a right stack Q, give the core transposed.
    """
    return np.einsum("aj,ij,aib->bj", stack, psi_mu, core)


def solve_micro_problem(
    P: np.ndarray, psi_mu: np.ndarray, Q: np.ndarray, v: np.ndarray, rcond: float, tikhonov: bool
) -> np.ndarray:
    """Return the core w that minimises |v - w M|, where M is the micro matrix of (33).

    Singular values of M under ``rcond`` times the largest are dropped, as in the paper's
    experiments. With ``tikhonov`` that threshold is the root of epsilon in (32) instead.
    """
    M = np.einsum("aj,ij,bj->aibj", P, psi_mu, Q).reshape(-1, len(v))
    if tikhonov:
        epsilon = (rcond * np.linalg.norm(M, 2)) ** 2
        w = np.linalg.solve(M @ M.T + epsilon * np.eye(len(M)), M @ v)
    else:
        w = np.linalg.lstsq(M.T, v, rcond=rcond)[0]
    return w.reshape(len(P), len(psi_mu), len(Q))


def left_orthonormal(core: np.ndarray) -> np.ndarray:
    """Return the factor Q of the core's QR decomposition."""
    Q, _ = np.linalg.qr(core.reshape(-1, core.shape[2]))
    return Q.reshape(len(core), core.shape[1], -1)


def ones_start(psi: Psi, rank: int) -> Cores:
    """Return the initial guess: cores of ones, made right-orthonormal."""
    sizes = [len(psi_mu) for psi_mu in psi]
    ranks = [
        int(min(rank, np.prod(sizes[:mu], dtype=float), np.prod(sizes[mu:], dtype=float)))
        for mu in range(len(sizes) + 1)
    ]
    cores = [np.ones((ranks[mu], size, ranks[mu + 1])) for mu, size in enumerate(sizes)]
    for mu in range(len(cores) - 1, 0, -1):
        Q, R = np.linalg.qr(cores[mu].T.reshape(-1, ranks[mu]))
        cores[mu] = Q.reshape(cores[mu].T.shape).T
        cores[mu - 1] = cores[mu - 1] @ R.T / np.abs(R).max()
    return cores


def arr(
    psi: Psi, Y: np.ndarray, start: Cores, sweeps: int, rcond: float, tikhonov: bool = False
) -> list[Cores]:
    """Algorithm 2: for each row v of Y, return a train that approximately solves (30).

    ``start`` is right-orthonormal.
    """
    p = len(psi)
    trains = []
    for v in Y:
        cores = list(start)
        P = [np.ones((1, len(v)))] * p  # P[mu] contracts the cores before mu
        Q = [np.ones((1, len(v)))] * p  # Q[mu] contracts the cores after mu
        for mu in range(p - 1, 0, -1):
            Q[mu - 1] = extend_stack(Q[mu], psi[mu], cores[mu].T)
        for _ in range(sweeps):
            for mu in range(p - 1):  # the first half-sweep
                core = solve_micro_problem(P[mu], psi[mu], Q[mu], v, rcond, tikhonov)
                cores[mu] = left_orthonormal(core)
                P[mu + 1] = extend_stack(P[mu], psi[mu], cores[mu])
            for mu in range(p - 1, 0, -1):  # the second half-sweep
                core = solve_micro_problem(P[mu], psi[mu], Q[mu], v, rcond, tikhonov)
                cores[mu] = left_orthonormal(core.T).T
                Q[mu - 1] = extend_stack(Q[mu], psi[mu], cores[mu].T)
            cores[0] = solve_micro_problem(P[0], psi[0], Q[0], v, rcond, tikhonov)
        trains.append(cores)
    return trains


def arr_outputs(trains: list[Cores], psi: Psi) -> np.ndarray:
    """Return the decision function (13) on the samples of ``psi``, with a row for each train."""
    outputs = []
    for cores in trains:
        stack = np.ones((1, psi[0].shape[1]))
        for psi_mu, core in zip(psi, cores, strict=True):
            stack = extend_stack(stack, psi_mu, core)
        outputs.append(stack[0])
    return np.array(outputs)
