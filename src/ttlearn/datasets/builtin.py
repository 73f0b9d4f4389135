"""The image sets that ttlearn knows by name."""

from sklearn import datasets

from ttlearn.datasets.dataset import Dataset, Samples
from ttlearn.datasets.download.cache import locate
from ttlearn.datasets.download.catalogue import SOURCES
from ttlearn.datasets.formats.idx import read_idx
from ttlearn.datasets.splitting import split_for_test


def load_mnist(name: str) -> Dataset:
    """Return the data set "mnist" or "fashion", with pixels from 0 to 255."""
    source = SOURCES[name]
    arrays = [read_idx(path) for path in locate(source)]
    train, test = (
        Samples(images.reshape(len(images), -1), labels.astype(int), (28, 28, 1))
        for images, labels in (arrays[:2], arrays[2:])
    )
    return Dataset(train, test, class_names=dict(enumerate(source.class_names)))


def load_digits() -> Dataset:
    """Return scikit-learn's 8x8 digits, which need no download. A fixed quarter is for testing."""
    X, y = datasets.load_digits(return_X_y=True)
    return split_for_test(Samples(X, y, (8, 8, 1)), 0.25, 0, False)
