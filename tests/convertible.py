"""Small models of every kind that has a formula, and their data."""

import numpy as np
from sklearn.pipeline import make_pipeline

import ttlearn
from ttlearn import basis, images

from helpers import digits

X, LABELS = digits(300)
PICTURES = (255 * X).astype(np.uint8).reshape(-1, 8, 8)[:, :7]
TABLE = np.random.default_rng(0).random((300, 3)) * [1, 1, 0] + np.arange(300)[:, None] % [1, 1, 3]
TARGETS = np.column_stack([np.sin(3 * TABLE[:, 0]) + TABLE[:, 2], 5 + TABLE[:, 1]])
FUNCTIONS = [
    basis.Constant(),
    basis.Identity(),
    basis.Monomial(3),
    basis.Legendre(4, 2.0),
    basis.Sine(2.0),
    basis.Cosine(3.0),
    basis.Sign(),
    basis.SignedSquare(),
    basis.Saturation(0.5, 2),
    basis.Indicator(0.0, 0.5),
    basis.Gaussian(0.3, 0.2),
    basis.PeriodicGaussian(0.3, 0.2),
    basis.BSpline([0, 0.25, 0.5, 1]),
    basis.BSpline([0, 0, 0.5, 1, 1]),
    basis.BSpline([0, 1, 1]),
    basis.BSpline([0, 1]),
    basis.Categorical(3, 0.3),
]
LAYOUT = basis.Product([basis.Mode(FUNCTIONS[:-1], 0), basis.Mode(FUNCTIONS[-1:], 2)])
UNEQUAL = basis.Product([basis.Mode(FUNCTIONS[:4], 0), basis.Mode(FUNCTIONS[:2], 1)])
TRANSFORMERS = {
    "pool": lambda: images.Pool(3),
    "deskew": images.Deskew,
    "hilbert": lambda: images.Reorder("hilbert"),
    "dct": lambda: images.Reorder("dct"),
    "gradients": lambda: images.GradientHistograms(cells=3, components=9),
    "one direction": lambda: images.GradientHistograms(1, 2, 3),
    "patches": lambda: images.PatchFilters(4, 6, cells=2, components=9),
    "joined": lambda: images.Joined([images.Pool(2), images.GradientHistograms(components=5)]),
    "network": lambda: ttlearn.ConvTNClassifier("16p 16d", 1),
}


class Squares(basis.Basis):
    def local_vectors(self, X):
        xp = basis.namespace(X)
        for k in range(X.shape[1]):
            yield xp.stack([xp.ones_like(X[:, k]), X[:, k] ** 2])


def one(x):
    return 1.0


CLASSIFIERS = {
    "mandy": lambda: ttlearn.MANDyClassifier(fit_intercept=True),
    "gaussian": lambda: ttlearn.MANDyClassifier(basis.GaussianKernel()),
    "arr": lambda: ttlearn.ARRClassifier(rank=3, sweeps=1),
    "hinge": lambda: ttlearn.ARRClassifier(rank=3, sweeps=2, loss="hinge"),
    "dmrg": lambda: ttlearn.DMRGClassifier(rank=4, sweeps=1),
    "tree": lambda: ttlearn.TTNClassifier(epochs=3, random_state=0),
    "logistic": lambda: ttlearn.ARRClassifier(rank=2, sweeps=2, loss="logistic", ridge=1.0),
    "network": lambda: ttlearn.ConvTNClassifier("16 16p 32d", 2, (4, 4), flip=True),
}
REGRESSORS = {
    "laplace": lambda: ttlearn.MANDyRegressor(basis.LaplaceKernel(categorical=[2])),
    "gaussian": lambda: ttlearn.MANDyRegressor(basis.GaussianKernel(categorical=[2]), 1e-3),
    "few features": lambda: ttlearn.MANDyRegressor(basis.Polynomial(2), fit_intercept=True),
    "degree": lambda: ttlearn.MANDyRegressor(basis.Trigonometric(degree=9), 1e-3),
    "ranks": lambda: ttlearn.ARRRegressor(basis.Polynomial(2), rank="auto"),
    "centred": lambda: ttlearn.ARRRegressor(basis.Centred(degree=3, radius=1.0), loss="huber"),
    "sindy": lambda: ttlearn.SINDyRegressor(basis.FunctionMajor([basis.Sine(), basis.Cosine()])),
    "tree": lambda: ttlearn.TTNRegressor(epochs=3, random_state=0),
    "own basis": lambda: ttlearn.ARRRegressor(Squares(), rank=2),
    "own function": lambda: ttlearn.MANDyRegressor(basis.CoordinateMajor([one, lambda x: x**2])),
    "functions": lambda: ttlearn.MANDyRegressor(LAYOUT, 1e-3),
    "tree of unequal modes": lambda: ttlearn.TTNRegressor(basis=UNEQUAL, epochs=3),
    "network of a signal": lambda: ttlearn.ConvTNRegressor(epochs=2),
    "tree of a basis": lambda: ttlearn.TTNRegressor(basis=basis.Polynomial(2), epochs=3),
}


def picture_model(name, labels=LABELS):
    """A pipeline of this classifier, or of this transformer and MANDy, or an automatic model."""
    if name == "auto":
        return ttlearn.AutoClassifier().fit(PICTURES[:120], labels[:120])
    if name in CLASSIFIERS:
        steps = images.Pool(2, (7, 8)), CLASSIFIERS[name]()
    else:
        step = TRANSFORMERS[name.removeprefix("after ")]().set_params(shape=(7, 8))
        steps = step, ttlearn.MANDyClassifier(basis.GaussianKernel(), 1e-2)
    return make_pipeline(images.Scale(), *steps).fit(PICTURES[:200], labels[:200])


def class_scores(model, samples):
    if hasattr(model, "steps"):
        return model[-1].class_scores(model[:-1].transform(samples))
    return model.class_scores(samples)


def mixed_model(monkeypatch):
    """An automatic model of pooled, mirrored pictures, with a kernel and a network."""
    from ttlearn.auto import base, picture_network, picture_preprocessor

    monkeypatch.setattr(base, "TUNING_ROWS", 50)
    monkeypatch.setattr(base, "choose_shares", lambda *_: np.array([0.4, 0.6]))
    monkeypatch.setattr(picture_network, "KERNEL_GAIN", 50)
    for name, value in {"LEAST_NETWORK_ROWS": 50, "LEAST_SIDE": 4, "LONGEST_SIDE": 4}.items():
        monkeypatch.setattr(picture_preprocessor, name, value)
    model = ttlearn.AutoRegressor().fit(PICTURES[:100], LABELS[:100])
    model.front_.mirror_ = True
    return model


PICTURE_MODELS = [*CLASSIFIERS, "auto", *(f"after {name}" for name in TRANSFORMERS)]
