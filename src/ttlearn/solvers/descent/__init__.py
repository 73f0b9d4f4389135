"""Minibatch gradient descent on a tensor tree."""
