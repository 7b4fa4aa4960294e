"""Families for continuous data."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammainc, gammaln, ndtr, stdtr

from kalmanac.families.base import Family, log_rising
from kalmanac_backends import LOG_2PI


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """x plus normal noise, for the ordinary series among others.

    Parameters
    ----------
    variance
        A number, an array shaped as y or, in a fit, the name of a covariate column. A fit estimates it if it is
        left out.
    """

    kind = "gaussian"

    variance: Any = None

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -0.5 * ((y - x) ** 2 / self.variance + (LOG_2PI + np.log(self.variance)))

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (y - x) / self.variance, -np.ones_like(x) / self.variance

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x, self.variance * np.ones_like(x)

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.normal(x, np.sqrt(self.variance))

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return ndtr((y - x) / np.sqrt(self.variance))

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray:
        return 0.3 * step_variance


@dataclass(frozen=True, eq=False)
class Gamma(Family):
    """Positive values with mean exp(x) and variance mean^2 / shape.

    Parameters
    ----------
    shape
        A number, an array shaped as y or, in a fit, the name of a covariate column. A fit estimates it if it is
        left out.
    """

    kind = "gamma"
    support: ClassVar[str] = "a positive number"

    shape: Any = None

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        constant = self.shape * np.log(self.shape * y) - np.log(y) - gammaln(self.shape)
        return constant - self.shape * (x + y * np.exp(-x))

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = self.shape * y * np.exp(-x)
        return scaled - self.shape, -scaled

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(x), np.exp(2 * x) / self.shape

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.gamma(self.shape, np.exp(x) / self.shape)

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return gammainc(self.shape, self.shape * y * np.exp(-x))

    def guess(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def outside(self, y: np.ndarray) -> np.ndarray:
        return y <= 0

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray:
        return 0.5 + 3 / step_variance


@dataclass(frozen=True, eq=False)
class StudentT(Family):
    """x plus `scale` times a t variate: outliers pull the signal less than normal noise would.

    Parameters
    ----------
    df, scale
        A number, an array shaped as y or, in a fit, the name of a covariate column. A fit estimates it if it is
        left out.
    """

    kind = "student_t"

    df: Any = None
    scale: Any = None

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        width = self.df * self.scale**2
        constant = log_rising(self.df / 2, 0.5) - np.log(np.pi * width) / 2
        return -(self.df + 1) / 2 * np.log1p((y - x) ** 2 / width) + constant

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width, square = self.df * self.scale**2, (y - x) ** 2
        weight = (self.df + 1) / (width + square)
        return weight * (y - x), weight * (square - width) / (width + square)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spare = np.where(self.df > 2, self.df - 2, np.nan)
        return x, np.where(self.df > 2, self.scale**2 * self.df / spare, np.inf) * np.ones_like(x)

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return x + self.scale * rng.standard_t(self.df, x.shape)

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stdtr(self.df, (y - x) / self.scale)

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray | float:
        return 6.0 if name == "df" else np.sqrt(0.3 * step_variance)


@dataclass(frozen=True, eq=False)
class StochasticVolatility(Family):
    """Normal values with mean zero and variance exp(x)."""

    kind = "stochastic_volatility"

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -0.5 * (LOG_2PI + x + y * y * np.exp(-x))

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half_square = 0.5 * y * y * np.exp(-x)
        return half_square - 0.5, -half_square

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(x), np.exp(x)

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.normal(0.0, np.exp(x / 2))

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return ndtr(y * np.exp(-x / 2))

    def guess(self, y: np.ndarray) -> np.ndarray:
        typical = np.nansum(y * y, axis=1, keepdims=True) / np.maximum((~np.isnan(y)).sum(axis=1, keepdims=True), 1)
        return np.log((y * y + np.where(typical > 0, typical, 1.0)) / 2)

    def curve(self, x: np.ndarray) -> np.ndarray:
        """What a plot draws over the data.

        Parameters
        ----------
        x : numpy.ndarray
            The signal.

        Returns
        -------
        numpy.ndarray
            The standard deviation of y.
        """
        return np.exp(x / 2)
