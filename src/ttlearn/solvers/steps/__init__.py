"""Gradient boosting of oblivious decision trees, each a tensor product of step functions."""
