"""What ``explain`` returns."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ttlearn.images.base import image_shape


@dataclass(frozen=True)
class Explanation:
    """Exact Shapley values. A sample's values add up to its output less the base value.

    Attributes
    ----------
    values : array of shape (samples, features) or (samples, features, outputs)
        There is an axis of outputs for classes, and for several targets.
    base_values : array of shape (samples,) or (samples, outputs)
        The mean output over the background.
    feature_names : list of str
        The name of each feature.
    output_names : list of str
        The name of each class or target.
    data : array of shape (samples, features)
        The features themselves.
    of_classes : bool
        Whether the outputs are a classifier's ``class_scores``.
    image_shape : tuple or None
        The height, width and channels, if the features are pixels.
    note : str
        What the features are, if they are not the input's own columns.
    """

    values: np.ndarray
    base_values: np.ndarray
    feature_names: list[str]
    output_names: list[str]
    data: np.ndarray
    of_classes: bool = False
    image_shape: tuple[int, int, int] | None = None
    note: str = ""

    @property
    def outputs(self) -> np.ndarray:
        """The model's outputs, which the base values and the values add up to."""
        return self.base_values + self.values.sum(axis=1)

    def importance(self) -> np.ndarray:
        """Return each feature's mean absolute value."""
        return np.abs(self.values).reshape(*self.values.shape[:2], -1).mean(axis=(0, 2))

    def heat_maps(self, shape: Sequence[int] | None = None) -> np.ndarray:
        """Return the values as pictures, of shape (samples, height, width[, outputs]).

        A pixel's channels are added up. If the model saw flat rows, ``shape`` gives their shape,
        which is square by default.
        """
        if self.image_shape is None and self.note:
            raise ValueError(f"These features are not pixels, so they make no picture. {self.note}")
        whole = image_shape(shape or self.image_shape, self.values.shape[1])
        return self.values.reshape(-1, *whole, *self.values.shape[2:]).sum(axis=3)

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each sample and output, and a column for each feature."""
        index = pd.MultiIndex.from_product(
            [range(len(self.values)), self.output_names], names=["sample", "output"]
        )
        rows = np.moveaxis(np.atleast_3d(self.values), 1, 2).reshape(len(index), -1)
        return pd.DataFrame(rows, index, self.feature_names)

    def to_shap(self) -> Any:
        """Return a ``shap.Explanation``, which shap's plots take."""
        try:
            shap = importlib.import_module("shap")
        except ImportError as error:
            raise ImportError("to_shap needs the package shap. Install it.") from error
        outputs = self.output_names if self.values.ndim == 3 else None
        names = {"feature_names": self.feature_names, "output_names": outputs}
        return shap.Explanation(self.values, self.base_values, self.data, **names)
