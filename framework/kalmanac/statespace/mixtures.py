"""Distributions that are averaged over draws of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr

from kalmanac.base import tail_shares
from kalmanac.statespace.moments import MeanVar
from kalmanac.statespace.prediction import NormalPrediction

_HALVINGS, _REACH = 45, 10.0


class Mixture:
    """An even mixture of normal distributions, which lie along the first axis. It stands in for a `MeanVar`.

    With variances of zero it is a sample.
    """

    def __init__(self, parts: MeanVar) -> None:
        self._parts, self.mean = parts, parts.mean.mean(axis=0)
        self.var = parts.var.mean(axis=0) + parts.mean.var(axis=0)

    def with_sample(self, sample: np.ndarray) -> "Mixture":
        """The same moments, with the quantiles of some draws, for parts that are not normal."""
        drawn = Mixture(MeanVar(sample, np.zeros_like(sample[:1])))
        drawn.mean, drawn.var = self.mean, self.var
        return drawn

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, and the quantiles at the ends of a central interval."""
        lower, upper = map(self.quantile, tail_shares(level))
        return self.mean, lower, upper

    @np.errstate(all="ignore")
    def quantile(self, share: float) -> np.ndarray:
        """The value below which this share of the mixture lies."""
        means, sds = self._parts.mean, np.sqrt(self._parts.var)
        if not sds.any():
            return np.asarray(np.quantile(means, share, axis=0, method="inverted_cdf"))
        lower, upper = (means - _REACH * sds).min(axis=0), (means + _REACH * sds).max(axis=0)
        for _ in range(_HALVINGS):
            middle = (lower + upper) / 2
            is_below = ndtr((middle - means) / sds).mean(axis=0) < share
            lower, upper = np.where(is_below, middle, lower), np.where(is_below, upper, middle)
        return np.asarray((lower + upper) / 2)


@dataclass
class MixedPrediction:
    """As much of a `Prediction` as a `Forecast` shows."""

    y: Any
    signal: Any
    has_family: bool = False
    effective: np.ndarray | float = np.inf
    why_absurd: ClassVar[str] = NormalPrediction.why_absurd

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        """(shares, N, steps, n) quantiles of y."""
        return np.array([self.y.quantile(share) for share in shares])

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a central interval for y."""
        return self.y.band(level)[1:]
