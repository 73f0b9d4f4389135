r"""
The paper's two methods
=======================

Both learn :math:`f(x) = \Xi^\top \Psi(x)` on the same tensor-product features. Kernel MANDy solves
for :math:`\Xi` exactly and keeps every sample. ARR keeps a tensor train of fixed rank, so its size
does not grow with the data. Here they classify 8x8 digits, pooled to 4x4.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ttlearn import ARRClassifier, MANDyClassifier
from ttlearn.basis import Trigonometric
from ttlearn.images import Pool

pixels, labels = load_digits(return_X_y=True)
pooled = Pool(2).fit_transform(pixels / 16)
X, X_test, y, y_test = train_test_split(pooled, labels, train_size=1200, random_state=0)

basis = Trigonometric(alpha=0.9)
models = {
    "kernel MANDy": MANDyClassifier(basis, ridge=0.01),
    "ARR, rank 4": ARRClassifier(basis, rank=4),
}
sizes = [100, 200, 400, 800, 1200]
for name, model in models.items():
    scores = [100 * model.fit(X[:size], y[:size]).score(X_test, y_test) for size in sizes]
    plt.plot(sizes, scores, marker="o", label=name)
plt.xlabel("training images")
plt.ylabel("test accuracy (%)")
plt.legend()
plt.show()
