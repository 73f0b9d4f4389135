"""
Missing pixels
==============

A tensor train is linear in each pixel's local vector. So its mean over all values of the missing
pixels, taken as independent, costs one evaluation: put each one's mean local vector in its place.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ttlearn import DMRGClassifier

pixels, labels = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(pixels / 16, labels, random_state=0)
model = DMRGClassifier(rank=10, sweeps=2).fit(X, y)

vectors = np.array(list(model.basis_.local_vectors(X_test)))  # (pixels, 2, samples)
mean_vectors = np.mean(list(model.basis_.local_vectors(X)), axis=2, keepdims=True)
chances = np.random.default_rng(0).random(X_test.shape)
shares = np.linspace(0, 0.7, 8)
averaged = []
blanked = []
for share in shares:
    is_missing = chances < share
    filled = np.where(is_missing.T[:, None], mean_vectors, vectors)
    scores = [train.evaluate(filled) for train in model.coefficient_trains()]
    averaged.append(100 * np.mean(np.argmax(scores, axis=0) == y_test))
    blanked.append(100 * model.score(np.where(is_missing, 0, X_test), y_test))

plt.plot(100 * shares, averaged, marker="o", label="averaged out")
plt.plot(100 * shares, blanked, marker="o", label="taken as blank")
plt.xlabel("missing pixels (%)")
plt.ylabel("test accuracy (%)")
plt.legend()
plt.show()
