"""The front door for tables and pictures: prepares the data, chooses the settings, and says so."""

from ttlearn.auto.estimators import AutoClassifier, AutoRegressor

__all__ = ["AutoClassifier", "AutoRegressor"]
