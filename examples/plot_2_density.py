"""
A tree that knows its data
==========================

A non-negative tree is a distribution. It draws digits of each class, and fills in missing pixels by
their exact conditional means.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

from ttlearn import TreeDensity

digits = load_digits()
density = TreeDensity(random_state=0).fit(digits.images[10:], digits.target[10:])
whole = digits.images[:10]
given = np.where(np.random.default_rng(0).random(whole.shape) < 0.5, np.nan, whole)
print(f"{-density.score(whole) / 64 / np.log(2):.2f} bits a pixel")

rows = {
    "drawn": density.sample(10, y=range(10), random_state=0),
    "unseen": whole,
    "given": given,
    "filled": density.impute(given),
}
colours = plt.colormaps["gray_r"].with_extremes(bad="lightblue")
figure, panels = plt.subplots(4, 10, figsize=(8, 3.5), layout="constrained")
for line, (title, pictures) in zip(panels, rows.items(), strict=True):
    line[0].set_ylabel(title)
    for panel, picture in zip(line, pictures, strict=True):
        panel.imshow(picture, colours, vmin=0, vmax=16)
        panel.set(xticks=[], yticks=[])
plt.show()
