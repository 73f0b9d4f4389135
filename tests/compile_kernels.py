"""Fills Numba's cache before the tests, whose two workers would each compile the same kernels.

The parts below share no kernel. One that they miss is compiled by the first test to need it.
"""

import gc
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor


def samples():
    import numpy as np

    warnings.simplefilter("ignore")
    X = np.random.default_rng(0).random((2000, 12))
    return X, X[:, 0] + X[:, 1] > 1


def trains():
    from ttlearn import ARRClassifier, DMRGClassifier, explain
    from ttlearn.basis import Polynomial

    X, y = samples()
    for rows in (60, 2000):  # in float64 and in float32
        for settings in ({}, {"micro_solver": "tikhonov"}, {"loss": "hinge", "ridge": 1.0}):
            model = ARRClassifier(rank=2, sweeps=1, **settings).fit(X[:rows], y[:rows])
    for basis in (None, Polynomial(1)):
        model = DMRGClassifier(basis, rank=2, sweeps=1).fit(X[:60], y[:60])
    explain(model, X[:1], X[:2])


def trees():
    from ttlearn import TTNClassifier

    TTNClassifier(epochs=1).fit(*samples())


def networks():
    from ttlearn import ConvTNClassifier

    ConvTNClassifier(epochs=1).fit(*samples())


def densities():
    from ttlearn import TreeDensity

    TreeDensity(epochs=1).fit(*samples())


def gram_matrices():
    from ttlearn import AutoClassifier, AutoRegressor, MANDyClassifier, explain

    X, y = samples()
    for solver in ("cholesky", "cg", "greedy"):
        model = MANDyClassifier(ridge=0.1, solver=solver).fit(X[:300], y[:300])
    explain(model, X[:1], X[:2])
    for kind in (AutoClassifier, AutoRegressor):
        kind().fit(X[:300], y[:300]).predict(X[:9])


if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), gc.disable) as pool:
        for job in [
            pool.submit(part) for part in (gram_matrices, trains, trees, networks, densities)
        ]:
            job.result()
