"""Our tree in plain PyTorch, trained like ours: by AdamW on one cycle, with smoothed labels."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

TREE_RANKS = 16, 32, 64, 128


@dataclass
class Network:
    """A module for its parameters and its mode, and the function from pictures to logits."""

    module: Any
    forward: Callable[[Any], Any]
    batch: int

    def train(self, X: np.ndarray, y: np.ndarray, epochs: int) -> None:
        """Fit to standardised float32 pictures (samples, height, width, channels)."""
        torch = importlib.import_module("torch")
        pictures = torch.from_numpy(X)
        labels = torch.from_numpy(y.astype(np.int64))
        parameters = list(self.module.parameters())
        optimiser = torch.optim.AdamW(parameters, weight_decay=0.03, fused=True)
        steps = epochs * math.ceil(len(X) / self.batch)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, 5e-3, steps, pct_start=0.15, cycle_momentum=False
        )
        self.module.train()
        for _ in range(epochs):
            for rows in torch.randperm(len(X)).split(self.batch):
                logits = self.forward(pictures[rows])
                loss = torch.nn.functional.cross_entropy(logits, labels[rows], label_smoothing=0.05)
                optimiser.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(parameters, 1.0)
                optimiser.step()
                schedule.step()


def moved(torch: Any, pictures: Any, rows: Any, shift: int, flip: bool) -> Any:
    """Return these pictures, each shifted and mirrored at random, with the edge repeated."""
    if not (shift or flip):
        return pictures[rows]
    down, across = (
        (torch.arange(side) + torch.randint(-shift, shift + 1, (len(rows), 1))).clamp(0, side - 1)
        for side in pictures.shape[1:3]
    )
    if flip:
        across = torch.where(torch.rand(len(rows), 1) < 0.5, across.flip(1), across)
    return pictures[rows[:, None, None], down[:, :, None], across[:, None]]


def standardised(train: np.ndarray, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = train[:5000].mean()
    deviation = train[:5000].std()
    first, second = (((X - mean) / deviation).astype(np.float32) for X in (train, test))
    return first, second


def tree(batch: int, dropout: float) -> Network:
    """Return the tree of 14x14 grey pictures, with one batched matrix product for each level."""
    torch = importlib.import_module("torch")
    torch.manual_seed(0)
    nn = torch.nn
    counts = 14 * 14, 8 * 8, 4 * 4, 2 * 2
    sizes = list(zip(counts, (1, *TREE_RANKS), TREE_RANKS, strict=False))
    weights = nn.ParameterList(0.3 / math.sqrt(size[1]) * torch.randn(size) for size in sizes)
    biases = nn.ParameterList(torch.ones(count, 1, rank) for count, _, rank in sizes)
    head = nn.Linear(TREE_RANKS[-1], 10)
    module = nn.ModuleList([weights, biases, head])

    def forward(pictures: Any) -> Any:
        vectors = pictures.permute(1, 2, 0, 3)
        for level, (W, b) in enumerate(zip(weights, biases, strict=True)):
            if len(vectors) % 2:
                vectors = nn.functional.pad(vectors, (0, 0, 0, 0, 0, 1, 0, 1))
            half = len(vectors) // 2
            children = vectors.reshape(half, 2, half, 2, len(pictures), -1).permute(
                1, 3, 0, 2, 4, 5
            )
            children = children.reshape(len(W), len(pictures), -1)
            terms = torch.baddbmm(b, children, W).view(4, half, half, len(pictures), -1).unbind()
            vectors = terms[0] * terms[1] * (terms[2] * terms[3]) - 1
            vectors = nn.functional.dropout(vectors, dropout, module.training and level > 0)
        return head(vectors[0, 0])

    return Network(module, forward, batch)
