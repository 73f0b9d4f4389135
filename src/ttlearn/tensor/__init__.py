"""Tensor trains and the transformed data tensor."""

from ttlearn.tensor.data_tensor import TransformedDataTensor
from ttlearn.tensor.train import TensorTrain

__all__ = ["TensorTrain", "TransformedDataTensor"]
