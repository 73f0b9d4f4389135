"""Tensor trains, tensor trees and the transformed data tensor."""

from ttlearn.tensor.data_tensor import TransformedDataTensor
from ttlearn.tensor.train import TensorTrain
from ttlearn.tensor.tree import TensorTree

__all__ = ["TensorTrain", "TensorTree", "TransformedDataTensor"]
