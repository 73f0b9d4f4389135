"""From a fitted estimator or pipeline to a module."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from ttlearn.devices.bases import Constants, refusal
from ttlearn.images import Pool, Scale
from ttlearn.runtime.checks import check_picture_shape


class Scaling(Constants):
    def __init__(self, scale: Scale) -> None:
        super().__init__(low=scale.low_, span=scale.span_)

    def forward(self, X: Tensor) -> Tensor:
        return (X - self.low) / self.span


class Pooling(nn.Module):
    def __init__(self, pool: Pool) -> None:
        super().__init__()
        self.size = int(pool.size)
        self.shape = tuple(pool.shape_)

    def forward(self, X: Tensor) -> Tensor:
        planes = X.unflatten(1, self.shape).permute(0, 3, 1, 2)
        pooled = nn.functional.avg_pool2d(planes, self.size, ceil_mode=True)
        return pooled.permute(0, 2, 3, 1).flatten(1)


class Model(nn.Module):
    """A whole model: its ``steps``, its ``tensor`` of coefficients, and its ``intercept``."""

    def __init__(
        self, steps: Sequence[nn.Module], tensor: nn.Module, first: Any, estimator: Any
    ) -> None:
        super().__init__()
        self.steps = nn.Sequential(*steps)
        self.tensor = tensor
        self.register_buffer("intercept", torch.tensor(np.array(estimator.intercept_, np.float64)))
        self.features = int(first.n_features_in_)
        self.shape = getattr(first, "shape_", None)
        self.is_flat = bool(getattr(estimator, "flat_output_", False))

    def forward(self, X: Tensor) -> Tensor:
        if X.ndim < 2 or X.shape[1:].numel() != self.features:
            raise ValueError(
                f"The model takes a batch of samples with {self.features} features each; got a "
                f"tensor of shape {tuple(X.shape)}."
            )
        if X.ndim > 2:
            check_picture_shape(tuple(X.shape[1:]), self.shape)
        rows = X.flatten(1).to(self.intercept.dtype)
        outputs = self.tensor(self.steps(rows)) + self.intercept
        return outputs[:, 0] if self.is_flat else outputs


def _step_module(step: Any) -> nn.Module:
    kinds = {Scale: Scaling, Pool: Pooling}
    if type(step) not in kinds:
        raise refusal(
            f"the step {type(step).__name__}",
            "Only Scale and Pool may come first. Convert the estimator alone, model[-1], and "
            "give it the features.",
        )
    check_is_fitted(step)
    return kinds[type(step)](step)


def _tensor_module(estimator: Any) -> nn.Module:
    # Another class may compute its outputs in another way, even a subclass of ours.
    is_ours = type(estimator).__module__.startswith("ttlearn.estimators.")
    if not is_ours or not hasattr(estimator, "coefficient_trains"):
        raise refusal(
            f"the {type(estimator).__name__}",
            "It takes kernel MANDy, and ttlearn's models of trains or of a tree.",
        )
    check_is_fitted(estimator)
    return estimator.tensor_.torch_module(estimator.n_features_in_)


def _flattened(model: Any) -> list[Any]:
    if not isinstance(model, Pipeline):
        return [model]
    steps = (step for _, step in model.steps if step not in (None, "passthrough"))
    return [part for step in steps for part in _flattened(step)]


def convert(model: Any) -> Model:
    parts = _flattened(model)
    steps = [_step_module(step) for step in parts[:-1]]
    return Model(steps, _tensor_module(parts[-1]), parts[0], parts[-1])
