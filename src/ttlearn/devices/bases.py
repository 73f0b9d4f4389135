"""The built-in bases as modules, from samples to one tensor (size, samples) for each mode."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ttlearn import basis as bases
from ttlearn.basis.centred import DECAY
from ttlearn.basis.functions import Function


class Constants(nn.Module):
    """A module with named arrays that move with it and are not trained."""

    def __init__(self, **arrays: Any) -> None:
        super().__init__()
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(np.array(array)))


def refusal(part: object, remedy: str) -> ValueError:
    return ValueError(f"to_torch cannot convert {part}. {remedy}")


def _chebyshev(x: Tensor, degree: int) -> list[Tensor]:
    """Return the Chebyshev polynomials T_2(x) to T_degree(x)."""
    polynomials = [torch.ones_like(x), x]
    for _ in range(degree - 1):
        polynomials.append(2 * x * polynomials[-1] - polynomials[-2])
    return polynomials[2:]


def _modes(entries: Sequence[Tensor]) -> list[Tensor]:
    """Return a mode for each feature, given each entry as a tensor (samples, features)."""
    return list(torch.stack(list(entries)).permute(2, 0, 1).unbind())


class TrigonometricModes(Constants):
    def __init__(self, basis: bases.Trigonometric, features: int) -> None:
        super().__init__(alphas=np.full(features, basis.alphas, float))
        self.terms = basis.terms()

    def forward(self, X: Tensor) -> list[Tensor]:
        cos = torch.cos(self.alphas * X)
        sin = torch.sin(self.alphas * X)
        return _modes([factor * cos**c * sin**s for factor, c, s in self.terms])


class CentredModes(Constants):
    def __init__(self, basis: bases.Centred, features: int) -> None:
        deviations = getattr(basis, "deviations_", np.ones(features))
        alphas = np.full(features, basis.alphas, float)
        super().__init__(
            alphas=alphas,
            mean=basis.mean_,
            widths=np.where(deviations > 0, 2 * deviations, 1.0),
            sizes=alphas * deviations,
        )
        self.degree = basis.degree or 1
        self.radius = basis.radius

    def forward(self, X: Tensor) -> list[Tensor]:
        offsets = X - self.mean
        if self.radius is not None:
            lengths = torch.linalg.vector_norm(self.alphas * offsets, dim=1, keepdim=True)
            offsets = offsets * (self.radius / lengths.clamp(min=self.radius))
        entries = [torch.ones_like(X), self.alphas * offsets]
        polynomials = _chebyshev(torch.tanh(offsets / self.widths), self.degree)
        entries += [self.sizes * DECAY**k * each for k, each in enumerate(polynomials, 1)]
        return _modes(entries)


class StandardisedModes(Constants):
    def __init__(self, basis: bases.Standardised, features: int) -> None:
        order = np.arange(len(basis.mean_)) if basis.order_ is None else basis.order_
        super().__init__(
            order=order,
            mean=basis.mean_,
            deviations=basis.deviations_,
            low=basis.low_,
            high=basis.high_,
        )
        self.inner = None if basis.basis is None else basis_module(basis.basis, features)
        self.first_entry = basis.first_entry_
        self.degree = basis.entries_each
        self.sizes = (basis.sizes_ * basis.entries_each).tolist()

    def forward(self, X: Tensor) -> list[Tensor]:
        if self.inner is not None:
            X = torch.cat([mode[self.first_entry :] for mode in self.inner(X)]).T
        z = (X.index_select(1, self.order) - self.mean) / self.deviations
        z = z.clamp(self.low, self.high)
        entries = torch.stack([z, *_chebyshev(torch.tanh(z / 2), self.degree)], dim=2).flatten(1)
        ones = torch.ones_like(z.T[:1])
        return [torch.cat([ones, mode]) for mode in entries.T.split(self.sizes)]


def _legendre(function: bases.Legendre, x: Tensor) -> Tensor:
    x = x / function.radius
    previous = torch.zeros_like(x)
    current = torch.ones_like(x)
    for n in range(function.degree):
        following = ((2 * n + 1) * x * current - n * previous) / (n + 1)
        previous = current
        current = following
    return current


def _b_spline(function: bases.BSpline, x: Tensor) -> Tensor:
    """Evaluate it by the recursion of Cox and de Boor."""

    def spline(knots: Sequence[float]) -> Tensor:
        if len(knots) == 2:
            is_closed = knots[1] == function.knots[-1] > function.knots[-2]  # as in SciPy
            below = x <= knots[1] if is_closed else x < knots[1]
            return ((knots[0] <= x) & below).to(x.dtype)
        total = torch.zeros_like(x)
        if knots[-2] > knots[0]:
            total = total + (x - knots[0]) / (knots[-2] - knots[0]) * spline(knots[:-1])
        if knots[-1] > knots[1]:
            total = total + (knots[-1] - x) / (knots[-1] - knots[1]) * spline(knots[1:])
        return total

    return spline(function.knots)


def _categorical(function: bases.Categorical, x: Tensor) -> Tensor:
    levels = torch.arange(function.levels, device=x.device)[:, None]
    matches = (x == levels).to(x.dtype) * (1 - function.similarity) ** 0.5
    shared = torch.full_like(x, function.similarity**0.5)
    return torch.cat([shared, matches]) if function.similarity else matches


# Each maps the function and a tensor (coordinates, samples) to one of (entries, samples).
FUNCTIONS: dict[type, Callable[[Any, Tensor], Tensor]] = {
    bases.Constant: lambda f, x: torch.ones_like(x[:1]),
    bases.Identity: lambda f, x: x,
    bases.Monomial: lambda f, x: x**f.degree,
    bases.Legendre: _legendre,
    bases.Sine: lambda f, x: torch.sin(f.alpha * x),
    bases.Cosine: lambda f, x: torch.cos(f.alpha * x),
    bases.Sign: lambda f, x: torch.sign(x),
    bases.SignedSquare: lambda f, x: x * x.abs(),
    bases.Saturation: lambda f, x: x**f.power / (f.constant**f.power + x**f.power),
    bases.Indicator: lambda f, x: ((f.low <= x) & (x < f.high)).to(x.dtype),
    bases.Gaussian: lambda f, x: torch.exp(-((x - f.mean) ** 2) / (2 * f.variance)),
    bases.PeriodicGaussian: lambda f, x: torch.exp(
        -(torch.sin((x - f.mean) / 2) ** 2) / (2 * f.variance)
    ),
    bases.BSpline: _b_spline,
    bases.Categorical: _categorical,
}


class LayoutModes(nn.Module):
    def __init__(self, basis: Any, features: int) -> None:
        super().__init__()
        self.modes = list(basis.lay_out(features))
        for mode in self.modes:
            for function in mode.functions:
                self._check(function)

    @staticmethod
    def _check(function: Function | Callable) -> None:
        if type(function) not in FUNCTIONS:
            raise refusal(f"the function {function!r}", "Use those of ttlearn.basis.")

    def forward(self, X: Tensor) -> list[Tensor]:
        columns = X.unbind(1)
        vectors = []
        for mode in self.modes:
            group = torch.stack([columns[k] for k in mode.coordinates])
            vectors.append(torch.cat([FUNCTIONS[type(f)](f, group) for f in mode.functions]))
        return vectors


LAYOUTS = bases.Product, bases.CoordinateMajor, bases.FunctionMajor, bases.Polynomial
MODULES: dict[type, Callable[[Any, int], nn.Module]] = {
    bases.Trigonometric: TrigonometricModes,
    bases.Centred: CentredModes,
    bases.Standardised: StandardisedModes,
    **dict.fromkeys(LAYOUTS, LayoutModes),
}


def basis_module(basis: bases.Kernel, features: int) -> nn.Module:
    """Return the module of a resolved basis, for samples with so many features."""
    if type(basis) not in MODULES:
        raise refusal(f"the basis {basis!r}", "Its code is NumPy's. Use one of ttlearn.basis.")
    return MODULES[type(basis)](basis, features)
