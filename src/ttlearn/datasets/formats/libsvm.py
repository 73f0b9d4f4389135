"""LIBSVM's sparse text, through scikit-learn."""

import io
import logging
from pathlib import Path

import numpy as np
from sklearn.datasets import load_svmlight_file

from ttlearn.datasets.dataset import Request
from ttlearn.datasets.formats.delimited.text import read_utf8
from ttlearn.datasets.formats.sheet import decoding
from ttlearn.datasets.formats.streams import check_unpacked

log = logging.getLogger(__name__)

_LABEL = rb"[+-]?\d[\d.eE+-]*"
START = (
    rb"(\xef\xbb\xbf)?(\s|#[^\n]*\n|%b[ \t]*\r?\n)*%b([ \t]+(qid|\d+):[\d.eE+-]+)+[ \t]*([\r\n#]|$)"
    % (_LABEL, _LABEL)
)


def read_libsvm(path: Path, request: Request, part: str) -> list[np.ndarray]:
    """Return the samples, their labels and their lines.

    Column k holds index k, so that files which number from 0 and from 1 need no telling apart. The
    second kind then has a first column of zeros, which no model minds.
    """
    content = read_utf8(path, request.encoding)
    with decoding(path, "a LIBSVM file"):
        X, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    width = request.width or X.shape[1]
    if X.shape[1] > width:
        log.warning(
            "Warning: %s has indices up to %d, and the training data ended at %d. The model does "
            "not use the later ones.",
            *(path, X.shape[1] - 1, width - 1),
        )
    check_unpacked(path, 8 * X.shape[0] * width, copies=2)
    X.resize(X.shape[0], width)  # a file may stop short of the last features
    lines = [k for k, line in enumerate(content.split(b"\n"), 1) if line.partition(b"#")[0].strip()]
    return [X.toarray(), labels, np.array(lines)]
