"""Shapley values of a whole model, in terms of the columns or pixels that its user knows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler
from sklearn.utils.validation import check_is_fitted

from ttlearn.auto.base import AutoModel
from ttlearn.auto.picture_preprocessor import TITLES
from ttlearn.auto.table_preprocessor import TablePreprocessor
from ttlearn.basis.gram import dense_samples
from ttlearn.basis.standardised import split_shape
from ttlearn.estimators.base import Estimator
from ttlearn.estimators.convtn import ConvTNRegressor
from ttlearn.explanations.result import Explanation
from ttlearn.images import Deskew, Pool, Reorder, Scale
from ttlearn.runtime.checks import DataWarning, warn
from ttlearn.runtime.pipelines import steps_of
from ttlearn.runtime.sampling import some_rows
from ttlearn.tables.reader import as_frame, match_columns

BACKGROUND_ROWS = 50
COLUMNWISE = Scale, StandardScaler, MinMaxScaler, MaxAbsScaler, RobustScaler


@dataclass(frozen=True)
class _Players:
    """The features that get a Shapley value, with their names and their data."""

    names: list[str]
    data: np.ndarray
    shape: tuple[int, int, int] | None = None
    note: str = ""


@dataclass(frozen=True)
class _Game:
    """One fitted tensor's part of the output."""

    tensor: Any
    X: np.ndarray
    background: np.ndarray | None
    owners: np.ndarray  # each feature's player
    factor: Any = 1.0


def _both(change: Callable[[Any], Any], inputs: list[Any]) -> list[Any]:
    """Apply ``change`` to the samples, and to the background if there is one."""
    return [rows if rows is None else change(rows) for rows in inputs]


def _pixel_names(shape: tuple[int, int, int]) -> list[str]:
    pixels = (place if shape[2] > 1 else place[:2] for place in np.ndindex(shape))
    return [f"pixel {','.join(map(str, place))}" for place in pixels]


def _of_table(model: AutoModel, raws: list, X: Any) -> tuple[_Players, list[_Game]]:
    preprocessor: Any = model.front_
    owners = preprocessor.reader_.sources[preprocessor.standardise_.sources_]
    owners = owners if len(owners) else np.zeros(1, int)  # nothing varied
    if raws[1] is None:
        raws = [raws[0], preprocessor.background_]
    games = []
    for k, (share, member) in enumerate(zip(model.shares_, model.models_, strict=True)):
        if share:
            rows, beside = _both(
                partial(preprocessor.features, indices=slice(None), member=k), raws
            )
            columns = preprocessor.views_[k].columns
            players = owners if columns is None else owners[columns]
            games.append(_Game(member.tensor_, rows, beside, players, share * model.spread_))
    frame = as_frame(model._feature_columns(X))
    positions = match_columns(preprocessor.names_, list(frame.columns), "the model")
    names = [name if isinstance(name, str) else f"x{name}" for name in preprocessor.names_]
    return _Players(names, frame.iloc[:, positions].to_numpy()), games


def _of_pictures(model: AutoModel, raws: list) -> tuple[_Players, list[_Game]]:
    preprocessor: Any = model.front_
    if isinstance(model.models_[-1], ConvTNRegressor):
        raise model.models_[-1].tensor_._lacks("exact Shapley values")
    tensor = model.models_[0].tensor_
    sides = (False, True) if preprocessor.mirror_ else (False,)
    described = [
        _both(partial(preprocessor.features, indices=slice(None), member=0, mirrored=side), raws)
        for side in sides
    ]
    width = described[0][0].shape[1]
    owners = [np.arange(width) + side * width for side in sides]
    if list(preprocessor.parts_) == ["pixels"]:
        shape = (
            preprocessor.shape_ if preprocessor.pool_ is None else preprocessor.pool_.output_shape_
        )
        owners[1:] = [owners[0].reshape(shape)[:, ::-1].ravel() for _ in owners[1:]]
        note = (
            "" if preprocessor.pool_ is None else "They are the pooled pixels that the model sees."
        )
        players = _Players(_pixel_names(shape), described[0][0], shape, note)
        if preprocessor.mirror_ and raws[1] is None:
            kept = _kept_samples(tensor)
            described[0][1] = kept
            described[1][1] = kept[:, owners[1]]
    else:
        endings = ["", ", mirrored"] if preprocessor.mirror_ else [""]
        names = [f"feature {k}{ending}" for ending in endings for k in range(width)]
        what = " and ".join(TITLES[name] for name in preprocessor.parts_)
        note = f"The model mixes pixels, so these are its own features: components of {what}."
        players = _Players(names, np.hstack([rows for rows, _ in described]), None, note)
    factor = model.spread_ / len(sides)
    pairs = zip(described, owners, strict=True)
    return players, [_Game(tensor, X, rows, of_side, factor) for (X, rows), of_side in pairs]


def _picture_shape(step: Any) -> Any:
    """Return the height, width and channels of a step's input, if that is a picture."""
    shape: Any = getattr(step, "shape_", None)
    if not shape or len(shape) < 2:
        return None
    if isinstance(step, Estimator) and (len(shape) > 3 or split_shape(shape)[0] != shape[:2]):
        return None  # a volume, or channels first
    return (*shape, 1)[:3]


def _columns(first: Any, X: Any, width: int) -> _Players:
    """Return the input's own columns as the players, in the order of training."""
    names = getattr(first, "feature_names_in_", None)
    names = getattr(first, "columns", None) if names is None else names
    shape = _picture_shape(first)
    if names is None:
        names = _pixel_names(shape) if shape else [f"x{k}" for k in range(width)]
    data = first._samples(X) if isinstance(first, Scale) else X
    data = data.reshape(len(data), -1) if isinstance(data, np.ndarray) else data
    return _Players([*map(str, names)], data.toarray() if hasattr(data, "toarray") else data, shape)


def _through(steps: list[Any], X: Any, first: Any) -> tuple[_Players, np.ndarray]:
    """Follow X through a pipeline's steps. Return the players, and the player of each output."""
    players = _columns(first, X, first.n_features_in_)
    owners = np.arange(len(players.names))
    for step in steps:
        X = step.transform(X)
        if isinstance(step, Reorder) and step.ordering != "dct":
            owners = owners.reshape(-1, step.shape_[2])[step.order_].ravel()
        elif not isinstance(step, COLUMNWISE):
            data = dense_samples(X)
            name = type(step).__name__
            shape = step.output_shape_ if isinstance(step, Pool) else None
            shape = step.shape_ if isinstance(step, Deskew) else shape
            owners = np.arange(data.shape[1])
            note = f"They are the outputs of {name}, which mixes "
            names = _pixel_names(shape) if shape else [f"{name} {k}" for k in owners]
            players = _Players(names, data, shape, note + "the input's columns or pixels.")
    return players, owners


def _games(model: Any, X: Any, background: Any) -> tuple[_Players, list[_Game]]:
    """Return the players, and one game for each estimator that adds to the model's output."""
    *steps, last = steps_of(model)
    inputs = [X, background]
    for step in steps:
        inputs = _both(step.transform, inputs)
    if isinstance(last, AutoModel):
        raws = _both(last._raw, inputs)
        is_table = isinstance(last.front_, TablePreprocessor)
        players, games = _of_table(last, raws, inputs[0]) if is_table else _of_pictures(last, raws)
        note = "They are the columns that the pipeline's last step is given."
        return replace(players, note=players.note or note) if steps else players, games
    rows, beside = _both(lambda given: last._validated(last._as_rows(given)), inputs)
    players, owners = _through(steps, X, [*steps, last][0])
    return players, [_Game(last.tensor_, rows, beside, owners)]


def _kept_samples(tensor: Any) -> np.ndarray:
    return tensor.kept_samples[some_rows(len(tensor.kept_samples), BACKGROUND_ROWS)]


def _default_background(game: _Game) -> np.ndarray:
    if game.tensor.kept_samples is not None:
        return _kept_samples(game.tensor)
    if len(game.X) < 10:
        problem = "This model keeps no training samples, so X itself is the background"
        if len(game.X) == 1:
            raise ValueError(f"{problem}, and one row is too few. Give background=training rows.")
        warn(f"{problem}. Give background=training rows.", DataWarning)
    return game.X[some_rows(len(game.X), BACKGROUND_ROWS)]


def explain(model: Any, X: Any, background: Any = None) -> Explanation:
    """Return the exact Shapley values of a regressor's predictions, or of ``class_scores``.

    A set of features is worth the mean output over the background rows, with those features taken
    from the sample.

    Parameters
    ----------
    model : fitted estimator
        A MANDy, ARR, DMRG, tree, SINDy or automatic model. It may be the last step of a Pipeline,
        or be inside a fitted search such as GridSearchCV.
    X : array or DataFrame
        The samples, as ``predict`` takes them.
    background : array or DataFrame, optional
        Rows like those of X. Every one is used, so the time grows with their number. By default
        they are 50 of the training samples that the model keeps, or else 50 rows of X.

    Returns
    -------
    Explanation

    Examples
    --------
    >>> from ttlearn import MANDyRegressor
    >>> from ttlearn.basis import Polynomial
    >>> X = np.random.default_rng(0).random((50, 3))
    >>> model = MANDyRegressor(Polynomial(1)).fit(X, 2 * X[:, 0] + X[:, 1] * X[:, 2])
    >>> explain(model, [[1, 1, 1]], background=[[0, 0, 0]]).values.round(6)
    array([[2. , 0.5, 0.5]])
    """
    *_, last = steps_of(model)
    if not isinstance(last, Estimator | AutoModel):
        raise ValueError(
            f"explain has no exact values for a {type(last).__name__}. It takes MANDy, ARR, DMRG, "
            "trees, SINDy and the automatic models."
        )
    check_is_fitted(last)
    players, games = _games(model, X, background)
    values: Any = 0.0
    base: Any = last.centre_ if isinstance(last, AutoModel) else last.intercept_
    for game in games:
        rows = _default_background(game) if game.background is None else game.background
        count = len(players.names)
        values += game.factor * game.tensor.shapley_values(game.X, rows, game.owners, count)
        base = base + game.factor * game.tensor.outputs(rows).mean(axis=0)
    bases = np.tile(base, (len(values), 1))
    outputs = [*map(str, getattr(last, "classes_", range(len(base))))]
    if getattr(last, "flat_output_", False):
        values = values[:, :, 0]
        bases = bases[:, 0]
        outputs = ["prediction"]
    data = np.asarray(players.data)
    of_classes = is_classifier(last)
    return Explanation(
        values, bases, players.names, outputs, data, of_classes, players.shape, players.note
    )
