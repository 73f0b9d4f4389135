"""What several test files share."""

import gzip
import os
import struct
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import ttlearn
from ttlearn.estimators import MLPBaseline
from ttlearn.estimators.base import Estimator
from ttlearn.lab import cli

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "reference" / "mnist.npz").exists(),
    reason="the reference outputs and data sets are not in ../shared",
)

EXPORTED = [getattr(ttlearn, name) for name in ttlearn.__all__]
ESTIMATORS = [kind for kind in EXPORTED if isinstance(kind, type) and issubclass(kind, Estimator)]
ESTIMATORS.append(MLPBaseline)

POSIX = os.name == "posix"
STARTED = []  # conftest.py ends those that a test leaves running

IDX_CODES = {"uint8": 8, "int8": 9, "int16": 11, "int32": 12, "float32": 13, "float64": 14}


def digits(count=300):
    """8x8 images as rows in [0, 1], and their labels."""
    X, y = load_digits(return_X_y=True)
    return X[:count] / 16, y[:count]


def idx_bytes(array):
    header = struct.pack(
        f">xxBB{array.ndim}I", IDX_CODES[array.dtype.name], array.ndim, *array.shape
    )
    return header + array.astype(array.dtype.newbyteorder(">")).tobytes()


def write_idx(path, array):
    content = idx_bytes(np.asarray(array))
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def predict_file(folder, path, *more):
    """What ``ttlearn predict`` writes for a run's model, run in this process."""
    words = [f"model={Path(folder, 'model.npz')}", f"input={path}", "output=out.csv", *more]
    with mock.patch.object(sys, "argv", ["ttlearn", "predict", *words]):
        cli.main()
    return pd.read_csv("out.csv")
