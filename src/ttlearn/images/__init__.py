"""scikit-learn transformers for images, held as one flat row each."""

from ttlearn.images.copies import augmented
from ttlearn.images.geometry import Deskew, Pool, augment
from ttlearn.images.groups import GradientHistograms, PatchFilters
from ttlearn.images.joined import Joined
from ttlearn.images.orderings import Reorder
from ttlearn.images.pretrained import Pretrained
from ttlearn.tables import Scale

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
