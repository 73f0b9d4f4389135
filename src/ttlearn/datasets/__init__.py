"""Data: the MNIST sets, users' files and simulated systems."""
