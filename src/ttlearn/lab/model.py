"""From a config to a fitted model: a Pipeline from raw samples to predictions."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import joblib
import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from ttlearn import auto, estimators, images, tune
from ttlearn.auto.base import AutoModel
from ttlearn.basis import GaussianKernel, LaplaceKernel
from ttlearn.datasets.dataset import Samples
from ttlearn.dynamics import EquationLearner
from ttlearn.lab.baselines import KernelRidgeClassifier
from ttlearn.lab.config import Config, options
from ttlearn.lab.data import RunData, is_ordered
from ttlearn.lab.schema import unknown_key
from ttlearn.losses import as_loss
from ttlearn.runtime.checks import check_choice, check_count

# A method's classifier and regressor.
METHODS: dict[str, tuple[Any, Any]] = {
    "auto": (auto.AutoClassifier, auto.AutoRegressor),
    "laplace": (estimators.MANDyClassifier, estimators.MANDyRegressor),
    "mandy": (estimators.MANDyClassifier, estimators.MANDyRegressor),
    "gaussian": (estimators.MANDyClassifier, estimators.MANDyRegressor),
    "arr": (estimators.ARRClassifier, estimators.ARRRegressor),
    "arr_hinge": (estimators.ARRClassifier, None),
    "arr_huber": (None, estimators.ARRRegressor),
    "dmrg": (estimators.DMRGClassifier, None),
    "classic_mandy": (None, estimators.ClassicMANDyRegressor),
    "sindy": (None, estimators.SINDyRegressor),
    "mlp": (estimators.MLPBaseline, None),
    "svc": (SVC, None),
    "kernel_ridge": (KernelRidgeClassifier, None),
}
DISTANCE_KERNELS = {"gaussian": GaussianKernel, "laplace": LaplaceKernel}
GROUP_FEATURES = {"gradients": images.GradientHistograms, "patches": images.PatchFilters}


def _basis(config: Config) -> Any:
    if kind := DISTANCE_KERNELS.get(config["method"]["name"]):
        return kind(config["basis"].get("alpha") or "auto")
    given = {key: value for key, value in config["basis"].items() if value is not None}
    try:
        return instantiate(given, _convert_="all")
    except InstantiationException as error:
        raise ValueError(f"The basis is not valid: {error.__cause__ or error}") from error


def _refuse_settings_of_other_methods(config: Config) -> None:
    given = {
        "features": config["features"]["name"] != "pixels",
        "dataset.scaling": config["dataset"].get("scaling", "auto") != "auto",
        "augment": any(config["augment"].values()),
        "tune": config["tune"]["method"],
        **{key: config.get(key) for key in ("deskew", "ordering", "curve")},
    }
    if keys := [key for key, value in given.items() if value]:
        raise ValueError(
            f"method=auto chooses its own features and settings. Leave out {', '.join(keys)}, or "
            "use another method, such as method=mandy."
        )


def _check_augmentation(config: Config) -> None:
    moves = config["augment"]
    method = config["method"]
    is_least_squares = as_loss(method.get("loss", "squared")).is_least_squares
    takes_stream = method.get("solver") == "greedy" or not is_least_squares
    if moves["copies"] and (not takes_stream or config["curve"]):
        raise ValueError(
            "augment.copies is a stream, which needs method.solver=greedy or method=arr_hinge, "
            "and no curve."
        )
    if not moves["copies"] and (moves["rotation"] or moves["scaling"] or moves["shear"]):
        raise ValueError("Rotations, scalings and shears are drawn at random. Set augment.copies.")


def check_method_keys(config: Config) -> None:
    """Refuse keys that the method's estimator does not take, before any data is read."""
    name = config["method"]["name"]
    kinds = [EquationLearner] if name == "equations" else filter(None, METHODS.get(name, ()))
    known = {key for kind in kinds for key in kind().get_params()}
    for key in options(config["method"]) if known else ():
        if key.partition("__")[0] not in known:
            raise unknown_key("method.", key, known)


def build_estimator(config: Config, regression: bool, memory_share: int | None) -> Any:
    name = config["method"]["name"]
    check_choice("method.name", name, METHODS)
    kind = METHODS[name][regression]
    if kind is None:
        task = "regression" if regression else "classification"
        raise ValueError(f"method={name} does not do {task}. Use method=mandy or method=arr.")
    estimator = kind()
    settings = options(config["method"])
    if regression and settings.pop("class_weight", None) is not None:
        raise ValueError("method.class_weight is for classification. Leave it out.")
    _check_augmentation(config)
    if name == "auto":
        _refuse_settings_of_other_methods(config)
    shared = {
        "basis": _basis(config),
        "random_state": config["seed"],
        "checkpoint_dir": config["checkpoint_dir"],
        "memory_limit": memory_share,
    }
    for key in shared.keys() & estimator.get_params().keys():
        if settings.get(key) is None:
            settings[key] = shared[key]
    return estimator.set_params(**settings)


def _group_features(group: Mapping[str, Any], seed: int) -> Any:
    if group["name"] == "both":
        return images.Joined([_group_features(group[name], seed) for name in GROUP_FEATURES])
    return GROUP_FEATURES[group["name"]](random_state=seed).set_params(**options(group))


def _preprocessing(config: Config, train: Samples, regression: bool) -> list[tuple[str, Any]]:
    shape = train.shape
    scaling = config["dataset"].get("scaling", "auto")
    if scaling == "auto":
        scaling = "global" if shape else "none" if regression else "columns"
    steps: list[tuple[str, Any]] = [("scale", images.Scale(scaling, shape, train.columns))]
    pool = config["resolution"]["pool"]
    features = config["features"]["name"]
    check_choice("features.name", features, ("pixels", *GROUP_FEATURES, "both"))
    check_count("resolution.pool", pool)
    if shape is None:
        moved = config["deskew"] or config["ordering"] or any(config["augment"].values())
        if pool > 1 or features != "pixels" or moved:
            raise ValueError(
                "resolution, features, deskew, ordering and augment need images, and this data "
                "is a table. If its rows are images, set dataset.shape=[height,width]."
            )
        return steps
    if config["deskew"]:
        steps.append(("deskew", images.Deskew(shape)))
    if features != "pixels":
        if config["ordering"]:
            raise ValueError(f"ordering is for pixels; features={features} come by variance.")
        # These pool for themselves, so they read the full resolution.
        transformer = _group_features(config["features"], config["seed"])
        return [*steps, ("features", transformer.set_params(shape=shape))]
    if pool > 1:
        steps.append(("pool", images.Pool(pool, shape)))
        shape = steps[-1][1].pooled_shape(shape)
    if config["ordering"]:
        steps.append(("ordering", images.Reorder(config["ordering"], shape)))
    return steps


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    """Send joblib's work to the Dask scheduler at ``address``, if there is one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError("dask_address needs Dask: install ttlearn's extra 'dask'.") from error
    with Client(address, timeout=10), joblib.parallel_config(backend="dask"):
        yield


def fit_models(config: Config, data: RunData, estimator: Any) -> dict[int, Pipeline]:
    """Return the fitted models by training size: one, or one for each size of ``curve``."""
    train = data.train
    curve = config["curve"]
    if curve is not None:
        check_count("curve", curve)
        if not hasattr(estimator, "fit_curve"):
            raise ValueError("curve is for kernel MANDy. With other methods, sweep train_size.")
    if isinstance(estimator, AutoModel):
        estimator.set_params(shape=train.shape, ordered=estimator.ordered or is_ordered(config))
        estimator.fit(train.X, train.labels, groups=train.groups)
        estimator.source_ = train.source
        return {len(train): Pipeline([("model", estimator)])}
    if config["tune"]["method"] and (train.groups is not None or is_ordered(config)):
        raise ValueError(
            "tune holds out rows at random, whatever dataset.groups or dataset.ordered says. Use "
            "method=auto, or sweep the settings with validation_size."
        )
    preprocessing = Pipeline(_preprocessing(config, train, data.source.regression))
    X: Any
    if config["augment"]["copies"] and not config["tune"]["method"]:
        X = None  # the stream makes the features, slice by slice
        preprocessing.fit(train.X)
    else:
        X = preprocessing.fit_transform(train.X)
    y = train.labels
    preprocessing[0].source_ = train.source
    if config["tune"]["method"]:
        settings: Any = {key: value for key, value in config["tune"].items() if value is not None}
        estimator = tune(estimator, X, y, **settings, random_state=config["seed"])
    moves = config["augment"]
    if moves["copies"]:
        X = images.augmented(
            train.X,
            **moves,
            shape=train.shape,
            transformer=preprocessing,
            random_state=config["seed"],
        )
    elif any(moves.values()):
        check_count("augment.shift", moves["shift"], least=0)
        rows, y = images.augment(train.X, y, int(moves["shift"]), moves["flip"], train.shape)
        copies = np.split(rows, len(rows) // len(train))[1:]
        X = np.vstack([X, *map(preprocessing.transform, copies)])
    with _cluster(config["dask_address"]):
        if curve:
            sizes = [*range(curve, len(X), curve), len(X)]
            fitted = dict(zip(sizes, estimator.fit_curve(X, y, sizes), strict=True))
        else:
            fitted = {len(X): estimator.fit(X, y)}
    return {
        size: Pipeline([*preprocessing.steps, ("model", model)]) for size, model in fitted.items()
    }
