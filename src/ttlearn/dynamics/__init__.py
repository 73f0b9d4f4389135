"""From measured trajectories to equations."""

from ttlearn.dynamics.learner import EquationLearner
from ttlearn.dynamics.simulation import BlowUpWarning

__all__ = ["BlowUpWarning", "EquationLearner"]
