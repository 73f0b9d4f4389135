"""Why a model gave an answer: exact Shapley values."""

from ttlearn.explanations.explain import explain
from ttlearn.explanations.result import Explanation

__all__ = ["Explanation", "explain"]
