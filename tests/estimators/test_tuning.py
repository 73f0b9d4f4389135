import numpy as np
import pytest

from ttlearn import ARRClassifier, MANDyClassifier, MANDyRegressor, gram, tune
from ttlearn.basis import Trigonometric
from ttlearn.estimators.tuning import held_out_errors

from helpers import digits


def refitted_error(X, y, held):
    model = MANDyRegressor(Trigonometric(0.59), ridge=0.03).fit(
        np.delete(X, held, 0), np.delete(y, held)
    )
    return np.mean((model.predict(X[held]) - y[held]) ** 2)


def test_the_closed_forms_match_refitting():
    X, y = digits(30)
    [each], [split] = (held_out_errors(gram(X), y[:, None], [0.03], held) for held in (0, 8))
    assert each == pytest.approx(np.mean([refitted_error(X, y, [k]) for k in range(30)]))
    assert split == pytest.approx(refitted_error(X, y, list(range(8))))


@pytest.mark.parametrize("method", ["loo", "validation"])
def test_tuning_avoids_bad_settings(method):
    given = MANDyClassifier(solver="cg")
    chosen = tune(given, *digits(), method, alpha_factors=[3.5, 1, 1e-4], ridges=[1e3, 1e-2])
    assert (chosen.ridge, chosen.solver, given.ridge) == (1e-2, "cg", "auto")
    assert chosen.basis.alpha == Trigonometric().resolve(digits()[0]).alpha


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="GridSearchCV"):
        tune(ARRClassifier(), *digits())
