"""scikit-learn transformers for images, held as one flat row each."""

from ttlearn.images.geometry import Deskew, augment
from ttlearn.images.groups import GradientHistograms, PatchFilters
from ttlearn.images.orderings import Reorder
from ttlearn.images.pixels import Pool, Scale

__all__ = ["Deskew", "GradientHistograms", "PatchFilters", "Pool", "Reorder", "Scale", "augment"]
