"""The features of a pretrained vision network."""

import hashlib
import math
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from ttlearn.images.base import image_shape
from ttlearn.images.feature_cache import FeatureCache
from ttlearn.images.networks import Network, find_network
from ttlearn.runtime.checks import check_count, check_flag
from ttlearn.runtime.picture_input import as_pixels
from ttlearn.runtime.progress import progress_bar
from ttlearn.runtime.sampling import some_rows
from ttlearn.runtime.stream import PictureFiles
from ttlearn.tables.brightness import brightness_of, check_units

DEFAULT_MODEL = "facebook/dinov2-small"
LOOKED_AT_PICTURES = 32  # to learn which value is white


def _white(brightest: float) -> float:
    """Return the value of white: a usual one if the pictures come near it, or else their own."""
    for usual in (1.0, 255.0, 65535.0):
        if usual / 2 < brightest <= 1.5 * usual:
            return usual
    return brightest if brightest > 0 else 1.0


class Pretrained(TransformerMixin, BaseEstimator):
    """A transformer that gives pictures the features of a pretrained vision network.

    It needs the extra ``ttlearn[torch]``. It takes grey or RGB pictures of any size, as an array
    (samples, height, width[, channels]) or as rows, and hands them to the network's own processor.
    The network is not trained further, and a model's own code is never run.

    Parameters
    ----------
    model : str or Path, default="facebook/dinov2-small"
        A model of the Hugging Face hub, or a folder that ``save_pretrained`` wrote.
    revision : str, optional
        A branch, tag or commit of the hub model.
    download : bool, default=False
        Whether ``fit`` may fetch the weights if this machine lacks them.
    shape : tuple, optional
        The height, width and channels of flat rows. By default they are square.
    batch_size : int, default=8
        The number of pictures that go through the network at once.
    cache : bool, default=True
        Whether features are kept on disk, by the picture's content and the network's weights. The
        folder is ``$TTLEARN_FEATURE_CACHE``, or ``ttlearn/features`` in the user's cache.

    Attributes
    ----------
    network_, revision_, digest_ : str
        The network's name or folder, the hub's commit, and a digest of its files. ``transform``
        refuses other weights.
    own_processor_ : bool
        Whether the network's own image processor prepares the pictures. Without one, they are
        resized to its square and standardised.
    white_ : float
        The value that stands for white, such as 1 or 255.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] = DEFAULT_MODEL,
        revision: str | None = None,
        download: bool = False,
        shape: Sequence[int] | None = None,
        batch_size: int = 8,
        cache: bool = True,
    ) -> None:
        self.model = model
        self.revision = revision
        self.download = download
        self.shape = shape
        self.batch_size = batch_size
        self.cache = cache

    def network(self) -> Network:
        """Check the settings, and return the network's files, which are fetched if need be."""
        check_flag("download", self.download)
        check_flag("cache", self.cache)
        check_count("batch_size", self.batch_size)
        revision = None if self.revision is None else str(self.revision)
        return find_network(os.fspath(self.model), revision, bool(self.download))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the network, and learn the pictures' shape and their range."""
        network = self.network()
        X, self.shape_ = self._pictures(X, self.shape)
        self.n_features_in_ = math.prod(self.shape_)
        some = np.asarray(X[some_rows(len(X), LOOKED_AT_PICTURES)])
        if some.min() < -0.2 * some.max():
            raise ValueError(
                f"The pixels range from {some.min():.3g} to {some.max():.3g}. Give them with black "
                "at 0, and not standardised: the network does that in its own way."
            )
        self.white_ = _white(float(some.max()))
        self.brightness_ = brightness_of(some)
        self.own_processor_ = network.processor_digest is not None
        self.network_ = os.fspath(self.model if network.revision else network.folder)
        self.revision_ = network.revision
        self.digest_ = network.digest
        return self

    def _pictures(self, X: Any, flat_shape: Sequence[int] | None) -> tuple[Any, tuple[int, ...]]:
        """Return the checked pictures, and the shape of each."""
        if isinstance(X, PictureFiles):
            return X, X.picture_shape
        X = check_array(X, allow_nd=True, input_name="X")
        if X.ndim == 4 and X.shape[1] in (1, 3) and X.shape[3] > 4:
            X = X.transpose(0, 2, 3, 1)  # PyTorch puts the channels first
        shape = image_shape(X.shape[1:] if X.ndim > 2 else flat_shape, math.prod(X.shape[1:]))
        if shape[2] not in (1, 3):
            raise ValueError(f"The pictures have {shape[2]} channels. Give grey or RGB ones.")
        return X, shape

    def fitted_network(self) -> Network:
        """Return the network that was fitted with. It is never downloaded here."""
        check_is_fitted(self)
        network = find_network(self.network_, self.revision_)
        if network.digest != self.digest_:
            raise ValueError(
                f"The files of {self.network_} are not those that the model was fitted with, so "
                "its answers would be wrong. Restore them, or fit the model again."
            )
        return network

    def _picture_format(self) -> tuple[Sequence[int], float, float]:
        return self.shape_, 0.0, self.white_

    def _digests(self, pictures: Any, shape: tuple[int, ...]) -> list[str]:
        if isinstance(pictures, PictureFiles):
            return [f"{digest} {self.white_}" for digest in pictures.digests]
        form = repr((shape, self.white_)).encode()
        contents = (np.ascontiguousarray(row, np.float32).tobytes() for row in pictures)
        return [hashlib.sha256(form + content).hexdigest() for content in contents]

    def transform(self, X: Any) -> np.ndarray:
        """Return a row of features for each picture."""
        network = self.fitted_network()
        X, shape = self._pictures(as_pixels(X, self), self.shape_)
        if not isinstance(X, PictureFiles):
            check_units(X, self.brightness_)
        name = network.digest + (f"-{network.processor_digest}" if self.own_processor_ else "")
        out = np.empty((len(X), 0))
        with (
            FeatureCache(name if self.cache else None) as cache,
            progress_bar("Pretrained features", len(X)) as bar,
        ):
            for top in range(0, len(X), self.batch_size):
                batch = X[top : top + self.batch_size]
                digests = self._digests(batch, shape)
                known = cache.read(digests)
                if new := {digest: k for k, digest in enumerate(digests) if digest not in known}:
                    pixels = np.asarray(batch[list(new.values())], np.float32).reshape(-1, *shape)
                    features = network.features(pixels / self.white_, self.own_processor_)
                    found = dict(zip(new, features, strict=True))
                    cache.write(found)
                    known |= found
                if not top:
                    out = np.empty((len(X), len(known[digests[0]])))
                out[top : top + len(digests)] = [known[digest] for digest in digests]
                bar.update(len(digests))
        return out
