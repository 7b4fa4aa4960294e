"""Distributions of y given its signal."""

from kalmanac.families.base import Family
from kalmanac.families.continuous import Gamma, Gaussian, StochasticVolatility, StudentT
from kalmanac.families.counts import Binomial, NegativeBinomial, Poisson
from kalmanac.families.custom import Custom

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
