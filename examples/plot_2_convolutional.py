"""
A convolutional tensor network
==============================

Each level applies one core to every window of the level below. Its top vectors are learned
functions of pixel groups. In their first two principal components, digits that it has never seen
lie much further apart than in those of their pixels.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split

from ttlearn import ConvTNClassifier

digits = load_digits(n_class=4)
X, X_test, y, y_test = train_test_split(digits.images, digits.target, random_state=0)
model = ConvTNClassifier(random_state=0).fit(X, y)
print(f"{model.network_.ranks}: {model.score(X_test, y_test):.1%}")

views = {"pixels": X_test.reshape(len(X_test), -1), "top vectors": model.transform(X_test)}
figure, panels = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for panel, (title, vectors) in zip(panels, views.items(), strict=True):
    dots = panel.scatter(*PCA(2).fit_transform(vectors).T, c=y_test, s=14)
    panel.set(title=title, xticks=[], yticks=[])
figure.legend(*dots.legend_elements(), title="digit", loc="outside right center")
plt.show()
