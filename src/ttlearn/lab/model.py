"""From a config to a fitted model: a Pipeline from raw samples to predictions."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import joblib
import numpy as np
from scipy import sparse
from sklearn.base import is_classifier, is_regressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from ttlearn import images, tune
from ttlearn.auto.base import AutoModel
from ttlearn.basis import Kernel, Trigonometric
from ttlearn.datasets.dataset import Samples
from ttlearn.devices import find_device
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.convtn import ConvTN
from ttlearn.estimators.density import TreeDensity
from ttlearn.estimators.problem import Monitor
from ttlearn.images.base import ImageTransformer
from ttlearn.images.familiarity import Familiarity
from ttlearn.lab.components import built, check_arguments, construct, fill_in, locate, takes
from ttlearn.lab.config import Config, options
from ttlearn.lab.data import RunData, is_automatic, pretrained_features
from ttlearn.lab.density import density_steps
from ttlearn.lab.preprocessing import fit_transform
from ttlearn.lab.targets import TARGET, completed, is_ours
from ttlearn.losses import NAMES
from ttlearn.runtime.checks import check_count

FOR_CLASSES = "class_weight", "label_smoothing"
WATCHED_EPOCHS = 10  # at least; and all of a fit that has under twice as many

AfterSweep = Callable[[int, Pipeline], None]


def _basis(config: Config) -> Any:
    group: dict[str, Any] = dict(config["basis"])
    if kernel := config["method"].get("_kernel_"):
        _refuse_own_basis(config)
        return locate(kernel, "method._kernel_")(group.get("alpha") or "auto")
    kind = locate(group.get(TARGET), f"basis.{TARGET}")
    # The default basis has these two, and a target that replaces it inherits them.
    inherited = "auto", config["features"].get("alpha"), config["dataset"].get("alpha")
    if not is_ours(group[TARGET]) and not takes(kind, "alpha") and group.get("alpha") in inherited:
        group.pop("alpha", None)
    optional = group if is_ours(group[TARGET]) else ("alpha", "degree")
    basis = built({k: v for k, v in group.items() if not (v is None and k in optional)}, "basis")
    if not isinstance(basis, Kernel):
        raise ValueError(f"{group[TARGET]} must be a subclass of ttlearn.basis.Basis or Kernel.")
    return basis


def _chooses_basis(config: Config, kind: Any, basis: Kernel) -> bool:
    """Tell whether the config leaves the basis to the method."""
    is_untouched = config["basis"].get("_chosen_") and repr(basis) == repr(Trigonometric())
    return bool(is_untouched) and isinstance(kind, type) and issubclass(kind, Estimator)


def _refuse_own_basis(config: Config) -> None:
    if not is_ours(target := config["basis"][TARGET]):  # type: ignore[literal-required]
        raise ValueError(
            f"method={config['method']['name']} takes no basis, so {target} would go unused. Use "
            "method=mandy or method=arr."
        )


def _refuse_settings_of_other_methods(config: Config) -> None:
    given = {
        "features": config["features"]["name"] != "pixels"
        and not (is_automatic(config) and pretrained_features(config)),
        "dataset.scaling": config["dataset"].get("scaling", "auto") != "auto",
        "augment": any(config["augment"].values()),
        "tune": config["tune"]["method"],
        **{key: config.get(key) for key in ("deskew", "ordering", "curve")},
    }
    if keys := [key for key, value in given.items() if value]:
        raise ValueError(
            f"method={config['method']['name']} chooses its own features and settings. Leave out "
            f"{', '.join(keys)}, or "
            "use another method, such as method=mandy."
        )


def _check_augmentation(config: Config, estimator: Any) -> None:
    moves = config["augment"]
    takes_stream = isinstance(estimator, Estimator) and estimator._takes_streams
    if moves["copies"] and (not takes_stream or config["curve"]):
        raise ValueError(
            "augment.copies is a stream, which needs method.solver=greedy, method=arr_hinge, "
            "method=ttn or method=convtn, and no curve."
        )
    if not moves["copies"] and (moves["rotation"] or moves["scaling"] or moves["shear"]):
        raise ValueError("Rotations, scalings and shears are drawn at random. Set augment.copies.")


def method_kind(config: Config, regression: bool = False) -> Any:
    return _kind(config["method"][TARGET], "method", regression)


def _kind(target: str, key: str, regression: bool) -> Any:
    """Return what a target names. For regression, our classifiers name their twin."""
    kind = locate(target, f"{key}.{TARGET}")
    if regression and is_ours(target):
        twin = kind.__name__.replace("Classifier", "Regressor")
        return getattr(sys.modules[kind.__module__], twin, kind)
    return kind


def device_of(estimator: Any) -> Any:
    """Return the PyTorch device that our estimator runs on, or None. Refuse one that is missing."""
    if isinstance(estimator, Estimator) and estimator.device is not None:
        return find_device(estimator.device)
    return None


def _check_settings(config: Config) -> None:
    """Let our estimator check its options. The task is not known yet, so either one may pass."""
    errors = []
    for regression in (False, True):
        try:
            estimator = _estimator(config, regression, None)
            if isinstance(estimator, Estimator | AutoModel | MLPBaseline | TreeDensity):
                estimator._check_settings()
            return
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def check_method_keys(config: Config) -> None:
    """Build the basis, the features and the method once, to refuse mistakes before data is read."""
    kind = method_kind(config)
    if isinstance(kind, type) and issubclass(kind, EquationLearner):
        construct(kind, options(config["method"]), "method")._check_settings()
        return
    _check_settings(config)
    if config["features"].get(TARGET):
        _features(config["features"], "features", config["seed"])
    if pretrained := pretrained_features(config):
        pretrained.network()
        if config["deskew"] or config["ordering"]:
            raise ValueError(
                "A pretrained network takes pictures as they are. Drop deskew and ordering."
            )


def _estimator(config: Config, regression: bool, memory_share: int | None) -> Any:
    kind = method_kind(config, regression)
    settings = options(config["method"])
    if isinstance(kind, type) and issubclass(kind, Estimator):
        # A classifier and its regressor may have other defaults, which null leaves to them.
        check_arguments(kind, settings.keys() - FOR_CLASSES, "method")
        settings = {key: value for key, value in settings.items() if value is not None}
    if kind is not method_kind(config):
        for key in FOR_CLASSES:
            if settings.pop(key, None) is not None:
                raise ValueError(f"method.{key} is for classification. Leave it out.")
    basis = _basis(config)
    if not takes(kind, "basis"):
        _refuse_own_basis(config)
    elif settings.get("basis") is None and not _chooses_basis(config, kind, basis):
        settings["basis"] = basis
    if takes(kind, "random_state") and settings.get("random_state") is None:
        settings["random_state"] = config["seed"]
    estimator = construct(kind, settings, "method")
    if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
        raise ValueError(f"{type(estimator).__name__} is no estimator: it needs fit and predict.")
    shared = {"checkpoint_dir": config["checkpoint_dir"], "memory_limit": memory_share}
    return fill_in(estimator, shared | {"random_state": config["seed"]})


def check_labels(config: Config, data: RunData, estimator: Any) -> None:
    """Refuse a method that cannot give a sample several labels, if the data has those."""
    if data.source.regression or data.source.has_classes or isinstance(estimator, TreeDensity):
        return
    tags = get_tags(estimator).classifier_tags if hasattr(estimator, "__sklearn_tags__") else None
    if not (tags and tags.multi_label):
        raise ValueError(
            f"A sample has several of {data.train.labels.shape[1]} labels, or none, and "
            f"method={config['method']['name']} gives it exactly one. Use method=convtn or "
            "method=ttn. If the columns are one-hot, correct the rows that have not exactly one 1."
        )


def build_estimator(config: Config, regression: bool, memory_share: int | None) -> Any:
    estimator = _estimator(config, regression, memory_share)
    has_tags = hasattr(estimator, "__sklearn_tags__")
    is_other_kind = has_tags and (is_classifier if regression else is_regressor)(estimator)
    loss = getattr(estimator, "loss", None) if isinstance(estimator, Estimator) else None
    needs_labels = getattr(
        NAMES.get(loss) if isinstance(loss, str) else loss, "needs_labels", False
    )
    if is_other_kind or (regression and needs_labels):
        task = "regression" if regression else "classification"
        raise ValueError(
            f"method={config['method']['name']} does not do {task}. Use method=mandy or "
            "method=arr, or check dataset.task."
        )
    _check_augmentation(config, estimator)
    if isinstance(estimator, AutoModel | TreeDensity):
        _refuse_settings_of_other_methods(config)
    return estimator


def _features(group: Mapping[str, Any], key: str, seed: int, regression: bool = False) -> Any:
    group = completed("features", group)
    kind = _kind(group[TARGET], key, regression)
    settings = options(group)
    if kind is images.Joined and "parts" not in settings:
        return kind([_features(part, f"{key}.{name}", seed) for name, part in settings.items()])
    if not takes(kind, "alpha"):
        settings.pop("alpha", None)  # it is the basis's
    if takes(kind, "random_state"):
        settings.setdefault("random_state", seed)
    transformer = construct(kind, settings, key)
    if not (hasattr(transformer, "fit") and hasattr(transformer, "transform")):
        raise ValueError(f"{group[TARGET]} is no transformer: it needs fit and transform.")
    return transformer


def _preprocessing(
    config: Config, train: Samples, regression: bool, is_network: bool = False
) -> list[tuple[str, Any]]:
    shape = train.shape
    if pretrained := pretrained_features(config):
        if shape is None:
            raise ValueError(
                "features=pretrained needs pictures, and this data is a table. If its rows are "
                "pictures, set dataset.shape=[height,width]."
            )
        return [("features", pretrained.set_params(shape=shape))]  # it scales for itself
    scaling = config["dataset"].get("scaling", "auto")
    if scaling == "auto":
        has_one_unit = shape or (is_network and train.source.grid)
        scaling = "global" if has_one_unit else "none" if regression else "columns"
    steps: list[tuple[str, Any]] = [("scale", images.Scale(scaling, shape, train.columns))]
    pool = config["resolution"]["pool"]
    features = None
    if config["features"][TARGET]:
        features = _features(config["features"], "features", config["seed"], regression)
    check_count("resolution.pool", pool)
    reads_images = isinstance(features, ImageTransformer)
    if shape is None:
        moved = config["deskew"] or config["ordering"] or any(config["augment"].values())
        if pool > 1 or reads_images or moved:
            raise ValueError(
                "resolution, features, deskew, ordering and augment need images, and this data "
                "is a table. If its rows are images, set dataset.shape=[height,width]."
            )
    if config["ordering"] and features is not None:
        name = config["features"]["name"]
        raise ValueError(f"ordering is for pixels; features={name} come in their own order.")
    if config["deskew"]:
        steps.append(("deskew", images.Deskew(shape)))
    if pool > 1 and not reads_images:  # ours pool for themselves, so they read the full resolution
        steps.append(("pool", images.Pool(pool, shape)))
        shape = steps[-1][1].pooled_shape(shape)
    if config["ordering"]:
        steps.append(("ordering", images.Reorder(config["ordering"], shape)))
    if isinstance(features, ImageTransformer):
        features.set_params(shape=shape)
    if features is not None:
        steps.append(("features", fill_in(features, {"shape": shape})))
    return steps


def _hand_over_moves(config: Config, train: Samples, network: Any) -> Any:
    """Tell a network its pictures' shape, and the moves that it can draw. Return the others."""
    moves: dict[str, Any] = dict(config["augment"])
    has_features = config["features"][TARGET]
    if train.source.grid and not has_features:
        network.set_params(shape=network.shape or tuple(train.source.grid))
    if train.shape is None or has_features or config["ordering"]:
        return moves
    pool = config["resolution"]["pool"]
    network.set_params(shape=network.shape or images.Pool(pool).pooled_shape(train.shape))
    # A shift counts the original's pixels, and the network moves whole pixels of its own.
    if moves["copies"] or moves["shift"] % pool:
        return moves
    network.set_params(
        shift=network.shift or int(moves["shift"] // pool), flip=network.flip or moves["flip"]
    )
    return moves | {"shift": 0, "flip": False}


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


def _describe_input(first: Any, train: Samples) -> None:
    """Note on a model's first step how its files were read, and what its pictures looked like."""
    first.source_ = train.source
    if train.shape is not None and not isinstance(first, AutoModel):
        first.familiarity_ = Familiarity.learn(train.X, train.shape)


def _fit_automatic(config: Config, data: RunData, estimator: AutoModel) -> Pipeline:
    train = data.train
    steps = []
    X = train.X
    if pretrained_features(config):
        steps = _preprocessing(config, train, data.source.regression)
        X = steps[0][1].fit_transform(X)
    shape = None if steps else train.shape
    # Loading the data has looked for groups and for an order, and the test split follows that.
    estimator.set_params(shape=shape, ordered=estimator.ordered is True or train.ordered)
    groups = False if train.groups is None else train.groups
    model = Pipeline([*steps, ("model", estimator.fit(X, train.labels, groups=groups))])
    _describe_input(model[0], train)
    return model


def _watcher(steps: list[tuple[str, Any]], after_sweep: AfterSweep | None) -> Monitor:
    def monitor(step: int, model: Any) -> None:
        # A small set takes hundreds of epochs, each quicker than recording it.
        epochs = getattr(model, "settings_", {}).get("epochs", 0)
        if after_sweep and (step == epochs or step % max(1, epochs // WATCHED_EPOCHS) == 0):
            after_sweep(step, Pipeline([*steps, ("model", model)]))

    return monitor


def _fit_density(
    config: Config, train: Samples, density: TreeDensity, after_sweep: AfterSweep | None
) -> Pipeline:
    steps = density_steps(config, train, density)
    X = fit_transform(Pipeline(steps), train.X, None, np.float32) if steps else train.X
    model = Pipeline([*steps, ("model", density.fit(X, train.y, _watcher(steps, after_sweep)))])
    _describe_input(model[0], train)
    return model


def fit_models(
    config: Config,
    data: RunData,
    estimator: Any,
    after_sweep: AfterSweep | None = None,
) -> dict[int, Pipeline]:
    """Return the fitted models by training size: one, or one for each size of ``curve``.

    ``after_sweep`` gets the model after each sweep or epoch, if it is fitted by those.
    """
    train = data.train
    curve = config["curve"]
    if curve is not None:
        check_count("curve", curve)
        if not hasattr(estimator, "fit_curve"):
            raise ValueError("curve is for kernel MANDy. With other methods, sweep train_size.")
    if isinstance(estimator, AutoModel):
        return {len(train): _fit_automatic(config, data, estimator)}
    if isinstance(estimator, TreeDensity):
        return {len(train): _fit_density(config, train, estimator, after_sweep)}
    if (
        config["tune"]["method"]
        and (train.groups is not None or train.ordered)
        and not train.structure
    ):
        raise ValueError(
            "tune holds out rows at random, whatever dataset.groups or dataset.ordered says. Use "
            "method=auto, or sweep the settings with validation_size."
        )
    is_network = isinstance(estimator, Estimator) and "shift" in estimator.get_params()
    preprocessing = Pipeline(_preprocessing(config, train, data.source.regression, is_network))
    X: Any
    if config["augment"]["copies"] and not config["tune"]["method"]:
        X = None  # the stream makes the features, slice by slice
        preprocessing.fit(train.X, train.labels)
    else:
        # A convolutional network reads float32, and a copy in float64 would be most of its memory.
        is_single = isinstance(estimator, ConvTN) and train.shape is not None
        X = fit_transform(preprocessing, train.X, train.labels, np.float32 if is_single else float)
    y = train.labels
    _describe_input(preprocessing[0], train)
    if config["tune"]["method"]:
        settings: Any = {key: value for key, value in config["tune"].items() if value is not None}
        estimator = tune(estimator, X, y, **settings, random_state=config["seed"])
    moves = config["augment"]
    if is_network:
        moves = _hand_over_moves(config, train, estimator)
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

    watching = {}
    # Watching rank="auto" would hold the stacks of all its outputs at once.
    is_watched = isinstance(estimator, Estimator) and estimator.get_params().get("rank") != "auto"
    if after_sweep and is_watched and takes(estimator.fit, "monitor"):
        watching["monitor"] = _watcher(preprocessing.steps, after_sweep)
    with _cluster(config["dask_address"]):
        if curve:
            sizes = [*range(curve, len(X), curve), len(X)]
            fitted = dict(zip(sizes, estimator.fit_curve(X, y, sizes), strict=True))
        else:
            estimator.fit(X, y, **watching)
            fitted = {X.shape[0] if sparse.issparse(X) else len(X): estimator}
    return {
        size: Pipeline([*preprocessing.steps, ("model", last)]) for size, last in fitted.items()
    }
