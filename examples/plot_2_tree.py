"""
A tree tensor network
=====================

A tree joins neighbouring pixels level by level, and needs no settings. A monitor follows its fit.
The model is linear in each pixel's local vector, so the Shapley values of its scores are exact:
red pixels speak for the predicted digit, and blue ones against it.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from ttlearn import TTNClassifier, explain

digits = load_digits()
X, X_test, y, y_test = train_test_split(digits.images, digits.target, random_state=0)
accuracies = []


def watch(epoch: int, model: TTNClassifier) -> None:
    accuracies.append(100 * model.score(X_test, y_test))


model = TTNClassifier(random_state=0).fit(X, y, monitor=watch)
print(model.tree_)
heat_maps = explain(model, X_test[:4], background=X[:30]).heat_maps()

figure, panels = plt.subplot_mosaic("AA01;AA23", figsize=(8, 4), layout="constrained")
panels["A"].plot(np.arange(1, len(accuracies) + 1), accuracies)
panels["A"].set(xlabel="epoch", ylabel="test accuracy (%)")
for k, digit in enumerate(model.predict(X_test[:4])):
    values = heat_maps[k, :, :, digit]
    limit = np.abs(values).max()
    panels[str(k)].imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    panels[str(k)].contour(X_test[k], levels=[8], colors="black", linewidths=0.8)
    panels[str(k)].set(title=f"why {digit}?", xticks=[], yticks=[])
plt.show()
