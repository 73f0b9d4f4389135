"""PyTorch as a back end: Gram matrices on its devices.

PyTorch is optional, so this file imports the others only when they are needed.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ttlearn.basis import Kernel, Trigonometric
from ttlearn.basis.gram import DEFAULT_ALPHA
from ttlearn.basis.gram import gram as gram_of_kernel

if TYPE_CHECKING:
    from ttlearn.devices.device import Device


class MissingDevice(ValueError):
    """PyTorch, or the device that was asked for, is not on this machine."""


def require_torch(purpose: str) -> None:
    if importlib.util.find_spec("torch") is None:
        raise MissingDevice(
            f"{purpose} needs PyTorch. Install ttlearn's extra 'torch': in its folder, run "
            "pip install '.[torch]'."
        )


def find_device(name: Any) -> "Device":
    """Return the PyTorch device of this name, once it has been seen to work."""
    require_torch(f"device={name!r}")
    from ttlearn.devices.device import Device

    device = Device(name)
    if problem := device.problem():
        raise MissingDevice(
            f"device={name!r} cannot be used: {problem}. Check the name and PyTorch's build, or "
            "leave device out to use the CPU."
        )
    return device


def on_device(kernel: Kernel, device: Any) -> Kernel:
    """Return a kernel with the same values, which a device computes. With None, Numba does."""
    if device is None:
        return kernel
    found = find_device(device)
    from ttlearn.devices.kernel import DeviceKernel

    return DeviceKernel(kernel, found)


def gram(
    X: ArrayLike, Y: ArrayLike | None = None, basis: Kernel | None = None, device: Any = None
) -> np.ndarray:
    """Return the inner products of the samples' tensor-product features.

    Each is the product, over the modes, of the inner products of the local vectors: the paper's
    equations (24), (27) and (28).

    Parameters
    ----------
    X : array of shape (m, d)
    Y : array of shape (n, d), optional
        By default it is X, and then only one triangle is computed.
    basis : Basis, default Trigonometric(alpha=0.59)
        An ``alpha="auto"`` is taken from X.
    device : str, optional
        A PyTorch device, such as "cuda", that computes the matrix. By default Numba does.

    Returns
    -------
    float64 array of shape (m, n)
    """
    kernel = Trigonometric(DEFAULT_ALPHA) if basis is None else basis
    return gram_of_kernel(X, Y, on_device(kernel, device))
