"""A pretrained vision network: finding its files, and running it through transformers."""

import functools
import hashlib
import importlib
import importlib.util
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

PACKAGES = "torch", "transformers", "huggingface_hub"
# No file of code is ever fetched, and no pickle.
FILES = ["config.json", "preprocessor_config.json", "*.safetensors", "*.safetensors.index.json"]
PROCESSOR_FILES = ["preprocessor_config.json", "processor_config.json"]
IMAGENET_MEAN = 0.485, 0.456, 0.406
IMAGENET_DEVIATION = 0.229, 0.224, 0.225
USUAL_SIDE = 224


@functools.lru_cache(64)
def _file_digest(path: Path, size: int, changed: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


@dataclass(frozen=True)
class Network:
    """The files of a network. ``revision`` is the hub's commit, or None for a local folder."""

    folder: Path
    revision: str | None
    digest: str  # of its settings and its weights

    def _settings(self, name: str) -> dict[str, Any]:
        file = self.folder / name
        return json.loads(file.read_text("utf-8")) if file.exists() else {}

    @property
    def _processor_settings(self) -> dict[str, Any]:
        alone, joined = map(self._settings, PROCESSOR_FILES)
        return joined.get("image_processor") or alone

    @property
    def processor_digest(self) -> str | None:
        """A digest of its image processor's settings, or None if it has none."""
        settings = self._processor_settings
        return hashlib.sha256(repr(settings).encode()).hexdigest()[:16] if settings else None

    @property
    def side(self) -> int:
        """The side of the square pictures that it takes."""
        settings = self._settings("preprocessor_config.json")
        crop = settings.get("crop_size") if settings.get("do_center_crop", True) else None
        size = crop or settings.get("size") or self._settings("config.json").get("image_size")
        return int(
            min(filter(None, size.values())) if isinstance(size, dict) else size or USUAL_SIDE
        )

    def _standardised(self, pictures: np.ndarray) -> Any:
        """Prepare pictures with no processor: for a network that has none, or a stored model."""
        torch = importlib.import_module("torch")
        settings = self._settings("preprocessor_config.json")
        batch = torch.from_numpy(np.array(pictures, np.float32)).permute(0, 3, 1, 2)
        if batch.shape[2:] != (self.side, self.side):
            batch = torch.nn.functional.interpolate(
                batch, (self.side, self.side), mode="bicubic", antialias=True
            ).clamp(min=0)
        mean, deviation = (
            torch.tensor(settings.get(key, usual), dtype=torch.float32).reshape(-1, 1, 1)
            for key, usual in (("image_mean", IMAGENET_MEAN), ("image_std", IMAGENET_DEVIATION))
        )
        return (batch.expand(-1, 3, -1, -1) - mean) / deviation

    def _processed(self, pictures: np.ndarray) -> Any:
        levels = np.rint(255 * pictures.clip(0, 1)).astype(np.uint8)
        colour = list(np.broadcast_to(levels, (*levels.shape[:3], 3)).copy())
        found = processor_of(self)(colour, return_tensors="pt", input_data_format="channels_last")
        return found["pixel_values"].float()

    def features(self, pictures: np.ndarray, by_processor: bool) -> np.ndarray:
        """Return the features of pictures (samples, height, width, 1 or 3) with white at 1.

        They are the class token and the mean of the other tokens, or the means of the last feature
        maps of a convolutional network.
        """
        torch = importlib.import_module("torch")
        with torch.inference_mode():
            batch = (self._processed if by_processor else self._standardised)(pictures)
            states = module_of(self)(pixel_values=batch.contiguous()).last_hidden_state
            if states.ndim == 4:
                return states.mean(dim=(2, 3)).numpy()
            return torch.cat([states[:, 0], states[:, 1:].mean(dim=1)], dim=1).numpy()


@functools.lru_cache(1)
def processor_of(network: Network) -> Any:
    loader = importlib.import_module("transformers.models.auto.image_processing_auto")
    try:
        return loader.AutoImageProcessor.from_pretrained(
            network.folder, local_files_only=True, trust_remote_code=False
        )
    except Exception as error:  # transformers has errors of its own
        raise ValueError(
            f"The image processor in {network.folder} cannot be loaded "
            f"({str(error).strip().splitlines()[0]}). Take another network."
        ) from error


@functools.lru_cache(1)
def module_of(network: Network) -> Any:
    """Return the network's PyTorch module. Of one that reads text too, it is the vision part."""
    transformers = importlib.import_module("transformers")
    try:
        module, loading = transformers.AutoModel.from_pretrained(
            network.folder,
            local_files_only=True,
            trust_remote_code=False,
            use_safetensors=True,
            output_loading_info=True,
        )
    except Exception as error:  # transformers, safetensors and JSON have errors of their own
        raise ValueError(
            f"The network in {network.folder} cannot be loaded ({str(error).splitlines()[0]}). "
            "Take an architecture that transformers has built in: a model's own code is never run."
        ) from error
    if missing := [key for key in loading["missing_keys"] if "pooler" not in key]:
        raise ValueError(
            f"The weights in {network.folder} lack {sorted(missing)[0]}, which would be random. "
            "Take another network."
        )
    if hasattr(module.config, "mask_ratio"):  # a masked autoencoder would hide random patches
        module.config.mask_ratio = 0.0
    module = getattr(module, "vision_model", module)
    if getattr(module, "main_input_name", "pixel_values") != "pixel_values":
        raise ValueError(f"The network in {network.folder} takes no pictures. Take a vision model.")
    return module.float().eval()


def _is_whole(folder: Path) -> bool:
    return (folder / "config.json").is_file() and any(folder.glob("*.safetensors"))


def _from_hub(name: str, revision: str | None, download: bool) -> Path:
    """Return the folder of a hub model in the hub's cache. Only ``download`` goes online."""
    hub = importlib.import_module("huggingface_hub")
    problem: object = "it has no weights in the safetensors format"
    for is_offline in (True, False) if download else (True,):
        try:
            found = hub.snapshot_download(
                name,
                revision=revision,
                allow_patterns=[*FILES, *PROCESSOR_FILES],
                local_files_only=is_offline,
            )
        except Exception as error:  # the hub's and its HTTP library's differ by version
            problem = str(error).splitlines()[0]
            continue
        if _is_whole(Path(found)):
            return Path(found)
        problem = "it has no weights in the safetensors format"
    if download:
        raise ValueError(
            f"{name} could not be downloaded ({problem}). Check the name and the connection, or "
            "give a folder with its config.json and model.safetensors."
        )
    command = f"hf download {name}" + (f" --revision {revision}" if revision else "")
    raise ValueError(
        f"{name} is no folder, and its weights are not on this machine. To fetch them from the "
        f"Hugging Face hub, fit with download=True (features.download=true), or run: {command}"
    )


def find_network(name: str, revision: str | None = None, download: bool = False) -> Network:
    """Return a network by its folder or its name on the hub. PyTorch is not imported for that."""
    if missing := [package for package in PACKAGES if importlib.util.find_spec(package) is None]:
        raise ValueError(
            f"Pretrained features need {' and '.join(missing)}. Install ttlearn's extra 'torch': "
            "in its folder, run pip install '.[torch]'."
        )
    folder = Path(name).expanduser()
    is_local = folder.is_dir()
    if is_local and not _is_whole(folder):
        raise ValueError(
            f"{folder} needs a config.json and weights in the safetensors format, as "
            "save_pretrained writes them."
        )
    folder = folder.absolute() if is_local else _from_hub(name, revision, download)
    digest = hashlib.sha256()
    for file in sorted({file for pattern in FILES for file in folder.glob(pattern)}):
        facts = file.stat()
        digest.update(_file_digest(file, facts.st_size, facts.st_mtime_ns))
    network = Network(folder, None if is_local else folder.name, digest.hexdigest())
    settings = network._settings("config.json")
    is_for_pictures = settings.keys() & {"image_size", "num_channels", "vision_config"}
    if "auto_map" in settings or not is_for_pictures:
        module_of(network)  # which refuses it now, and not after the pictures are read
    return network
