"""Families for counts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, betaln, expit, gammaincc, gammaln, logit

from kalmanac.families.base import Family, log_rising

_LINEAR = 600.0  # beyond this, log(1 + c exp(x)) rises as x does


class _Counts(Family):
    support: ClassVar[str] = "a whole number that is not negative"
    discrete: ClassVar[bool] = True


@dataclass(frozen=True, eq=False)
class Poisson(_Counts):
    """Counts with mean exposure * exp(x).

    Parameters
    ----------
    exposure
        A number, an array shaped as y or, in a fit, the name of a covariate column.
    """

    kind = "poisson"

    exposure: Any = 1.0

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        near_y = np.maximum(y, 1)  # measured from this mean, the terms of a large count do not cancel
        excess = x + np.log(self.exposure / near_y)
        return (y * excess - near_y * np.expm1(excess)) + _poisson_log_peak(y)

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.exposure * np.exp(x)
        return y - mean, -mean

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.exposure * np.exp(x)
        return mean, mean

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return _poisson(rng, self.moments(x)[0])

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0.0, gammaincc(y + 1, self.moments(x)[0]))

    def guess(self, y: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / self.exposure)


@dataclass(frozen=True, eq=False)
class Binomial(_Counts):
    """Successes in `trials`, each with probability 1 / (1 + exp(-x)).

    Parameters
    ----------
    trials
        A number, an array shaped as y or, in a fit, the name of a covariate column.
    """

    kind = "binomial"
    support: ClassVar[str] = "a whole number between 0 and a whole number of trials"

    trials: Any = 1.0

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        ways = -np.log1p(self.trials) - betaln(y + 1, self.trials - y + 1)
        rarer, sign = np.minimum(y, self.trials - y), np.where(2 * y > self.trials, -1.0, 1.0)
        share = (rarer + 0.5) / (self.trials + 1)  # measured from this probability, large terms do not cancel
        excess = sign * x - logit(share)
        at_share = np.where(y > self.trials, -np.inf, ways + rarer * logit(share) + self.trials * np.log1p(-share))
        growth = np.log1p(share * np.expm1(np.minimum(excess, _LINEAR))) + np.maximum(excess - _LINEAR, 0)
        return (rarer * excess - self.trials * growth) + at_share

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        success, failure = expit(x), expit(-x)
        return y * failure - (self.trials - y) * success, -self.trials * success * failure

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.trials * expit(x)
        return mean, mean * expit(-x)

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.binomial(np.nan_to_num(self.trials).astype(int), expit(x)).astype(float)

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0.0, np.where(y >= self.trials, 1.0, betainc(self.trials - y, y + 1, expit(-x))))

    def guess(self, y: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / (self.trials - y + 0.5))

    def outside(self, y: np.ndarray) -> np.ndarray:
        return super().outside(y) | (y > self.trials) | ((self.trials % 1 > 0) & ~np.isnan(y))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(_Counts):
    """Counts with mean mu = exposure * exp(x) and variance mu + mu^2 / dispersion.

    Parameters
    ----------
    dispersion
        A number, an array shaped as y or, in a fit, the name of a covariate column. A fit estimates it if it is
        left out.
    exposure
        Given likewise, and never estimated.
    """

    kind = "negative_binomial"

    dispersion: Any = None
    exposure: Any = 1.0

    def log_density(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        size, odds = self.dispersion, self._log_odds(x)
        larger, smaller = np.maximum(size, y + 1), np.minimum(size, y + 1)
        ways = log_rising(larger, smaller - 1) - gammaln(smaller)
        shared = np.log1p(np.exp(-np.abs(odds)))  # of -log(p) and -log(1 - p)
        return ways - y * np.maximum(-odds, 0) - size * np.maximum(odds, 0) - (y + size) * shared

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        success, failure = expit(self._log_odds(x)), expit(-self._log_odds(x))
        return y * failure - self.dispersion * success, -(y + self.dispersion) * success * failure

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.exposure * np.exp(x)
        return mean, mean + mean**2 / self.dispersion

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return _poisson(rng, rng.gamma(self.dispersion, self.moments(x)[0] / self.dispersion))

    def _cdf(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0.0, 1 - betainc(y + 1, self.dispersion, expit(self._log_odds(x))))

    def guess(self, y: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / self.exposure)

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray | float:
        return 5.0 if name == "dispersion" else super().start(name, step_variance)

    def _log_odds(self, x: np.ndarray) -> np.ndarray:
        return x + np.log(self.exposure / self.dispersion)


def _poisson_log_peak(y: np.ndarray) -> np.ndarray:
    """The log-probability of y when the mean is max(y, 1); by Stirling's series where its terms would cancel."""
    mean = np.maximum(y, 1)
    stirling = -0.5 * np.log(2 * np.pi * mean) - 1 / (12 * mean) + mean**-3.0 / 360
    return np.where(y > 300, stirling, y * np.log(mean) - mean - gammaln(y + 1))


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """NumPy refuses a mean near 2^63, where a count equals its mean to every digit that matters."""
    ordinary = mean < 1e18
    return np.where(ordinary, rng.poisson(np.where(ordinary, mean, 0.0)), mean)
