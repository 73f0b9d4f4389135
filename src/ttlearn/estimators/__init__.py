"""The scikit-learn interface: ``base.py`` and ``fitting.py``, and the files of each method."""

from ttlearn.estimators.mlp import MLPBaseline

__all__ = ["MLPBaseline"]
