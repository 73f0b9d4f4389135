"""scikit-learn transformers for images, held as one flat row each."""

from ttlearn.images.copies import augmented
from ttlearn.images.geometry import Deskew, augment
from ttlearn.images.groups import GradientHistograms, PatchFilters
from ttlearn.images.joined import Joined
from ttlearn.images.orderings import Reorder
from ttlearn.images.pixels import Pool, Scale
from ttlearn.images.pretrained import Pretrained

__all__ = [
    "Deskew",
    "GradientHistograms",
    "Joined",
    "PatchFilters",
    "Pool",
    "Pretrained",
    "Reorder",
    "Scale",
    "augment",
    "augmented",
]
