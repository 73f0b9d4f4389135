"""Fit a small ARR model, and train its cores further in PyTorch so that it bears noisy pixels.

It needs the extra "torch".
"""

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

import ttlearn
from ttlearn.images import Pool, Scale

NOISE = 4.0  # The pixels range from 0 to 16.

torch.manual_seed(0)
X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
X_test += NOISE * np.random.default_rng(0).standard_normal(X_test.shape)
held_out = X_test, y_test
model = make_pipeline(Scale(), Pool(2), ttlearn.ARRClassifier(rank=3)).fit(X, y)
before = model.score(*held_out)

module = ttlearn.to_torch(model)
optimiser = torch.optim.Adam(module.parameters(), lr=2e-3)
samples = torch.from_numpy(X)
labels = torch.from_numpy(y)
losses = []
for _ in range(150):
    optimiser.zero_grad()
    noisy = samples + NOISE * torch.randn_like(samples)
    # ARR's scores lie near 0 and 1, which is too close together for logits.
    loss = torch.nn.functional.cross_entropy(10 * module(noisy), labels)
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

with torch.no_grad():
    predicted = module(torch.from_numpy(X_test)).argmax(dim=1).numpy()
after = (predicted == y_test).mean()
print(f"Accuracy on noisy test images: {before:.1%} after ARR, and {after:.1%} after Adam.")
