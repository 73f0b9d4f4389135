r"""
A loss of your own
==================

A loss is three methods in plain NumPy: its value, gradient and curvature in the output. This one,
:math:`\log\cosh(f - y)`, grows only linearly, so a few wild targets hardly pull on the fit.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from ttlearn import ARRRegressor, PoorFitWarning
from ttlearn.basis import Polynomial
from ttlearn.losses import Loss


class LogCosh(Loss):
    def value(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(f - y, y - f) - np.log(2)

    def gradient(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.tanh(f - y)

    def curvature(self, f: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 - np.tanh(f - y) ** 2


rng = np.random.default_rng(0)
X = rng.uniform(-1, 1, (1200, 3))
truth = 10 * X[:, 0] * X[:, 1] + 5 * X[:, 2] ** 2
y = truth[:600] + 0.3 * rng.standard_normal(600)
y[::25] += 100

warnings.simplefilter("ignore", PoorFitWarning)  # least squares earns one here
for name, loss in {"least squares": "squared", "log cosh": LogCosh()}.items():
    model = ARRRegressor(Polynomial(2), rank=3, loss=loss).fit(X[:600], y)
    plt.plot(truth[600:], model.predict(X[600:]), ".", markersize=4, label=name)
plt.xlabel("true value at a new sample")
plt.ylabel("prediction")
plt.title("4% of the training targets are 100 too large")
plt.legend()
plt.show()
