"""Distributions of y given its signal."""

from kalmanac.families.base import Custom, Family
from kalmanac.families.continuous import Gamma, Gaussian, StochasticVolatility, StudentT
from kalmanac.families.counts import Binomial, NegativeBinomial, Poisson

__all__ = [
    "Binomial",
    "Custom",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "StochasticVolatility",
    "StudentT",
]
