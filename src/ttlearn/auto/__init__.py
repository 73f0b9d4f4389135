"""Models of tables and pictures that prepare the data, choose their settings, and say how.

The constants of this package were chosen on the small and large tables of results/tables.md.
"""

from ttlearn.auto.estimators import AutoClassifier, AutoRegressor

__all__ = ["AutoClassifier", "AutoRegressor"]
