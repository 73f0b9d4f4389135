"""Local feature maps."""

from ttlearn.basis.base import Basis, Kernel
from ttlearn.basis.centred import Centred
from ttlearn.basis.distance import GaussianKernel, LaplaceKernel
from ttlearn.basis.functions import (
    BSpline,
    Categorical,
    Constant,
    Cosine,
    Gaussian,
    Identity,
    Indicator,
    Legendre,
    Monomial,
    PeriodicGaussian,
    Saturation,
    Sign,
    SignedSquare,
    Sine,
    UserFunction,
)
from ttlearn.basis.layouts import CoordinateMajor, FunctionMajor, Mode, Polynomial, Product
from ttlearn.basis.standardised import Standardised
from ttlearn.basis.trigonometric import Trigonometric
from ttlearn.runtime.array_api import like, namespace

__all__ = [
    "BSpline",
    "Basis",
    "Categorical",
    "Centred",
    "Constant",
    "CoordinateMajor",
    "Cosine",
    "FunctionMajor",
    "Gaussian",
    "GaussianKernel",
    "Identity",
    "Indicator",
    "Kernel",
    "LaplaceKernel",
    "Legendre",
    "Mode",
    "Monomial",
    "PeriodicGaussian",
    "Polynomial",
    "Product",
    "Saturation",
    "Sign",
    "SignedSquare",
    "Sine",
    "Standardised",
    "Trigonometric",
    "UserFunction",
    "like",
    "namespace",
]
