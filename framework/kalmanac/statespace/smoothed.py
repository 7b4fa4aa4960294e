"""The result of smoothing."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base.arrays import in_units
from kalmanac.base.errors import KalmanacWarning
from kalmanac.statespace.arrays import nearest_covariance
from kalmanac.statespace.conditioned import Conditioned, StateEstimates
from kalmanac.statespace.moments import Moments, blank, exact_product, open_at_end
from kalmanac_backends import Request, System, linalg
from kalmanac_backends.devices import HOST
from kalmanac_backends.linalg import diagonal


class Disturbances(NamedTuple):
    """Moments of one equation's noise given y, each (N, T, k)."""

    mean: np.ndarray
    var: np.ndarray
    explained: np.ndarray  # the variance of `mean` over data sets: the prior variance less `var`


class Smoothed(StateEstimates):
    """The states given all of the data. Everything beyond `mean` and `cov` is computed when first read.

    A batch adds a leading axis to every shape, and labelled data give labelled results.

    Attributes
    ----------
    repairs : int
        How many covariances rounding had made indefinite. Each was replaced by the nearest valid one.
    """

    def __init__(self, source: Conditioned) -> None:
        super().__init__(source, source.run(Request(mean=True, cov=True)))
        result = self._pass
        assert result.mean is not None and result.cov is not None and result.cancellation is not None
        self._failed = result.failure != 0
        self.repairs = _repair(result.cov, result.cancellation & ~self._failed, source.system)
        if self.repairs:
            message = f"Rounding left {self.repairs} smoothed covariances indefinite; the nearest valid ones are used."
            warnings.warn(f"{message} method='sqrt' avoids this.", KalmanacWarning, 3)
        open_states = open_at_end(source.system, result, source.y.shape[1])
        self._moments = Moments(result.mean, result.cov, open_states).failing(self._failed)
        if self._labels.keys is None and open_states is not None and self.status != "ok":
            warnings.warn(f"T{self.status[1:]}: their variance is infinite.", KalmanacWarning, 3)

    @cached_property
    def lag_cov(self) -> Any:
        """(T - 1, m, m): entry [t, i, j] is Cov(a_{t+1, i}, a_{t, j} | y)."""
        return self._state_matrices(self._lag_cov)

    @property
    def imputed_mean(self) -> Any:
        """y with each gap filled by its mean, which uses the correlation of the noise too."""
        return self._labels.like_y(self._imputed[0])

    @property
    def imputed_var(self) -> Any:
        """The variance of each gap, noise included; 0 where y was observed."""
        return self._labels.like_y(self._imputed[1])

    @property
    def obs_disturbance_mean(self) -> Any:
        """The mean of the observation noise e_t, shaped as y."""
        return self._labels.like_y(self._disturbances[0].mean)

    @property
    def obs_disturbance_var(self) -> Any:
        """Its variance."""
        return self._labels.like_y(self._disturbances[0].var)

    @property
    def state_disturbance_mean(self) -> Any:
        """(T, m) means of the state noise n_t, which leads from step t to t + 1."""
        return self._by_state(self._disturbances[1].mean)

    @property
    def state_disturbance_var(self) -> Any:
        """(T, m) its variances."""
        return self._by_state(self._disturbances[1].var)

    @cached_property
    def _undetermined(self) -> np.ndarray:
        return np.asarray(self._moments.undetermined.any(axis=1))

    @cached_property
    def _lag_cov(self) -> np.ndarray:
        lag_cov, flags = self._source.run(Request(lag_cov=True)).lag_cov, self._moments.undetermined
        assert lag_cov is not None
        if flags.any():
            lag_cov = np.where(flags[:, 1:, :, None] | flags[:, :-1, None, :], np.nan, lag_cov)
        return blank(lag_cov, self._failed)

    @cached_property
    def _imputed(self) -> tuple[np.ndarray, np.ndarray]:
        system, y = self._source.system, self._source.y
        seen = ~np.isnan(y)
        if system.diagonal_noise:
            mean, var = self._signal[0], self._signal[1] + system.obs_cov
        else:  # regress the noise of the gaps on that of the observed values
            lower, pivots = linalg.ldl(HOST, system.obs_cov * seen[..., None] * seen[..., None, :])
            inverse = linalg.invert_lower(HOST, lower)
            slope = system.obs_cov @ inverse.mT @ (inverse * linalg.reciprocal(HOST, pivots)[..., None])
            shift = (slope @ np.where(seen, y - system.obs_intercept, 0.0)[..., None])[..., 0]
            design = exact_product(np.eye(y.shape[2]) - slope, system.design)
            mean, var = self._moments.marginals(design, system.obs_intercept + shift)
            var = var + np.maximum(diagonal(system.obs_cov - slope @ system.obs_cov), 0.0)
        return np.where(seen, y, mean), np.where(seen, 0.0, var)

    @cached_property
    def _disturbances(self) -> tuple[Disturbances, Disturbances]:
        """From the scores of each step: E(noise) = cov @ intercept score, and likewise for its square."""
        names = ("obs_cov", "obs_intercept", "state_cov", "state_intercept")
        score = self._source.run(Request(score=names, per_step=names)).score

        def moments(equation: str) -> Disturbances:
            cov = getattr(self._source.system, f"{equation}_cov")
            by_cov, by_mean = (blank(score[f"{equation}_{part}"], self._failed) for part in ("cov", "intercept"))
            if cov.ndim == 3:
                mean, prior, explained = cov * by_mean, cov, cov**2 * (by_mean**2 - 2 * by_cov)
            else:
                mean, prior = (cov @ by_mean[..., None])[..., 0], diagonal(cov)
                explained = mean**2 - 2 * diagonal(cov @ by_cov @ cov)
            explained = np.clip(explained, 0.0, prior)
            return Disturbances(mean, prior - explained, explained)

        return moments("obs"), moments("state")


def _repair(cov: np.ndarray, doubtful: np.ndarray, system: System) -> int:
    """Replace, in place, the indefinite covariances of the doubtful series. Count those beyond rounding.

    Each state is measured by the size of its predictions, since that is what rounding errors scale with.
    """
    repairs = 0
    for row in np.flatnonzero(doubtful):
        own, largest = system.take(slice(row, row + 1)), np.abs(diagonal(cov[row])).max(axis=0)
        units = np.sqrt(largest + (own.transition[0] ** 2 @ largest + diagonal(own.state_cov[0])).max(axis=0))
        least = np.linalg.eigvalsh(in_units(cov[row], units))[:, 0]
        broken = (least < -linalg.rounding(cov.dtype)) | (diagonal(cov[row]) < 0).any(axis=-1)
        cov[row, broken] = nearest_covariance(cov[row, broken], units)
        repairs += int((least < -(np.finfo(cov.dtype).eps ** 0.5)).sum())
    return repairs
