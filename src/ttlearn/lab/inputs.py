"""What a fitted model expects of new samples, for ``predict`` and for the server."""

from dataclasses import replace
from typing import Any

from ttlearn.auto.base import AutoModel
from ttlearn.auto.table_preprocessor import TablePreprocessor
from ttlearn.basis.standardised import split_shape
from ttlearn.datasets.dataset import Request, Source
from ttlearn.datasets.files import describing
from ttlearn.dynamics import EquationLearner
from ttlearn.estimators.base import Estimator
from ttlearn.images import Scale


def _shape_and_names(first: Any) -> Request:
    names = list(getattr(first, "feature_names_in_", [])) or None
    if hasattr(first, "_picture_format") and (pictures := first._picture_format()):
        shape, _, brightest = pictures
        if not isinstance(first, Estimator) or split_shape(shape)[0] == tuple(shape[:2]):
            names = list(getattr(first, "columns", None) or names or ()) or None
            return describing(first.n_features_in_, (*shape, 1)[:3], names, brightest)
    if isinstance(first, EquationLearner):
        speeds = [f"{name}'" for name in first.variables_] if first.is_damped_ else []
        names = [*first.variables_, *speeds, *first.controls_]
        return describing(len(names), None, names, 1)
    if isinstance(first, Scale):
        columns = list(first.columns) if first.columns else None
        return describing(first.n_features_in_, None, columns, 1)
    return describing(first.n_features_in_, getattr(first, "shape_", None), names, 1)


def expected_input(first: Any) -> Request:
    """Return the request that reads a file as the model's first step read its training data."""
    source = getattr(first, "source_", Source())
    is_auto = isinstance(first, AutoModel)
    if is_auto and isinstance(first.front_, TablePreprocessor):
        source = replace(source, columns=first.front_.schema())
    request = replace(_shape_and_names(first), is_lazy=source.is_lazy)
    return replace(request, source=source, mixed=is_auto)
