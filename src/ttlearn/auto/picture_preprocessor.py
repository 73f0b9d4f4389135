"""Pictures: whichever of patch filters, gradient histograms and pixels does best held out.

A kernel on those features may be mixed with a convolutional tensor network.
"""

import contextlib
import hashlib
import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from ttlearn.auto.fitting import exact_fitter, hold_out
from ttlearn.auto.picture_network import LEAST_SIDE, leaves_no_hope, network_member, network_outputs
from ttlearn.auto.picture_search import Described, Trial, search, trials
from ttlearn.auto.preprocessor import Member, Preprocessor, Task
from ttlearn.auto.rows import Rows
from ttlearn.basis import GaussianKernel
from ttlearn.estimators.convtn import ConvTNRegressor
from ttlearn.images import GradientHistograms, PatchFilters, Pool
from ttlearn.images.base import Shape, as_rows, image_shape
from ttlearn.images.familiarity import ADVICE, Familiarity
from ttlearn.images.joined import side_by_side
from ttlearn.runtime.array_api import Array, like, namespace, reshaped
from ttlearn.runtime.memory import NotEnoughMemory, require_memory
from ttlearn.runtime.progress import progress_bar, show_progress
from ttlearn.tables.brightness import brightness_of, check_units
from ttlearn.tables.reader import match_columns

LONGEST_SIDE = 64  # Larger pictures are pooled to this side first.
FITTED_IMAGES = 4000  # Filters and principal components are learned from this many pictures.
SEARCHED_ROWS = 1500
LEAST_NETWORK_ROWS = 10_000  # With fewer pictures a network gains too little for its time.
BLOCK = 512
ITERATIVE_ROWS = 70_000
FILTERS = 256
CELLS = 4
MOST_COMPONENTS = 1200
TITLES = {"patches": "patch filters", "gradients": "gradient histograms", "pixels": "pixels"}


class PicturePreprocessor(Preprocessor):
    """The preprocessor of pictures.

    Attributes
    ----------
    shape_ : (height, width, channels) of the input
    low_, span_ : the training pixels' range
    parts_ : by name, the transformers whose outputs are joined; for pixels, their total spread
    mirror_ : whether a picture's outputs are averaged with its mirror image's
    familiarity_ : what the training pictures look like, from afar
    """

    parts_: dict[str, Any]
    familiarity_: Familiarity | None
    unfamiliar_means = (
        f"are plainly unlike the training pictures, so their predictions are guesses. {ADVICE}"
    )

    def __init__(self, shape: Sequence[int] | None = None) -> None:
        self.shape = shape

    def learn_format(self, X: Any) -> np.ndarray:
        given = np.shape(X)[1:]
        self.shape_ = image_shape(self.shape or _channels_last(given), math.prod(given))
        self.names_ = [n if isinstance(n, str) else int(n) for n in getattr(X, "columns", [])]
        self.n_features_in_ = math.prod(self.shape_)
        self.brightness_: np.ndarray | None = None
        raw = self.read(X, "the model")
        self.brightness_ = brightness_of(raw)
        return raw

    def read(self, X: Any, owner: str) -> np.ndarray:
        if isinstance(X, pd.DataFrame) and self.names_:
            X = X.iloc[:, match_columns(self.names_, list(X.columns), owner)]
        images = check_array(X, allow_nd=True, input_name="X")
        given = images.shape[1:]
        if _channels_last(given) != given != self.shape_:
            images = images.transpose(0, 2, 3, 1)
        if (
            images.shape[1:] not in (self.shape_, (self.n_features_in_,))
            and (*given, 1) != self.shape_
        ):
            raise ValueError(
                f"X has shape {np.shape(X)}, but {owner} was fitted on pictures of shape "
                f"{self.shape_}. Resize them to that, and put a single one in a list."
            )
        check_units(images, self.brightness_)
        return as_rows(images)

    def keys(self, raw: np.ndarray) -> np.ndarray:
        digests = (hashlib.sha1(np.asarray(row, np.float64).tobytes()).digest()[:6] for row in raw)
        return np.array([[int.from_bytes(digest)] for digest in digests], np.float64)

    def _images(self, raw: np.ndarray) -> np.ndarray:
        images = ((raw.astype(np.float64) - self.low_) / self.span_).reshape(-1, *self.shape_)
        return (
            images
            if self.pool_ is None
            else self.pool_.apply(images).reshape(-1, *self.pool_.output_shape_)
        )

    def _describe(
        self, raw: np.ndarray, indices: np.ndarray, name: str, mirrored: bool
    ) -> np.ndarray:
        def apply(block: np.ndarray) -> np.ndarray:
            images = self._images(raw[block])
            images = np.ascontiguousarray(images[:, :, ::-1]) if mirrored else images
            return as_rows(images) / part if isinstance(part, float) else part.apply(images)

        part = self.parts_[name]
        out = np.empty((len(indices), apply(indices[:1]).shape[1]))
        with progress_bar(TITLES[name].capitalize(), len(indices)) as bar:
            for top in range(0, len(indices), BLOCK):
                out[top : top + BLOCK] = apply(indices[top : top + BLOCK])
                bar.update(len(out[top : top + BLOCK]))
        return out

    def features(
        self, raw: np.ndarray, indices: np.ndarray | slice, member: int, mirrored: bool = False
    ) -> np.ndarray:
        chosen = np.arange(len(raw))[indices]
        return side_by_side([self._describe(raw, chosen, name, mirrored) for name in self.parts_])

    def mixed_outputs(self, raw: np.ndarray, shares: np.ndarray, models: Sequence[Any]) -> Any:
        sides = (False, True) if self.mirror_ else (False,)
        total = 0.0
        for share, model in zip(shares, models, strict=True):
            if isinstance(model, ConvTNRegressor):
                total += share * network_outputs(model, self._pictures(raw, np.arange(len(raw))))
            else:
                features = (self.features(raw, slice(None), 0, side) for side in sides)
                total += share * np.mean([model.tensor_.answer(X) for X in features], 0)
        return total

    def formulas(self, raw: Array, models: Sequence[Any], tensors: Sequence[Any]) -> list[Array]:
        xp = namespace(raw)
        pixels = (raw - self.low_) / self.span_
        shape = self.shape_ if self.pool_ is None else self.pool_.output_shape_
        pixels = pixels if self.pool_ is None else self.pool_.formula(pixels)
        sides = [pixels]
        if self.mirror_:
            mirrored = xp.flip(reshaped(pixels, -1, *shape), axis=2)
            sides.append(reshaped(mirrored, -1, math.prod(shape)))

        def described(side: Array) -> Array:
            parts = self.parts_.values()
            return side_by_side(
                [side / p if isinstance(p, float) else p.formula(side) for p in parts]
            )

        return [
            tensor(raw if self.pool_ is None else pixels) + like(model.intercept_, raw)
            if isinstance(model, ConvTNRegressor)
            else sum(tensor(described(side)) for side in sides) / len(sides)
            for model, tensor in zip(models, tensors, strict=True)
        ]

    def _pictures(self, raw: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Return some pictures for the network, which scales them for itself."""
        if self.pool_ is None:
            return raw[indices].reshape(-1, *self.shape_)
        blocks = np.array_split(indices, len(indices) // BLOCK + 1)
        return np.concatenate([self._images(raw[block]).astype(np.float32) for block in blocks])

    def keep(self, members: Sequence[int]) -> None:
        if 0 not in members:
            self.parts_ = {}

    def _fit_parts(self, raw: np.ndarray, rows: Rows, budget: int, seed: int) -> None:
        self.low_ = float(raw.min())
        self.span_ = float(raw.max()) - self.low_ or 1.0
        self.familiarity_ = Familiarity.learn(raw, self.shape_)
        size = -(-max(self.shape_[:2]) // LONGEST_SIDE)
        self.pool_ = Pool(size, self.shape_).fit(raw[:1]) if size > 1 else None
        shape: Shape = self.shape_ if self.pool_ is None else self.pool_.output_shape_
        each = 24 * math.prod(shape) + 12 * 2 * FILTERS * CELLS**2
        fixed = 6 * 10**8  # the patches that the filters are learned from, and a block's responses
        require_memory(fixed + 100 * each, budget, "Learning picture features", "Raise the limit.")
        fitted = rows.indices[: min(FITTED_IMAGES, (budget - fixed) // each)]
        images = np.concatenate(
            [self._images(raw[block]) for block in np.array_split(fitted, len(fitted) // 64 + 1)]
        )
        components = int(np.clip(budget // (80 * len(rows)), 50, MOST_COMPONENTS))
        side = int(np.clip(min(shape[:2]) // 3, 2, 5))
        patches = PatchFilters(side, FILTERS, 0.5, CELLS, components, None, seed, 0.4)
        gradients = GradientHistograms(
            components=min(components, 200), random_state=seed, whitening=0.2
        )
        self.parts_ = {
            "patches": patches.fit(images),
            "gradients": gradients.fit(images),
            "pixels": math.sqrt(as_rows(images).var(axis=0).sum()) or 1.0,
        }
        if 32 * len(rows) * math.prod(shape) > budget:
            del self.parts_["pixels"]

    def _both_sides(self, raw: np.ndarray, indices: np.ndarray) -> Described:
        with show_progress(False):
            keys = itertools.product(self.parts_, (False, True))
            return {key: self._describe(raw, indices, *key) for key in keys}

    def propose(self, task: Task) -> list[Member]:
        self._fit_parts(task.raw, task.rows, task.budget, int(task.rng.randint(2**31 - 1)))
        chosen, validation = task.validation.for_tuning(min(task.tuning_rows, SEARCHED_ROWS))
        searched = task.rows[chosen]
        described = self._both_sides(task.raw, searched.indices)
        best = search(described, searched, validation)
        self.mirror_ = best.mirrors
        self.parts_ = {name: self.parts_[name] for name in best.names}
        networks = []
        if len(task.rows) >= LEAST_NETWORK_ROWS and min(self.shape_[:2]) >= LEAST_SIDE:
            with contextlib.suppress(NotEnoughMemory):
                networks = [network_member(task, partial(self._pictures, task.raw), self.mirror_)]
        if networks and leaves_no_hope(task, networks[0], searched, validation, best.outputs):
            self.parts_ = {}
            return networks
        return [self._kernel_member(task, best, chosen, described), *networks]

    def _kernel_member(
        self, task: Task, best: Trial, searched: np.ndarray, described: Described
    ) -> Member:
        """Judge the kernel that the search found. ``described`` has the ``searched`` rows."""
        raw, rows = task.raw, task.rows
        kernel = GaussianKernel(best.alpha)
        known = side_by_side([described[name, False] for name in self.parts_])
        X = np.empty((len(rows), known.shape[1]))
        X[searched] = known
        if len(rest := np.delete(np.arange(len(rows)), searched)):
            X[rest] = self.features(raw, rows.indices[rest], 0)

        def score(model: Any, held: np.ndarray) -> np.ndarray:
            sides = [X[held]]
            sides += [self.features(raw, rows.indices[held], 0, True)] if self.mirror_ else []
            return np.mean([model.tensor_.outputs(side) for side in sides], axis=0)

        fitter, outputs = exact_fitter(kernel, best.ridge, task.budget), best.outputs
        if len(rows) > task.tuning_rows:
            fitter, outputs = hold_out(kernel, best.ridge, X, task, score, ITERATIVE_ROWS)
        elif len(rest):
            mirrored = self.features(raw, rows.indices, 0, True) if self.mirror_ else X
            whole = {("all", False): X, ("all", True): mirrored}
            found = trials(whole, rows, task.validation, ("all",), best.alpha, [best.ridge])
            outputs = next(trial.outputs for trial in found if trial.mirrors == self.mirror_)
        return Member(outputs, partial(fitter, X, rows))

    def unfamiliar(self, raw: np.ndarray) -> np.ndarray:
        brightest = (raw.max(axis=1) - self.low_) / self.span_
        is_outside = (brightest > 2) | ((brightest > 0) & (brightest < 0.01))
        return is_outside | self.familiarity_.unfamiliar(raw) if self.familiarity_ else is_outside

    def describe(self) -> str:
        height, width, channels = self.shape_
        kind = {1: "grey", 3: "colour"}.get(channels, f"{channels}-channel")
        features = " and ".join(TITLES[name] for name in self.parts_) or "pixels"
        text = f"{features} of {height}x{width} {kind} pictures"
        return f"{text}, and their mirror images" if self.mirror_ else text


def _channels_last(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a picture's shape with the channels last. PyTorch puts them first."""
    first = len(shape) == 3 and shape[0] in (1, 3) and shape[2] > 4
    return (*shape[1:], shape[0]) if first else shape
