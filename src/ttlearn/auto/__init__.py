"""Models of tables and pictures that prepare the data, choose their settings, and say how."""

from ttlearn.auto.estimators import AutoClassifier, AutoRegressor

__all__ = ["AutoClassifier", "AutoRegressor"]
