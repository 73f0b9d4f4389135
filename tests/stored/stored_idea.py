"""A user's module, which a stored model names. That model holds its digest: never edit it."""

import numpy as np

from ttlearn.basis import Basis
from ttlearn.losses import Loss


class Powers(Basis):
    def __init__(self, power=2):
        self.power = power

    def local_vectors(self, X):
        for x in X.T:
            yield np.array([np.ones_like(x), x**self.power])


class LogCosh(Loss):
    def value(self, f, y):
        return np.logaddexp(f - y, y - f) - np.log(2)

    def gradient(self, f, y):
        return np.tanh(f - y)

    def curvature(self, f, y):
        return 1 - np.tanh(f - y) ** 2
