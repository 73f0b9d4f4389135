"""A model's formula as a PyTorch module."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from ttlearn.conversion.formula import ModelFormula
from ttlearn.fitted.base import Arrays
from ttlearn.runtime.checks import check_picture_shape


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(np.array(array, np.float64))


class TensorArrays(nn.Module):
    """A fitted tensor's arrays. The first entry is trained, and the others only move along."""

    def __init__(self, arrays: Arrays) -> None:
        super().__init__()
        (self.trained, values), *others = arrays.items()
        if isinstance(values, list):
            setattr(self, self.trained, nn.ParameterList(map(_tensor, values)))
        else:
            setattr(self, self.trained, nn.Parameter(_tensor(values)))
        self.counts = {name: len(values) for name, values in others}
        for name, values in others:
            for k, array in enumerate(values):
                self.register_buffer(f"{name}_{k}", _tensor(array), persistent=False)

    def forward(self) -> Arrays:
        values = getattr(self, self.trained)
        arrays = {self.trained: list(values) if isinstance(values, nn.ParameterList) else values}
        for name, count in self.counts.items():
            arrays[name] = [getattr(self, f"{name}_{k}") for k in range(count)]
        return arrays


class Model(nn.Module):
    """A whole model. ``tensor`` has its parameters, and ``others`` those of further members."""

    def __init__(self, formula: ModelFormula) -> None:
        super().__init__()
        self.formula = formula
        self.tensor, *others = (TensorArrays(tensor.arrays) for tensor in formula.tensors)
        self.others = nn.ModuleList(others)

    def forward(self, X: Tensor) -> Tensor:
        formula = self.formula
        if X.ndim < 2 or X.shape[1:].numel() != formula.features:
            raise ValueError(
                f"The model takes a batch of samples with {formula.features} features each; got a "
                f"tensor of shape {tuple(X.shape)}."
            )
        if X.ndim > 2 and len(formula.shape) > 1:
            check_picture_shape(tuple(X.shape[1:]), formula.shape)
        trained = getattr(self.tensor, self.tensor.trained)
        dtype = (trained[0] if isinstance(trained, nn.ParameterList) else trained).dtype
        return formula(X.to(dtype), [arrays() for arrays in (self.tensor, *self.others)])


def as_module(formula: ModelFormula) -> Model:
    formula(_tensor(formula.trial_samples()[:2]).requires_grad_())  # which NumPy's code refuses
    return Model(copy.deepcopy(formula))
