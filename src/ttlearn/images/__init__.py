"""scikit-learn transformers for images, held as one flat row each."""

from ttlearn.images.pixels import Pool, Scale

__all__ = ["Pool", "Scale"]
