"""The peer of the convolutional tensor network: a CNN in PyTorch that gets each of its tricks.

It has the same levels, whitening, Muon, schedule, smoothing, dropout, moves and mirrored answers,
and runs in bfloat16 with channels last. Max-pooling, batch norm and ReLU take the place of the
square, the mean and the normalisation.
"""

import importlib
import math
from typing import Any

import numpy as np

from benchmarks.networks import moved
from ttlearn.kernels.conv import bfloat16, muon
from ttlearn.kernels.conv.batches import ADAMW_SHARE
from ttlearn.runtime.stopwatch import stopwatch
from ttlearn.solvers.descent import conv_recipe
from ttlearn.solvers.descent.training import triangle
from ttlearn.tensor.convolutional import DENSE, POOLED, Level, plan_levels, windows


def _module(torch: Any, levels: list[Level], white: np.ndarray, dropout: float) -> Any:
    nn = torch.nn

    class Whitened(nn.Conv2d):  # type: ignore[name-defined]
        def forward(self, x: Any) -> Any:
            rows = self.weight.permute(0, 2, 3, 1)
            weight = (rows.flatten(1) @ self.white).view(rows.shape).permute(0, 3, 1, 2)
            return nn.functional.conv2d(x, weight, padding=1)

    class Added(nn.Sequential):  # type: ignore[name-defined]
        def forward(self, x: Any) -> Any:
            return x + super().forward(x)

    layers = []
    for level in levels[:-1]:
        entries, rank = level.grid[2], level.rank
        if level.kind == DENSE:
            dense = nn.Linear(entries, rank, bias=False), nn.BatchNorm1d(rank), nn.ReLU()
            layers += [nn.Flatten(), nn.Dropout(dropout), *dense]
            continue
        convolution = (nn.Conv2d if layers else Whitened)(entries, rank, 3, padding=1, bias=False)
        if not layers:
            convolution.register_buffer("white", torch.tensor(white, dtype=torch.float32))
        pool = [nn.MaxPool2d(2, ceil_mode=True)] * (level.kind == POOLED)
        kind = Added if entries == rank and not pool else nn.Sequential
        layers.append(kind(convolution, *pool, nn.BatchNorm2d(rank), nn.ReLU()))
    last = nn.Flatten(), nn.Dropout(dropout), nn.Linear(levels[-1].length, levels[-1].rank)
    return nn.Sequential(*layers, *last).to(memory_format=torch.channels_last)


def _muon_step(weight: Any, momentum: Any, rate: float, decay: float) -> None:
    nesterov = weight.grad.add(momentum.mul_(muon.MOMENTUM).add_(weight.grad), alpha=muon.MOMENTUM)
    X = nesterov.flatten(1)
    X = X.bfloat16() if bfloat16.IS_NATIVE else X
    X = X / (X.norm() + 1e-12)
    a, b, c = muon.COEFFICIENTS
    for _ in range(muon.STEPS):
        A = X @ X.T
        X = X.addmm(A.addmm(A, A, beta=b, alpha=c), X, beta=a)
    length = rate * math.sqrt(max(1, X.shape[0] / X.shape[1]))
    weight.mul_(1 - rate * decay).add_(X.view(weight.shape), alpha=-length)


class TunedCNN:
    """It takes pictures (samples, height, width, channels), and labels from 0."""

    def __init__(
        self,
        ranks: str,
        shift: int = 0,
        flip: bool = False,
        compiles: bool = False,
        **settings: Any,
    ) -> None:
        self.ranks, self.shift, self.flip, self.compiles = ranks, shift, flip, compiles
        self.settings = settings
        self.torch = importlib.import_module("torch")

    def _standardised(self, X: np.ndarray) -> Any:
        return self.torch.tensor(X, dtype=self.torch.float32).sub_(self.mean).div_(self.deviation)

    def _logits(self, module: Any, pictures: Any) -> Any:
        with self.torch.autocast("cpu", enabled=bfloat16.IS_NATIVE):
            return module(pictures.permute(0, 3, 1, 2)).float()

    def fit(self, X: np.ndarray, y: np.ndarray) -> "TunedCNN":
        torch = self.torch
        grid: Any = X.shape[1:]
        settings = conv_recipe.settings(len(X), bool(self.shift)) | self.settings
        torch.manual_seed(settings["random_state"])
        some = torch.tensor(X[:2000], dtype=torch.float32)
        self.mean, self.deviation = some.mean((0, 1, 2)), some.std((0, 1, 2))
        pictures, labels = self._standardised(X), torch.tensor(y)
        levels = plan_levels(grid, self.ranks, int(y.max()) + 1)
        white = conv_recipe.inverse_root(
            windows(pictures[:200].numpy(), pictures.shape[1:], (3, 3))
        )
        self.module = _module(torch, levels, white, settings["dropout"])
        torch.compiler.reset()
        trained = torch.compile(self.module, dynamic=False) if self.compiles else self.module
        batch, epochs = int(settings["batch_size"]), int(settings["epochs"])
        with stopwatch() as times:  # the first pass compiles, or picks its kernels
            self._logits(trained, pictures[torch.arange(batch)]).sum().backward()
        self.compile_seconds = times.seconds
        parameters = list(self.module.parameters())
        matrices = [each for each in parameters[:-2] if each.ndim > 1]
        momenta = [torch.zeros_like(each) for each in matrices]
        rest = [each for each in parameters if all(each is not matrix for matrix in matrices)]
        adamw = torch.optim.AdamW(rest, weight_decay=0, fused=True)
        steps = len(X) // batch
        rates = iter(
            settings["learning_rate"] * triangle(epochs * steps)(np.arange(epochs * steps))
        )
        for _ in range(epochs):
            for rows in torch.randperm(len(X)).split(batch)[:steps]:
                logits = self._logits(trained, moved(torch, pictures, rows, self.shift, self.flip))
                self.module.zero_grad()
                loss = torch.nn.functional.cross_entropy(logits, labels[rows], label_smoothing=0.1)
                loss.backward()
                torch.nn.utils.clip_grad_norm_(parameters, 1.0)
                rate = float(next(rates))
                adamw.param_groups[0]["lr"] = ADAMW_SHARE * rate
                adamw.step()
                with torch.no_grad():
                    for pair in zip(matrices, momenta, strict=True):
                        _muon_step(*pair, rate, settings["weight_decay"])
        return self

    def score(self, X: np.ndarray, y: np.ndarray) -> float:
        self.module.eval()
        found = []
        with self.torch.no_grad():
            for part in self._standardised(X).split(250):
                sides = (part, part.flip(2)) if self.flip else (part,)
                logits = self.torch.stack([self._logits(self.module, side) for side in sides])
                found.append(logits.sum(0).argmax(1))
        return float(np.mean(self.torch.cat(found).numpy() == y))
