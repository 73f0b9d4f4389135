"""Functions of one coordinate, from which bases are put together."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttlearn.runtime.array_api import Array, cos, like, namespace
from ttlearn.runtime.checks import check_count, check_number, real_array


def _times(factor: float, variable: str) -> str:
    return variable if factor == 1 else f"{factor:g} {variable}"


def _marks(holds: Array, x: Array) -> Array:
    """Return 1 where a condition on x holds, and else 0."""
    return holds.astype(float) if isinstance(x, np.ndarray) else namespace(x).astype(holds, x.dtype)


@dataclass(frozen=True)
class Function:
    """A function that adds one entry to a local vector for each coordinate that it is given."""

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def formula(self, variable: str) -> str:
        raise NotImplementedError

    def entries(self, group: Array) -> Array:
        """Map an array of shape (coordinates, samples) to one of shape (entries, samples)."""
        return self(group)

    def formulas(self, variables: Sequence[str]) -> list[str]:
        return [self.formula(variable) for variable in variables]


@dataclass(frozen=True)
class Constant(Function):
    """The constant 1. It is a single entry, however many coordinates the mode has."""

    def entries(self, group: Array) -> Array:
        return namespace(group).ones_like(group[:1, :])

    def formulas(self, variables: Sequence[str]) -> list[str]:
        return ["1"]


@dataclass(frozen=True)
class Identity(Function):
    """The coordinate x itself."""

    def __call__(self, x: Array) -> Array:
        return x

    def formula(self, variable: str) -> str:
        return variable


@dataclass(frozen=True)
class Monomial(Function):
    """The power x^degree."""

    degree: int

    def __post_init__(self) -> None:
        check_count("degree", self.degree, least=0)

    def __call__(self, x: Array) -> Array:
        return x**self.degree

    def formula(self, variable: str) -> str:
        return {0: "1", 1: variable}.get(self.degree, f"{variable}^{self.degree}")


@dataclass(frozen=True)
class Legendre(Function):
    """The Legendre polynomial P_degree(x / radius), orthogonal on [-radius, radius]."""

    degree: int
    radius: float = 1.0

    def __post_init__(self) -> None:
        check_count("degree", self.degree, least=0)
        check_number("radius", self.radius, zero=False)

    def __call__(self, x: Array) -> Array:
        previous, current = 0.0, namespace(x).ones_like(x)
        for n in range(self.degree):
            following = ((2 * n + 1) * (x / self.radius) * current - n * previous) / (n + 1)
            previous, current = current, following
        return current

    def formula(self, variable: str) -> str:
        return f"P{self.degree}({_times(1 / self.radius, variable)})" if self.degree else "1"


@dataclass(frozen=True)
class Sine(Function):
    """The function sin(alpha x)."""

    alpha: float = 1.0

    def __call__(self, x: Array) -> Array:
        return namespace(x).sin(self.alpha * x)

    def formula(self, variable: str) -> str:
        return f"sin({_times(self.alpha, variable)})"


@dataclass(frozen=True)
class Cosine(Function):
    """The function cos(alpha x)."""

    alpha: float = 1.0

    def __call__(self, x: Array) -> Array:
        return cos(self.alpha * x)

    def formula(self, variable: str) -> str:
        return f"cos({_times(self.alpha, variable)})"


@dataclass(frozen=True)
class Sign(Function):
    """The sign of x, as in dry friction."""

    def __call__(self, x: Array) -> Array:
        return namespace(x).sign(x)

    def formula(self, variable: str) -> str:
        return f"sign({variable})"


@dataclass(frozen=True)
class SignedSquare(Function):
    """The function ``x |x|``, as in the drag of a fluid."""

    def __call__(self, x: Array) -> Array:
        return x * namespace(x).abs(x)

    def formula(self, variable: str) -> str:
        return f"{variable} |{variable}|"


@dataclass(frozen=True)
class Saturation(Function):
    """The function x^power / (constant^power + x^power), which is one half at x = constant."""

    constant: float = 1.0
    power: int = 1

    def __post_init__(self) -> None:
        check_number("constant", self.constant, zero=False)
        check_count("power", self.power)

    def __call__(self, x: Array) -> Array:
        return x**self.power / (self.constant**self.power + x**self.power)

    def formula(self, variable: str) -> str:
        power = Monomial(self.power).formula(variable)
        return f"({power} / ({self.constant**self.power:.4g} + {power}))"


@dataclass(frozen=True)
class Indicator(Function):
    """The function that is 1 where low <= x < high, and 0 elsewhere."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"Indicator needs low < high; got {self.low} and {self.high}.")

    def __call__(self, x: Array) -> Array:
        return _marks((self.low <= x) & (x < self.high), x)

    def formula(self, variable: str) -> str:
        return f"[{self.low:g} <= {variable} < {self.high:g}]"


@dataclass(frozen=True)
class Gaussian(Function):
    """The bump exp(-(x - mean)^2 / (2 variance))."""

    mean: float = 0.0
    variance: float = 1.0

    def __post_init__(self) -> None:
        check_number("variance", self.variance, zero=False)

    def __call__(self, x: Array) -> Array:
        return namespace(x).exp(-((x - self.mean) ** 2) / (2 * self.variance))

    def formula(self, variable: str) -> str:
        return f"{type(self).__name__}({variable}; {self.mean:g}, {self.variance:g})"


@dataclass(frozen=True)
class PeriodicGaussian(Gaussian):
    """The bump exp(-sin((x - mean) / 2)^2 / (2 variance)), which suits angles."""

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.exp(-(xp.sin((x - self.mean) / 2) ** 2) / (2 * self.variance))


@dataclass(frozen=True)
class BSpline(Function):
    """The B-spline on ``knots``, of degree len(knots) - 2, and zero outside them."""

    knots: Sequence[float]

    def __post_init__(self) -> None:
        knots = tuple(map(float, self.knots))
        if len(knots) < 2 or list(knots) != sorted(knots) or knots[0] == knots[-1]:
            raise ValueError(f"BSpline needs two or more rising knots; got {self.knots}.")
        object.__setattr__(self, "knots", knots)

    def __call__(self, x: Array) -> Array:
        """Evaluate it by the recursion of Cox and de Boor."""
        x = np.asarray(x) if namespace(x) is np else x

        @functools.cache
        def spline(knots: Sequence[float]) -> Array:
            if len(knots) == 2:
                is_closed = knots[1] == self.knots[-1] > self.knots[-2]  # as in SciPy
                return _marks((knots[0] <= x) & (x <= knots[1] if is_closed else x < knots[1]), x)
            total = namespace(x).zeros_like(x)
            if knots[-2] > knots[0]:
                total = total + (x - knots[0]) / (knots[-2] - knots[0]) * spline(knots[:-1])
            if knots[-1] > knots[1]:
                total = total + (knots[-1] - x) / (knots[-1] - knots[1]) * spline(knots[1:])
            return total

        return spline(self.knots)

    def formula(self, variable: str) -> str:
        return f"B({variable}; {', '.join(f'{knot:g}' for knot in self.knots)})"


@dataclass(frozen=True)
class Categorical(Function):
    """An embedding of the codes 0 to levels - 1.

    Equal codes have the inner product 1, and different ones ``similarity``. A code outside that
    range has the same similarity to every level.
    """

    levels: int
    similarity: float = 0.0

    def __post_init__(self) -> None:
        check_count("levels", self.levels)
        check_number("similarity", self.similarity, below=1)

    def entries(self, group: Array) -> Array:
        xp = namespace(group)
        if group.shape[0] != 1 or (xp is np and (group % 1).any()):
            raise ValueError("Categorical takes one coordinate, of whole-number codes from 0.")
        matches = _marks(group == like(np.arange(self.levels)[:, None], group), group)
        indicators = matches * math.sqrt(1 - self.similarity)
        shared = xp.ones_like(group) * math.sqrt(self.similarity)
        return xp.concat([shared, indicators]) if self.similarity else indicators

    def formulas(self, variables: Sequence[str]) -> list[str]:
        factor = np.sqrt(1 - self.similarity)
        indicators = [_times(factor, f"[{variables[0]} = {level}]") for level in range(self.levels)]
        return [f"{np.sqrt(self.similarity):g}", *indicators] if self.similarity else indicators


@dataclass(frozen=True)
class UserFunction(Function):
    """Your own function: one entry, called with one array for each of the mode's coordinates.

    A bare callable in a list of functions is wrapped in this. A lambda cannot be saved.
    """

    function: Callable[..., np.ndarray]
    name: str | None = None

    def entries(self, group: Array) -> Array:
        if (xp := namespace(group)) is not np:
            values = self.function(*(group[k, :] for k in range(group.shape[0])))
            return xp.zeros_like(group[:1, :]) + values
        values = real_array(self.function(*group), f"The values of {self._label()}")
        if values.shape not in ((), group.shape[1:]):
            raise ValueError(
                f"The basis function {self._label()} must return one number per sample, shape "
                f"{group.shape[1:]}; got {values.shape}. List one function for each entry."
            )
        return np.broadcast_to(values, (1, group.shape[1]))

    def formulas(self, variables: Sequence[str]) -> list[str]:
        return [f"{self._label()}({', '.join(variables)})"]

    def _label(self) -> str:
        return self.name or getattr(self.function, "__name__", "f").strip("<>")
