"""From a config to an estimator and the steps before it, with mistakes refused."""

import sys
from collections.abc import Mapping
from typing import Any

from sklearn.base import is_classifier, is_regressor
from sklearn.utils import get_tags

from ttlearn import images
from ttlearn.auto.base import AutoModel
from ttlearn.basis import Kernel, Trigonometric
from ttlearn.datasets.dataset import Samples
from ttlearn.devices import find_device
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.density import TreeDensity
from ttlearn.images.base import ImageTransformer
from ttlearn.lab.components import built, check_arguments, construct, fill_in, locate, takes
from ttlearn.lab.config import Config, options
from ttlearn.lab.data import RunData, is_automatic, pretrained_features
from ttlearn.lab.targets import TARGET, completed, is_ours
from ttlearn.losses import NAMES
from ttlearn.runtime.checks import check_count

FOR_CLASSES = "class_weight", "label_smoothing"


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
            f"{', '.join(keys)}, or use another method, such as method=mandy."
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


def build_preprocessing(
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
