"""Why a model gave an answer: exact Shapley values."""
