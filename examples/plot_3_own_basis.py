"""
A basis of your own
===================

A basis needs one method, which yields an array (mode size, samples) for each mode. This one is a
Fourier series in each of two angles, so the fit is periodic by construction. It is right on the
half of the plane that it never saw, where a Gaussian kernel falls to zero.
"""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np

from ttlearn import MANDyRegressor
from ttlearn.basis import Basis, GaussianKernel


class Fourier(Basis):
    def __init__(self, waves: int = 3) -> None:
        self.waves = waves

    def local_vectors(self, X: np.ndarray) -> Iterator[np.ndarray]:
        for angle in X.T:
            phases = np.outer(np.arange(1, self.waves + 1), angle)
            yield np.vstack([np.ones_like(angle), np.cos(phases), np.sin(phases)])


def truth(X: np.ndarray) -> np.ndarray:
    return np.sin(X[:, 0] + 2 * np.cos(X[:, 1]))


rng = np.random.default_rng(0)
X = rng.uniform(0, 2 * np.pi, (400, 2))
y = truth(X) + 0.05 * rng.standard_normal(len(X))

across, up = np.meshgrid(np.linspace(0, 4 * np.pi, 120), np.linspace(0, 2 * np.pi, 60))
grid = np.column_stack([across.ravel(), up.ravel()])
surfaces = {
    "the truth, and the samples": truth(grid),
    "our Fourier basis": MANDyRegressor(Fourier(), ridge=0.01).fit(X, y).predict(grid),
    "a Gaussian kernel": MANDyRegressor(GaussianKernel(1.0), ridge=0.01).fit(X, y).predict(grid),
}

figure, panels = plt.subplots(3, figsize=(5, 7), sharex=True, layout="constrained")
for panel, (title, values) in zip(panels, surfaces.items(), strict=True):
    panel.pcolormesh(across, up, values.reshape(up.shape), cmap="RdBu_r", vmin=-1, vmax=1)
    panel.set(title=title, ylabel="second angle")
panels[0].plot(*X.T, "k.", markersize=2)
panels[2].set(xlabel="first angle")
plt.show()
