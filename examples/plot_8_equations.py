"""
Equations from a trajectory
===========================

From 300 noisy counts of hares and lynxes, ``EquationLearner`` finds the Lotka-Volterra equations.
Their simulation then goes on beyond the measurements.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.integrate import odeint

from ttlearn.dynamics import EquationLearner


def rates(state: np.ndarray, time: float) -> tuple[float, float]:
    hares, lynxes = state
    return hares * (1.1 - 0.4 * lynxes), lynxes * (0.1 * hares - 0.4)


years = np.arange(0, 50, 0.1)
path = odeint(rates, [10, 5], years[:300])
noise = 0.05 * np.random.default_rng(0).standard_normal(path.shape)
counts = pd.DataFrame(path * (1 + noise), columns=["hares", "lynxes"])

model = EquationLearner().fit(counts, years[:300])
simulated = model.simulate(model.starts_[0], years)

for k, equation in enumerate(model.equations(digits=2)):
    plt.plot(years[:300], counts.iloc[:, k], ".", color=f"C{k}", markersize=3)
    plt.plot(years, simulated[:, k], color=f"C{k}", linewidth=1, label=equation)
plt.xlabel("year")
plt.ylabel("animals")
plt.ylim(top=1.25 * counts.hares.max())
plt.legend(loc="upper right")
plt.show()
