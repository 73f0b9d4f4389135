"""Local feature maps."""

from ttlearn.basis.base import Basis, Kernel
from ttlearn.basis.functions import (
    BSpline,
    Constant,
    Cosine,
    Gaussian,
    Identity,
    Indicator,
    Legendre,
    Monomial,
    PeriodicGaussian,
    Sine,
    UserFunction,
)
from ttlearn.basis.layouts import CoordinateMajor, FunctionMajor, Mode, Polynomial, Product
from ttlearn.basis.trigonometric import GaussianKernel, Trigonometric

__all__ = [
    "BSpline",
    "Basis",
    "Constant",
    "CoordinateMajor",
    "Cosine",
    "FunctionMajor",
    "Gaussian",
    "GaussianKernel",
    "Identity",
    "Indicator",
    "Kernel",
    "Legendre",
    "Mode",
    "Monomial",
    "PeriodicGaussian",
    "Polynomial",
    "Product",
    "Sine",
    "Trigonometric",
    "UserFunction",
]
