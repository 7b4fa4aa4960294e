"""Families for counts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, expit, gammaln, xlogy

from kalmanac.families.base import Family, log_rising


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
        return y * x - self.exposure * np.exp(x) + (xlogy(y, self.exposure) - gammaln(y + 1))

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.exposure * np.exp(x)
        return y - mean, -mean

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.exposure * np.exp(x)
        return mean, mean

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return _poisson(rng, self.moments(x)[0])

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
        return y * x - self.trials * np.logaddexp(0, x) + np.where(y > self.trials, -np.inf, ways)

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        success, failure = expit(x), expit(-x)
        return y * failure - (self.trials - y) * success, -self.trials * success * failure

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.trials * expit(x)
        return mean, mean * expit(-x)

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.binomial(np.nan_to_num(self.trials).astype(int), expit(x)).astype(float)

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
        return y * odds - (y + size) * np.logaddexp(0, odds) + (log_rising(size, y) - gammaln(y + 1))

    def derivatives(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        success, failure = expit(self._log_odds(x)), expit(-self._log_odds(x))
        return y * failure - self.dispersion * success, -(y + self.dispersion) * success * failure

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.exposure * np.exp(x)
        return mean, mean + mean**2 / self.dispersion

    def sample(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return _poisson(rng, rng.gamma(self.dispersion, self.moments(x)[0] / self.dispersion))

    def guess(self, y: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / self.exposure)

    def start(self, name: str, step_variance: np.ndarray) -> np.ndarray | float:
        return 5.0 if name == "dispersion" else super().start(name, step_variance)

    def _log_odds(self, x: np.ndarray) -> np.ndarray:
        return x + np.log(self.exposure / self.dispersion)


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """NumPy refuses a mean near 2^63, where a count equals its mean to every digit that matters."""
    ordinary = mean < 1e18
    return np.where(ordinary, rng.poisson(np.where(ordinary, mean, 0.0)), mean)
