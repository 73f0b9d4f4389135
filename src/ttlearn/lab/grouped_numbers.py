"""Numbers such as the German "80.000", after pandas has read them as 80.0.

MLflow parses a CSV request with pandas before any model sees it. In a column that training wrote
with a decimal comma, a small float may therefore stand for a thousand times as much. The sizes of
the training values decide, and a request that they cannot decide is refused.
"""

import logging
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ttlearn.auto.base import AutoModel
from ttlearn.lab.inputs import expected_input

log = logging.getLogger(__name__)

FAR_BELOW = 10  # times under the small training values, a number is implausible as it stands
ABOVE = 1.5  # times over the largest, it is implausible as thousands


def _training_sizes(model: Any, position: int) -> np.ndarray:
    """Return the sizes of some training values of a column, or of its extremes."""
    first = model[0] if isinstance(model, Pipeline) else model
    if isinstance(first, AutoModel):
        front: Any = first.front_
        if front.background_ is None:
            return np.zeros(0)
        values = front.background_[:, front.reader_.sources == position].ravel()
    else:
        scaled = getattr(model[-1], "input_range_", None) if len(model) == 2 else None
        if scaled is None:
            return np.zeros(0)
        low, high = (scaled * first.span_ + first.low_)[:, position]
        values = np.linspace(low, high, 50)
    return np.abs(values[np.isfinite(values)])


def restore_thousands(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    """Return the request with such numbers restored."""
    request = expected_input(model[0] if isinstance(model, Pipeline) else model)
    for position, column in enumerate(request.source.columns):
        has_comma = column.kind == "number" and column.spelling == ","
        if not has_comma or column.name not in X or X[column.name].dtypes != np.float64:
            continue
        values = X[column.name].to_numpy()
        sizes = np.abs(values[~np.isnan(values)])
        if (sizes >= 1000).any() or not np.allclose(np.round(sizes, 3), sizes, 1e-12, 0):
            continue  # they were not written with a dot between the thousands
        trained = _training_sizes(model, position)
        small, largest = np.quantile(trained, [0.1, 1]) if len(trained) else (0, np.inf)
        is_doubtful = (np.abs(values) >= 1) & (1000 * np.abs(values) <= ABOVE * largest)
        if not is_doubtful.any():
            continue
        example = values[is_doubtful][0]
        doubt = (
            f"{column.title} had a decimal comma in training, and MLflow reads a CSV's "
            f"{example:.3f} as {example:g}"
        )
        if (FAR_BELOW * np.abs(values[is_doubtful]) > small).any():
            raise ValueError(
                f"{doubt}, so this could mean {example:g} or {1000 * example:g}. Write numbers "
                "without a dot, or send them as text in JSON."
            )
        log.warning("%s. It is taken as %g, like the training values.", doubt, 1000 * example)
        X = X.copy()
        X[column.name] = np.where(is_doubtful, np.round(1000 * values), values)
    return X
