"""Fitting a run's estimator, into a Pipeline from raw samples to predictions."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import joblib
import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline

from ttlearn import images, tune
from ttlearn.auto.base import AutoModel
from ttlearn.datasets.dataset import Samples
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.convtn import ConvTN
from ttlearn.estimators.density import TreeDensity
from ttlearn.estimators.problem import Monitor
from ttlearn.images.familiarity import Familiarity
from ttlearn.lab.components import takes
from ttlearn.lab.config import Config
from ttlearn.lab.data import RunData, pretrained_features
from ttlearn.lab.density import density_steps
from ttlearn.lab.model import build_preprocessing
from ttlearn.lab.preprocessing import fit_transform
from ttlearn.lab.targets import TARGET
from ttlearn.runtime.checks import check_count

WATCHED_EPOCHS = 10  # at least; and all of a fit that has under twice as many

AfterSweep = Callable[[int, Pipeline], None]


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
        steps = build_preprocessing(config, train, data.source.regression)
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
    preprocessing = Pipeline(build_preprocessing(config, train, data.source.regression, is_network))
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
