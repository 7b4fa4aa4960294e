"""Posterior and predictive distributions from weighted draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from kalmanac.base.checks import check_count, normal_quantile
from kalmanac.base.errors import DataError, ModelError
from kalmanac.data.labels import Labels
from kalmanac.engines.laplace.importance import Sample
from kalmanac.engines.laplace.mode import FAILURES, Laplace
from kalmanac.families.custom import Custom
from kalmanac.families.density import Density
from kalmanac.statespace.conditioned import Conditioned, StateEstimates
from kalmanac.statespace.forecast import Forecast
from kalmanac.statespace.moments import Moments, blank, open_at_end
from kalmanac_backends.linalg import diagonal, symmetric

_NODES = 40


class MonteCarlo(float):
    """A number with its Monte Carlo error `se` and effective sample size `ess` (0 and NaN without draws)."""

    se: float
    ess: float

    def __new__(cls, value: float, se: float = 0.0, ess: float = np.nan) -> "MonteCarlo":
        number = super().__new__(cls, value)
        number.se, number.ess = float(se), float(ess)
        return number


def require_mode(laplace: Laplace, labels: Labels) -> Laplace:
    """Raise if the only series has no mode; in a batch it just gets NaN."""
    if labels.keys is None and laplace.status[0]:
        cause = FAILURES[laplace.status[0]]
        raise DataError(f"{cause[0].upper()}{cause[1:]}.")
    return laplace


class Weighted(StateEstimates):
    """The posterior of states and signal under non-Gaussian data. Without draws it is the Laplace approximation."""

    def __init__(self, source: Conditioned, laplace: Laplace, sample: Sample | None) -> None:
        super().__init__(source, laplace.result)
        self._laplace, self._sample, result = laplace, sample, laplace.result
        assert result.mean is not None and result.cov is not None
        mean, cov = result.mean, result.cov
        if sample is not None:
            errors = sample.errors
            mean, cov = mean + sample.shift(errors), symmetric(cov + sample.cov_change())
            if (poor := (diagonal(cov) < 0).any(axis=-1)).any():  # the control variate overshot: do without it
                cov[poor] += (errors @ errors.mT / sample.pairs - result.cov)[poor]
        open_states = open_at_end(source.system, result, source.y.shape[1])
        self._moments = Moments(mean, cov, open_states).failing(laplace.status != 0)

    @property
    def loglik(self) -> Any:
        """The log-likelihood; for one series a float that also has `se` and `ess`."""
        values = (self._sample or self._laplace).loglik
        return self._labels.each(values) if self._labels.keys else MonteCarlo(values[0], self.loglik_se, self.ess)

    @property
    def loglik_se(self) -> Any:
        """Its Monte Carlo error."""
        return self._labels.each(self._sample.loglik_se if self._sample else 0 * self._laplace.loglik)

    @property
    def ess(self) -> Any:
        """The effective sample size."""
        return self._labels.each(self._sample.ess if self._sample else np.nan * self._laplace.loglik)

    @property
    def signal_mode(self) -> Any:
        """The signal at the joint posterior mode, shaped as y."""
        return self._labels.like_y(np.where(np.isnan(self._signal[0]), np.nan, self._laplace.mode))

    @property
    def signal_mean_se(self) -> Any:
        """The Monte Carlo error of `signal_mean`."""
        return self._labels.like_y(self._drawn.shift_se(self._source.system.design @ self._drawn.errors))

    @property
    def mean_se(self) -> Any:
        """(T, m) the Monte Carlo error of `mean`."""
        return self._by_state(self._drawn.shift_se(self._drawn.errors))

    @property
    def draws(self) -> np.ndarray:
        """(draws, T, m) paths of the states from the importance density; they count by `weights`."""
        paths = np.moveaxis(self._drawn.states() + 0 * self._moments.mean[..., None], -1, 1)
        return paths if self._labels.keys else paths[0]

    @property
    def weights(self) -> np.ndarray:
        """(draws,) weights that sum to one."""
        return self._drawn.weights if self._labels.keys else self._drawn.weights[0]

    def probabilities(self, most: int = 10) -> pd.DataFrame:
        """For counts: the chance of 0 to `most` at each step, for a value like the observed ones or in a gap."""
        sample = self._drawn
        return probability_table(self._laplace.density, sample.signals(), sample.weights, most, self._labels, 0)

    @property
    def _drawn(self) -> Sample:
        if self._sample is None:
            raise ModelError("This needs importance draws, and there are none: use draws=1000, say.")
        return self._sample

    def _failures(self) -> dict[int, str]:
        return {row: FAILURES[code] for row, code in enumerate(self._laplace.status) if code}


class Predictive(Forecast):
    """A forecast of non-Gaussian data. Its intervals are quantiles, and counts have `probabilities`."""

    def __init__(
        self,
        smoothed: Weighted,
        density: Density,
        labels: Labels,
        history: tuple[np.ndarray, Labels],
        rng: np.random.Generator,
    ) -> None:
        """`smoothed` covers the data and the empty steps after them, and `density` those steps alone."""
        ahead = slice(-density.y.shape[1], None)
        signal = (smoothed._signal[0][:, ahead], smoothed._signal[1][:, ahead])
        self._density, self._weights = density, smoothed._drawn.weights
        self._signals = np.nan_to_num(smoothed._drawn.signals(ahead))
        mean, var = self._moments(smoothed._drawn, ahead)
        mean = mean + 0 * signal[0]
        super().__init__(mean, np.where(np.isinf(signal[1]), np.inf, var), signal, labels, history)
        self._values = density.each(lambda family, _, x: family.sample(rng, x), self._signals)

    def probabilities(self, most: int = 10) -> pd.DataFrame:
        """For counts: the chance of each value from 0 to `most`, and of more, by time and series."""
        first = self._history[0].shape[1]
        return probability_table(self._density, self._signals, self._weights, most, self._labels, first)

    def _moments(self, sample: Sample, ahead: slice) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y. Only the last state is drawn; the noise after it is integrated by
        quadrature, since far ahead a few draws would otherwise dominate."""
        centres, spread = self._signals, np.zeros(1)
        if not any(isinstance(family, Custom) for family, _ in self._density.groups):  # which may couple the series
            centres, spread = sample.given_state_before(ahead)
        nodes, shares = hermegauss(_NODES if spread.any() else 1)
        weights, centre = self._weights[:, None, None] / shares.sum(), self._density.moments(centres[..., :1])[0]
        first = second = np.zeros(1)
        for node, share in zip(nodes, shares, strict=True):
            means, variances = self._density.moments(centres + node * spread)
            first = first + share * (weights * (means - centre)).sum(axis=-1)
            second = second + share * (weights * (variances + (means - centre) ** 2)).sum(axis=-1)
        return centre[..., 0] + first, second - first**2

    def _bounds(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        normal_quantile(level)
        weights = np.broadcast_to(np.nan_to_num(self._weights, nan=1.0)[:, None, None], self._values.shape)
        ends = np.quantile(self._values, [0.5 - level / 2, 0.5 + level / 2], -1, method="inverted_cdf", weights=weights)
        return ends[0] + 0 * self._mean, ends[1] + 0 * self._mean

    def _log_density(self, y: np.ndarray) -> np.ndarray:
        cells = replace(self._density, y=y).cells(self._signals)
        return np.asarray(logsumexp(cells, axis=-1, b=self._weights[:, None, None]))


def probability_table(
    density: Density, signals: np.ndarray, weights: np.ndarray, most: int, labels: Labels, first: int
) -> pd.DataFrame:
    """Average each count's probability over the draws. Series that are not counts have no rows."""
    counts = [i for family, columns in density.groups if family.discrete for i in range(columns.start, columns.stop)]
    if not counts:
        raise ModelError("Only counts have a table of probabilities; see `interval` for other families.")
    columns: dict[Any, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for value in range(check_count("most", most, 0) + 1):
            cells = replace(density, y=np.full(signals.shape[:3], float(value))).cells(signals)[:, :, counts]
            columns[value] = blank((np.exp(cells) * weights[:, None, None]).sum(axis=-1), np.isnan(weights[:, 0]))
    columns["more"] = np.maximum(1 - sum(columns.values()), 0.0)
    table = labels.tidy(columns, [labels.series[i] for i in counts], "series", first)
    return table.set_index(list(table.columns[: -len(columns)]))
