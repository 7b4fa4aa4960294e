"""The result of smoothing."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import check_count, generator, in_units, sentence, warn
from kalmanac.data import Labelled
from kalmanac.statespace import random
from kalmanac.statespace.arrays import noise_given_seen
from kalmanac.statespace.checks import nearest_covariance
from kalmanac.statespace.estimates import StateEstimates
from kalmanac.statespace.marginals import Marginals, SystemAndData
from kalmanac.statespace.moments import Moments, Vague, blank, exact_product, open_at_end
from kalmanac_backends import HOST, Request, System, diagonal, diffuse, linalg, spread_start, zeros_with_gaps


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

    def __init__(self, marginals: Marginals) -> None:
        super().__init__(marginals)
        self.repairs = marginals.repairs

    @cached_property
    def lag_cov(self) -> Labelled:
        """(T - 1, m, m): entry [t, i, j] is Cov(a_{t+1, i}, a_{t, j} | y)."""
        result, undetermined = self._source.run(Request(lag_cov=True)), self._moments.undetermined
        assert result.lag_cov is not None
        result.lag_cov[undetermined[:, 1:, :, None] | undetermined[:, :-1, None, :]] = np.nan
        return self._state_matrices(blank(result.lag_cov, result.failure != 0))

    @property
    def imputed_mean(self) -> Labelled:
        """y with each gap filled by its mean, which uses the correlation of the noise too."""
        return self._labels.like_y(self._imputed[0])

    @property
    def imputed_var(self) -> Labelled:
        """The variance of each gap, noise included; 0 where y was observed."""
        return self._labels.like_y(self._imputed[1])

    @property
    def imputed_cov(self) -> Labelled:
        """(T, n, n) the covariances between the gaps of each step; 0 where y was observed."""
        seen = ~np.isnan(self._source.y)
        cov = self._moments.mapped(*self._given_states).cov
        return self._series_matrices(np.where(seen[..., None] | seen[..., None, :], 0.0, cov))

    def cov_between(self, first: Any, second: Any) -> Labelled:
        """The covariance of the states at one time with those at another, given all the data.

        Parameters
        ----------
        first, second
            Times of a labelled y, or else positions from 0.

        Returns
        -------
        array or table
            (m, m): entry [i, j] is Cov(a_{first, i}, a_{second, j} | y).
        """
        one, other = (self._labels.step_of(time, self._source.y.shape[1]) for time in (first, second))
        cov, undetermined = self._moments.spread[:, min(one, other)], self._moments.undetermined
        for step in range(min(one, other), max(one, other)):
            cov = self._slopes[:, step] @ cov
        is_unknown = undetermined[:, one, :, None] | undetermined[:, other, None, :]
        cov = np.where(is_unknown, np.nan, cov if one > other else cov.mT)
        if self._labels.keys is not None:
            return cov
        return cov[0] if self._labels.index is None else pd.DataFrame(cov[0], self._states, self._states)

    def sample(self, draws: int = 100, seed: int = 0, of: str = "states") -> np.ndarray:
        """Draw whole paths given y. Those of one seed belong together, whatever they are `of`.

        Parameters
        ----------
        draws, seed : int
            How many paths, and the source of their randomness.
        of : {"states", "signal", "obs_disturbances", "state_disturbances"}

        Returns
        -------
        numpy.ndarray
            (draws, T, m) or (draws, T, n), after an axis for any batch.
        """
        paths = random.sample(self._marginals, check_count("draws", draws), generator(seed), of)
        return self._labels.unbatched(paths)

    @property
    def obs_disturbance_mean(self) -> Labelled:
        """The mean of the observation noise e_t, shaped as y."""
        return self._labels.like_y(self._disturbances["obs"].mean)

    @property
    def obs_disturbance_var(self) -> Labelled:
        """Its variance."""
        return self._labels.like_y(self._disturbances["obs"].var)

    @property
    def state_disturbance_mean(self) -> Labelled:
        """(T, m) means of the state noise n_t, which leads from step t to t + 1."""
        return self._by_state(self._disturbances["state"].mean)

    @property
    def state_disturbance_var(self) -> Labelled:
        """(T, m) its variances."""
        return self._by_state(self._disturbances["state"].var)

    @cached_property
    def _imputed(self) -> tuple[np.ndarray, np.ndarray]:
        system, y = self._source.system, self._source.y
        seen = ~np.isnan(y)
        if system.diagonal_noise:
            mean, var = self._marginals.signal.mean, self._marginals.signal.var + system.obs_cov
        else:
            design, intercept, left = self._given_states
            mean, var = self._moments.project(design, intercept)
            var = var + np.maximum(diagonal(left), 0.0)
        return np.where(seen, y, self._source.where_known(mean)), np.where(seen, 0.0, self._source.where_known(var))

    @property
    def _given_states(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The design, intercept and noise covariance of the gaps, given the states and the observed values."""
        system, y = self._source.system, self._source.y
        slope, left = noise_given_seen(system, ~np.isnan(y))
        shift = (slope @ np.nan_to_num(y - system.obs_intercept)[..., None])[..., 0]
        return exact_product(np.eye(y.shape[2]) - slope, system.design), system.obs_intercept + shift, left

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(N, T, m, m): given y, the regression of the next state on each one."""
        chain = self._source.backend.posterior_chain(self._source.system, self._source.y)
        return np.asarray(chain.device.get(chain.slope))

    @cached_property
    def _disturbances(self) -> dict[str, Disturbances]:
        return disturbances(self._source)


def smooth(source: SystemAndData) -> Marginals:
    """The states given all of the data."""
    result = source.run(Request(mean=True, cov=True))
    assert result.mean is not None and result.cov is not None and result.cancellation is not None
    failed, effects = result.failure != 0, diffuse.posterior(HOST, result.evidence)
    is_vague, vague = diffuse.is_vague(effects) & ~failed, None
    if is_vague.any():
        vague = _in_parts(source, effects, is_vague, result.cov)
        result.cov = vague.cov
    if repairs := _repair(result.cov, result.cancellation & ~failed & ~is_vague, source.system):
        message = f"Rounding left {repairs} smoothed covariances indefinite; the nearest valid ones are used."
        warn(f"{message} method='sqrt' avoids this.")
    undetermined = open_at_end(source.system, result, source.y.shape[1])
    moments = Moments(result.mean, result.cov, undetermined, vague)
    marginals = Marginals(source, result, moments.failing(failed), repairs)
    if source.labels.keys is None and undetermined is not None and (status := marginals.statuses()[0]) != "ok":
        warn(sentence(f"{status}: their variance is infinite"))
    return marginals


def _in_parts(source: SystemAndData, effects: np.ndarray, is_vague: np.ndarray, cov: np.ndarray) -> Vague:
    """Smooth once with the effects known, and then follow each of their errors through data of zeros."""
    start = spread_start(source.system.map(np.ascontiguousarray))[0]
    known = start._replace(diffuse=start.diffuse[..., :0])
    rest: Any = replace(source, system=known).run(Request(mean=True, cov=True)).cov
    centred = known._replace(obs_intercept=0 * known.obs_intercept, state_intercept=0 * known.state_intercept)
    zeros, apart = zeros_with_gaps(source.y), is_vague[:, None, None, None]
    errors: list[Any] = [
        source.backend.run(centred._replace(initial_mean=error), zeros, Request(mean=True)).mean
        for error in np.moveaxis(start.diffuse @ np.nan_to_num(effects[:, 1:, 1:]), -1, 0)
    ]
    return Vague(np.where(apart, rest, cov), np.where(apart, np.stack(errors, axis=-1), 0.0))


def disturbances(source: SystemAndData) -> dict[str, Disturbances]:
    """The "obs" and "state" noise, from each step's scores: E(noise) = cov @ intercept score, and so on."""
    names = ("obs_cov", "obs_intercept", "state_cov", "state_intercept")
    result, found = source.run(Request(score=names, per_step=names)), {}
    for equation in ("obs", "state"):
        cov = getattr(source.system, f"{equation}_cov")
        by_cov = blank(result.score[f"{equation}_cov"], result.failure != 0)
        by_mean = blank(result.score[f"{equation}_intercept"], result.failure != 0)
        if cov.ndim == 3:
            mean, prior, explained = cov * by_mean, cov, cov**2 * (by_mean**2 - 2 * by_cov)
        else:
            mean, prior = (cov @ by_mean[..., None])[..., 0], diagonal(cov)
            explained = mean**2 - 2 * diagonal(cov @ by_cov @ cov)
        explained = np.clip(explained, 0.0, prior)
        found[equation] = Disturbances(mean, prior - explained, explained)
    return found


def _repair(cov: np.ndarray, suspect: np.ndarray, system: System) -> int:
    """Replace, in place, the indefinite covariances of the suspect series. Count those beyond rounding.

    Each state is measured by the size of its predictions, since that is what rounding errors scale with.
    """
    repairs = 0
    for row in np.flatnonzero(suspect):
        own, largest = system.take(slice(row, row + 1)), np.abs(diagonal(cov[row])).max(axis=0)
        units = np.sqrt(largest + (own.transition[0] ** 2 @ largest + diagonal(own.state_cov[0])).max(axis=0))
        smallest = np.linalg.eigvalsh(in_units(cov[row], units))[:, 0]
        broken = (smallest < -linalg.rounding(cov.dtype)) | (diagonal(cov[row]) < 0).any(axis=-1)
        cov[row, broken] = nearest_covariance(cov[row, broken], units)
        repairs += int((smallest < -(np.finfo(cov.dtype).eps ** 0.5)).sum())
    return repairs
