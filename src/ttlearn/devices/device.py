"""One PyTorch device: its memory, its precision, and the arrays that go to it and back."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ttlearn.runtime.memory import NotEnoughMemory, peak_memory

USABLE_SHARE = 0.8  # of a device's free memory; the rest is for temporaries and fragmentation
# Only CUDA's allocator has an error class for this. The others say so in a RuntimeError.
OUT_OF_MEMORY = "out of memory", "can't allocate memory", "invalid buffer size", "_alloc_failed"


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keep float32 products from TF32 and bfloat16, whatever the caller's program allows."""
    # PyTorch 2.9 brought these settings, and refuses to read the older one once they are used.
    if hasattr(torch.backends.mkldnn, "matmul"):
        products = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
        before = [product.fp32_precision for product in products]
        try:
            for product in products:
                product.fp32_precision = "ieee"
            yield
        finally:
            for product, precision in zip(products, before, strict=True):
                product.fp32_precision = "none"  # to inherit again, if it did
                if product.fp32_precision != precision:
                    product.fp32_precision = precision
        return
    precision = torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(precision)


class Device:
    """A PyTorch device, such as "cuda:1", "mps" or "cpu"."""

    def __init__(self, place: Any) -> None:
        self.place = place

    def __repr__(self) -> str:
        return repr(str(self.place))

    def problem(self) -> str:
        """Return why the device cannot compute, or "" if it can."""
        try:
            torch.ones(1, device=self.place).item()
        except Exception as error:  # each back end fails in a way of its own
            return str(error).partition("\n")[0].rstrip(".")
        return ""

    @property
    def kind(self) -> str:
        return torch.device(self.place).type

    @property
    def is_host(self) -> bool:
        return self.kind == "cpu"

    @property
    def has_float64(self) -> bool:
        return self.kind != "mps"

    @property
    def name(self) -> str:
        """The product's name, where PyTorch knows it."""
        runtime = getattr(torch, self.kind, None)
        if hasattr(runtime, "get_device_name"):
            return runtime.get_device_name(self.place)  # type: ignore[union-attr]
        return str(self.place)

    def room(self, budget: int) -> int:
        """Return the bytes that may be kept on the device, if the host has ``budget`` to spare."""
        runtime: Any = getattr(torch, self.kind, None)
        if hasattr(runtime, "mem_get_info"):
            cached = runtime.memory_reserved(self.place) - runtime.memory_allocated(self.place)
            return int(USABLE_SHARE * (runtime.mem_get_info(self.place)[0] + cached))
        if self.kind == "mps":  # it shares the host's memory
            free = runtime.recommended_max_memory() - runtime.current_allocated_memory()
            return min(budget, int(USABLE_SHARE * free))
        return budget

    def reset_peak_memory(self) -> None:
        runtime: Any = getattr(torch, self.kind, None)
        if hasattr(runtime, "reset_peak_memory_stats"):
            runtime.reset_peak_memory_stats(self.place)

    def peak_memory(self) -> int:
        """Return the most bytes that the device has held. The CPU's are the whole process's."""
        runtime: Any = getattr(torch, self.kind, None)
        if hasattr(runtime, "max_memory_allocated"):
            return runtime.max_memory_allocated(self.place)
        # Apple's device keeps no peak, but its allocator holds on to what it has used.
        return runtime.driver_allocated_memory() if self.kind == "mps" else peak_memory()

    def upload(self, array: np.ndarray, dtype: Any) -> torch.Tensor:
        return torch.from_numpy(np.array(array, dtype, order="C")).to(self.place)

    def download(self, tensor: torch.Tensor) -> np.ndarray:
        return tensor.cpu().numpy()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Compute in full precision, and turn a lack of memory into a ``MemoryError``."""
        try:
            with full_precision(), torch.autocast(self.kind, enabled=False):
                yield
        except RuntimeError as error:
            if not any(words in str(error).lower() for words in OUT_OF_MEMORY):
                raise
            raise NotEnoughMemory(
                f"device={self!r} ran out of memory. Close other programs that use it, take fewer "
                "samples or solver='greedy', or leave device out to use the CPU."
            ) from error
