"""scikit_tt, the authors' library, run from a folder that the user names. Samples are columns."""

import importlib
import sys
from pathlib import Path
from typing import Any

import numpy as np


class Peer:
    def __init__(self, folder: Path) -> None:
        """Import the library. ``folder`` is the package ``scikit_tt``, or holds it."""
        root = folder if (folder / "scikit_tt").is_dir() else folder.resolve().parent
        if not (root / "scikit_tt" / "tensor_train.py").is_file():
            raise ImportError(f"{folder} does not hold scikit_tt")
        sys.path.append(str(root))
        self.transform = importlib.import_module("scikit_tt.data_driven.transform")
        self.regression = importlib.import_module("scikit_tt.data_driven.regression")
        self.train = importlib.import_module("scikit_tt.tensor_train").TT

    def _basis(self, X: np.ndarray, alpha: float) -> list[list[Any]]:
        functions = self.transform.Cos, self.transform.Sin
        return [[function(k, alpha) for function in functions] for k in range(X.shape[1])]

    def gram(self, X: np.ndarray, Y: np.ndarray, alpha: float) -> np.ndarray:
        return self.transform.gram(X.T, Y.T, self._basis(X, alpha))

    def kernel_mandy(self, X: np.ndarray, Y: np.ndarray, alpha: float) -> Any:
        return self.regression.mandy_kb(X.T, Y.T, self._basis(X, alpha))

    def arr(self, X: np.ndarray, Y: np.ndarray, alpha: float, start: list[np.ndarray]) -> Any:
        """Run one sweep, with the paper's rcond."""
        guess = self.train([core[:, :, None, :].copy() for core in start])
        basis = self._basis(X, alpha)
        return self.regression.arr(X.T, Y.T, basis, guess, repeats=1, rcond=1e-2, progress=False)


def find_peer(folder: Path | None) -> Peer | None:
    try:
        if folder is None:
            raise ImportError("no --scikit-tt FOLDER was given")
        return Peer(folder)
    except ImportError as error:
        print(f"Skipping scikit_tt: {error}.", flush=True)
        return None
