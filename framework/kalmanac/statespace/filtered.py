"""The result of filtering."""

from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.statespace.arrays import full_noise
from kalmanac.statespace.conditioned import Conditioned, StateEstimates
from kalmanac.statespace.moments import Moments
from kalmanac_backends import Request


class Filtered(StateEstimates):
    """The states given the data up to each step, with the one-step predictions and innovations.

    Until the data determine a diffuse state, its mean and the innovations that depend on it are NaN.
    A batch adds a leading axis to every shape, and labelled data give labelled results.
    """

    def __init__(self, source: Conditioned) -> None:
        super().__init__(source, source.run(Request(filtered=True)))
        result = self._pass
        assert result.filtered is not None and result.running_evidence is not None
        self._evidence = result.running_evidence
        self._moments = Moments.of(result.filtered, self._evidence, source.system, result)

    @property
    def predicted_mean(self) -> Any:
        """(T, m) means of the states given the data before each step."""
        return self._by_state(self._predicted.mean)

    @property
    def predicted_cov(self) -> Any:
        """(T, m, m) their covariances."""
        return self._state_matrices(self._predicted.cov)

    @property
    def predictions(self) -> Any:
        """The mean of y given the data before each step, shaped as y."""
        return self._labels.like_y(self._predicted_y.mean)

    @property
    def innovations(self) -> Any:
        """y less its prediction."""
        return self._labels.like_y(self._source.y - self._predicted_y.mean)

    @property
    def innovation_cov(self) -> Any:
        """(T, n, n) covariances of the innovations."""
        return self._labels.matrices(self._predicted_y.cov, self._labels.series, "series")

    @cached_property
    def _predicted(self) -> Moments:
        assert self._pass.predicted is not None
        before = np.concatenate([np.zeros_like(self._evidence[:, :1]), self._evidence[:, :-1]], axis=1)
        return Moments.of(self._pass.predicted, before, self._source.system, self._pass)

    @cached_property
    def _predicted_y(self) -> Moments:
        system = full_noise(self._source.system)
        return self._predicted.mapped(system.design, system.obs_intercept, system.obs_cov)
