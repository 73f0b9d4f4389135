"""Writes one small model of each kind. Run it, with a new folder, when the format changes."""

import sys
from pathlib import Path

import numpy as np
from sklearn.pipeline import make_pipeline

import ttlearn
from ttlearn import basis, images
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators import MLPBaseline

EVERY_FUNCTION = [
    *(basis.Constant(), basis.Identity(), basis.Monomial(2), basis.Legendre(2), basis.Sine(2.0)),
    *(basis.Cosine(), basis.Indicator(0, 0.5), basis.Gaussian(), basis.PeriodicGaussian()),
    basis.BSpline([0, 0.5, 1]),
]


def main(folder):
    rng = np.random.default_rng(0)
    X, labels, values = rng.random((12, 4)), np.array(["a", "é", "c"] * 4), rng.random((12, 2))
    product = basis.Product([basis.Mode(EVERY_FUNCTION, 0), basis.Mode([basis.Identity()], [1, 2])])
    mandy, linear = ttlearn.MANDyClassifier, basis.Polynomial(1)
    classifiers = {
        "mandy": mandy(),
        "gaussian": mandy(basis.GaussianKernel(), solver="cg"),
        "arr": ttlearn.ARRClassifier(rank=2, sweeps=1),
        "dmrg": ttlearn.DMRGClassifier(rank=2, sweeps=1),
        "mlp": MLPBaseline(hidden=3, seeds=1),
        "pixels": make_pipeline(
            images.Scale(), images.Deskew(), images.Reorder(), images.Pool(1), mandy()
        ),
        "gradients": make_pipeline(images.GradientHistograms(4, 2, 3), mandy()),
        "patches": make_pipeline(images.PatchFilters(2, 2, 0.1, 2, 3), mandy()),
        "joined": make_pipeline(
            images.Joined([images.GradientHistograms(4, 2, 3, whitening=0.4), images.Pool()]),
            mandy(),
        ),
    }
    regressors = {
        "mandy_regressor": ttlearn.MANDyRegressor(product),
        "arr_regressor": ttlearn.ARRRegressor(basis.FunctionMajor([basis.Sine()] * 2), rank=2),
        "classic_mandy": ttlearn.ClassicMANDyRegressor(basis.CoordinateMajor(EVERY_FUNCTION[:2])),
        "sindy": ttlearn.SINDyRegressor(linear),
    }
    laplace = basis.LaplaceKernel([1.0, 2.0, 0.5, 1.0])
    classifiers["laplace"] = mandy(laplace, "auto", fit_intercept=True, class_weight={"a": 2})
    classifiers["auto"] = ttlearn.AutoClassifier()
    classifiers["auto_pictures"] = ttlearn.AutoClassifier(shape=(2, 2))
    regressors["auto_regressor"] = ttlearn.AutoRegressor()
    classifiers["ttn"] = ttlearn.TTNClassifier(2, 3, (2, 2), random_state=0)
    regressors["ttn_regressor"] = ttlearn.TTNRegressor(2, 3, basis=linear, random_state=0)
    new, expected = rng.random((5, 4)), {}
    for models, y in ((classifiers, labels), (regressors, values)):
        for name, model in models.items():
            ttlearn.save(model.fit(X, y), folder / f"{name}.npz")
            expected[name] = getattr(model, "decision_function", model.predict)(new)
    rates = np.column_stack([X[:, 1], -X[:, 0], X[:, 0] * X[:, 3], X[:, 2] ** 2])
    ttlearn.save(model := EquationLearner(2).fit(X, derivatives=rates), folder / "equations.npz")
    expected["equations"] = model.predict(new)
    np.savez(folder / "expected.npz", X=new, **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
