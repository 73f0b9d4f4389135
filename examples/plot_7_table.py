"""
A table, with intervals and explanations
========================================

``AutoRegressor`` takes text and gaps as they are, and chooses its settings on held-out rows. In
these made-up rents, the floor plays no part, and the district sets the price of a square metre.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from ttlearn import AutoRegressor, explain

rng = np.random.default_rng(0)
flats = pd.DataFrame(
    {
        "area": rng.uniform(25, 120, 640),
        "district": rng.choice(["centre", "harbour", "suburb"], 640),
        "age": rng.uniform(0, 80, 640),
        "floor": rng.integers(0, 9, 640),
    }
)
rates = flats.district.map({"centre": 16, "harbour": 12, "suburb": 9})
rents = (rates * flats.area - 2 * flats.age) * rng.normal(1, 0.06, 640)
flats.loc[::9, "age"] = np.nan

model = AutoRegressor().fit(flats[:600], rents[:600])
print(model.summary())
predicted = model.predict(flats[600:])
low, high = model.predict_interval(flats[600:], coverage=0.9)
found = explain(model, flats[600:])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.vlines(predicted, low, high, color="lightgray", label="90% interval")
left.plot(predicted, rents[600:], ".", label="true rent")
left.set(xlabel="predicted rent", ylabel="rent")
left.legend(loc="upper left")
for row, values in enumerate(found.values.T):
    right.plot(values, np.full(len(values), row), "o", alpha=0.4)
right.set_yticks(range(4), found.feature_names)
right.set(xlabel="Shapley value: the column's part in a prediction")
plt.show()
