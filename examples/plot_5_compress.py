"""
Accuracy against size
=====================

``compress`` lowers the rank of a fitted model. Alone it rounds the trains. Given samples, it keeps
what matters on them, and with their labels it also fits the smaller trains again.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ttlearn import ARRClassifier, compress

pixels, labels = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(pixels / 16, labels, random_state=0)
model = ARRClassifier(rank=6, loss="hinge", random_state=0).fit(X, y)


def size(model: ARRClassifier) -> int:
    return sum(core.size for train in model.coefficient_trains() for core in train.cores)


for name, data in {"rounded": (), "with samples": (X,), "with samples and labels": (X, y)}.items():
    models = [compress(model, rank, *data) for rank in (2, 3, 4)] + [model]
    scores = [100 * small.score(X_test, y_test) for small in models]
    plt.plot([size(small) for small in models], scores, marker="o", label=name)
plt.xlabel("numbers in the cores, at ranks 2, 3, 4 and 6")
plt.ylabel("test accuracy (%)")
plt.legend()
plt.show()
