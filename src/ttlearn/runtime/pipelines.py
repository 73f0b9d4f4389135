"""Looking inside scikit-learn's composite models."""

from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline


def steps_of(model: Any) -> Iterator[Any]:
    """Yield the steps of a model, with pipelines and searches unwrapped."""
    if isinstance(model, Pipeline):
        for _, step in model.steps:
            yield from () if step in (None, "passthrough") else steps_of(step)
    elif hasattr(model, "best_estimator_"):
        yield from steps_of(model.best_estimator_)
    else:
        yield model
