"""The result of filtering."""

from functools import cached_property

import numpy as np

from kalmanac.data import Labelled
from kalmanac.statespace.arrays import full_noise, generalised_inverse
from kalmanac.statespace.estimates import StateEstimates
from kalmanac.statespace.marginals import Marginals, SystemAndData
from kalmanac.statespace.moments import MeanVar, Moments
from kalmanac_backends import Request


class Filter:
    """One pass of the filter, as plain arrays."""

    def __init__(self, source: SystemAndData) -> None:
        self._source, self._result = source, source.run(Request(filtered=True))

    @cached_property
    def marginals(self) -> Marginals:
        """The states given the data up to each step."""
        result = self._result
        assert result.filtered is not None and result.running_evidence is not None
        moments = Moments.of(result.filtered, result.running_evidence, self._source.system, result)
        return Marginals(self._source, result, moments)

    @cached_property
    def predicted(self) -> Moments:
        """The states given the data before each step."""
        result, evidence = self._result, self._result.running_evidence
        assert result.predicted is not None and evidence is not None
        before = np.concatenate([np.zeros_like(evidence[:, :1]), evidence[:, :-1]], axis=1)
        return Moments.of(result.predicted, before, self._source.system, result)

    @cached_property
    def predicted_signal(self) -> MeanVar:
        """y, less its noise, given the data before each step."""
        return self.predicted.project(self._source.system.design, self._source.system.obs_intercept)

    @cached_property
    def predicted_y(self) -> Moments:
        """y given the data before each step, with its covariances."""
        system = full_noise(self._source.system)
        return self.predicted.mapped(system.design, system.obs_intercept, system.obs_cov)


class Filtered(StateEstimates):
    """The states given the data up to each step, with the one-step predictions and innovations.

    Until the data determine a diffuse state, its mean and the innovations that depend on it are NaN.
    A batch adds a leading axis to every shape, and labelled data give labelled results.
    """

    _status_steps = slice(-1, None)

    def __init__(self, source: SystemAndData) -> None:
        self._filter = Filter(source)
        super().__init__(self._filter.marginals)

    @property
    def predicted_mean(self) -> Labelled:
        """(T, m) means of the states given the data before each step."""
        return self._by_state(self._filter.predicted.mean)

    @property
    def predicted_cov(self) -> Labelled:
        """(T, m, m) their covariances."""
        return self._state_matrices(self._filter.predicted.cov)

    @property
    def predictions(self) -> Labelled:
        """The mean of y given the data before each step, shaped as y."""
        return self._labels.like_y(self._filter.predicted_signal.mean)

    @property
    def innovations(self) -> Labelled:
        """y less its prediction."""
        return self._labels.like_y(self._source.y - self._filter.predicted_signal.mean)

    @property
    def innovation_cov(self) -> Labelled:
        """(T, n, n) covariances of the innovations."""
        return self._labels.matrices(self._filter.predicted_y.cov, self._labels.series, "series")

    @property
    def gain(self) -> Labelled:
        """(T, m, n) K in mean = predicted_mean + K @ innovations: zero for a gap, and NaN where a term is undefined."""
        predicted, of_y, seen = self._filter.predicted, self._filter.predicted_y, ~np.isnan(self._source.y)
        inverse = generalised_inverse(np.nan_to_num(of_y.spread) * seen[..., None] * seen[..., None, :])[0]
        gain = predicted.cov_with(self._source.system.design) @ inverse
        is_undefined = predicted.undetermined | (of_y.undetermined & seen).any(axis=-1, keepdims=True)
        return self._labels.by_state_and_series(np.where(is_undefined[..., None], np.nan, gain), self._source.states)
