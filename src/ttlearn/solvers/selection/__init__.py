"""Choosing settings: leave-one-out errors, and the weights of columns."""
