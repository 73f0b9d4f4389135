"""
The cores in TensorLy
=====================

A train's cores are plain arrays of shape (r, n, r'), which is TensorLy's form too. Here it expands
a fitted train into the table of all polynomial coefficients, and shows the three terms of
:math:`y = 2 x_0 x_3 - x_1^2 + x_2`.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.tt_tensor import TTTensor

from ttlearn import ARRRegressor
from ttlearn.basis import Polynomial

X = np.random.default_rng(0).uniform(-1, 1, (500, 4))
y = 2 * X[:, 0] * X[:, 3] - X[:, 1] ** 2 + X[:, 2]
model = ARRRegressor(Polynomial(2), rank="auto").fit(X, y)

train = TTTensor(list(model.coefficient_trains()[0].cores))
print("ranks:", train.rank)
coefficients = train.to_tensor()

powers = [f"{first}, {second}" for first in range(3) for second in range(3)]
plt.imshow(coefficients.reshape(9, 9), cmap="RdBu_r", vmin=-2, vmax=2)
plt.xticks(range(9), powers)
plt.yticks(range(9), powers)
plt.xlabel("powers of $x_2$ and $x_3$")
plt.ylabel("powers of $x_0$ and $x_1$")
plt.colorbar(label="coefficient")
plt.show()
