"""The scikit-learn interface, saving and loading."""

from ttlearn.estimators.arr import ARRClassifier, ARRRegressor
from ttlearn.estimators.dmrg import DMRGClassifier
from ttlearn.estimators.explicit import ClassicMANDyRegressor, SINDyRegressor
from ttlearn.estimators.mandy import MANDyClassifier, MANDyRegressor
from ttlearn.estimators.mlp import MLPBaseline
from ttlearn.estimators.ttn import TTNClassifier, TTNRegressor

ESTIMATORS = (
    ARRClassifier,
    ARRRegressor,
    ClassicMANDyRegressor,
    DMRGClassifier,
    MANDyClassifier,
    MANDyRegressor,
    MLPBaseline,
    SINDyRegressor,
    TTNClassifier,
    TTNRegressor,
)
