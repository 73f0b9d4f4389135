"""Sums of tensor products of step functions, fitted by gradient boosting."""
