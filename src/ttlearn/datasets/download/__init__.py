"""The MNIST sets: what they are, where they are kept, and how they are fetched."""

from ttlearn.datasets.download.mirrors import ATTEMPTS, MOST_BYTES, TIMEOUT, fetch

__all__ = ["ATTEMPTS", "MOST_BYTES", "TIMEOUT", "fetch"]
