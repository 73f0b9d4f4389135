"""A data set from what a user's function returns."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ttlearn.basis.gram import dense_samples
from ttlearn.datasets.dataset import DataError, Dataset, Samples
from ttlearn.datasets.labels import unify_labels
from ttlearn.datasets.splitting import split_for_test, with_structure
from ttlearn.runtime.checks import check_choice, is_quantity

log = logging.getLogger(__name__)

TEST_SIZE = 0.2


def _picture_shape(given: Sequence[int], width: int) -> tuple[int, int, int]:
    if len(given) not in (2, 3) or np.prod(given) != width:
        raise DataError(
            f"A sample has {width} values, which is no picture of shape {tuple(given)}. Give rows, "
            "or pictures of (height, width) or (height, width, channels)."
        )
    return given[0], given[1], given[2] if len(given) == 3 else 1


def _labels(y: Any, name: str) -> np.ndarray:
    labels = np.asarray(y)
    if labels.dtype.hasobject:
        labels = pd.DataFrame(labels.reshape(len(labels), -1)).infer_objects().to_numpy()
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if pd.isna(labels).any():
        raise DataError(f"The data set's {name} has gaps. Drop those rows, or fill them.")
    return labels


def _samples(X: Any, y: Any, shape: Sequence[int] | None, mixed: bool, part: str) -> Samples:
    columns = None
    if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns):
        columns = list(X.columns)
    if not (mixed and isinstance(X, pd.DataFrame)):
        X = dense_samples(X) if sparse.issparse(X) else np.asarray(X)
        if X.ndim < 2 or not len(X):
            raise DataError(f"The data set's X{part} has shape {X.shape}. Give it rows.")
        shape = X.shape[1:] if X.ndim > 2 else shape
        X = X.reshape(len(X), -1)
        try:
            X = X if X.dtype == np.uint8 else X.astype(float, casting="unsafe", copy=False)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The data set's X{part} holds more than numbers ({error}). Encode it, or return a "
                "DataFrame and use method=auto."
            ) from error
        if not mixed and not np.isfinite(X).all():
            raise DataError(f"The data set's X{part} has gaps. Fill them, or use method=auto.")
    labels = None if y is None else _labels(y, f"y{part}")
    if labels is not None and labels.shape[:1] != (len(X),):
        raise DataError(
            f"The data set's X{part} has {len(X):,} rows, but y{part} has shape {labels.shape}. "
            "Return (X, y, X_test, y_test) in this order, which is not that of train_test_split."
        )
    picture = None if shape is None else _picture_shape(shape, X.shape[1])
    return Samples(X, labels, picture, columns)


def as_dataset(
    returned: Any,
    task: str | None = None,
    shape: Sequence[int] | None = None,
    test_size: float | None = None,
    ordered: bool | None = None,
    seed: int = 0,
    mixed: bool = False,
    groups: bool | None = None,
) -> Dataset:
    """Turn (X, y), (X, y, groups) or (X, y, X_test, y_test) into a data set.

    Without test samples, ``test_size`` of the rows are held out. ``mixed`` keeps a DataFrame's text
    and gaps. With no ``task``, the targets tell it.
    """
    if isinstance(returned, Dataset):
        return returned
    if not isinstance(returned, tuple | list) or len(returned) not in (2, 3, 4):
        raise DataError(
            "The data set's function must return (X, y), (X, y, groups) or (X, y, X_test, y_test); "
            f"it gave a {type(returned).__name__}."
        )
    train = _samples(returned[0], returned[1], shape, mixed, "")
    if task is None:
        is_regression = train.labels.ndim > 1 or is_quantity(train.labels)
        task = "regression" if is_regression else "classification"
        log.info("The targets call for %s. dataset.task overrules that.", task)
    check_choice("dataset.task", task, ("classification", "regression"))
    seeks = groups is not False
    regression = task == "regression"
    if len(returned) == 4:
        X_test = returned[2]
        if train.columns and isinstance(X_test, pd.DataFrame):
            if missing := [name for name in train.columns if name not in X_test]:
                raise DataError(f"The data set's X_test lacks the columns {missing[:5]} of its X.")
            X_test = X_test[train.columns]
        test = _samples(X_test, returned[3], shape, mixed, "_test")
        if test.X.shape[1] != train.X.shape[1]:
            raise DataError("The data set's X_test and X have different numbers of features.")
        if train.shape and test.shape and train.shape != test.shape:
            raise DataError(
                f"The data set's X_test has pictures of shape {test.shape}, and its X of "
                f"{train.shape}. Transpose or resize them."
            )
        if (
            not regression
            and test.y is not None
            and test.y.ndim == 1
            and test.y.dtype.kind != train.labels.dtype.kind
        ):
            labels = unify_labels([train.labels, test.y])
            train, test = replace(train, y=labels[0]), replace(test, y=labels[1])
        return Dataset(with_structure(train, not regression, ordered, seeks), test, regression)
    if len(returned) == 3:
        train = replace(train, groups=_labels(returned[2], "groups"))
        if np.shape(returned[2]) != (len(train),):
            raise DataError("The third of (X, y, groups) must have one group for each row of X.")
    train = with_structure(train, not regression, ordered, seeks)
    return split_for_test(train, TEST_SIZE if test_size is None else test_size, seed, regression)
