"""A system together with its data: what filtered and smoothed results have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base.errors import DataError
from kalmanac.base.limits import require_memory
from kalmanac.data.labels import Labels, as_dataset
from kalmanac.statespace.likelihood import FAILURES
from kalmanac.statespace.moments import Moments
from kalmanac_backends import Backend, Failure, Pass, Request, System


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Everything that a pass needs, and the labels of its results."""

    system: System
    y: np.ndarray  # (N or 1, T, n)
    backend: Backend
    labels: Labels
    states: tuple[str, ...]

    def run(self, request: Request, system: System | None = None) -> Pass:
        """A pass. One series that fails raises; in a batch it only gets its status."""
        batch, (_, steps, n), m = max(self.system.batch, len(self.y)), self.y.shape, len(self.states)
        stacks = request.cov + request.lag_cov + 4 * request.filtered + len(request.per_step)
        require_memory(
            8.0 * steps * (m * batch * (stacks * m + 1) + request.backward * (m + n) * (m + 8)),
            f"Smoothing or filtering {batch:,} series of {steps:,} steps with {m:,} states",
            "Split the batch or the series.",
        )
        result = self.backend.run(system or self.system, self.y, request)
        self.check(result)
        return result

    def check(self, result: Pass, allow: Failure = Failure.NONE) -> None:
        """Raise if the only series failed."""
        if self.labels.keys is None and result.failure[0] not in (Failure.NONE, allow):
            cause = FAILURES[Failure(result.failure[0])]
            raise DataError(f"{cause[0].upper()}{cause[1:]}.")


class StateEstimates:
    """Moments of the states. A state that the data leave open has mean NaN and infinite variance."""

    _moments: Moments

    def __init__(self, source: Conditioned, result: Pass) -> None:
        self._source, self._pass, self._labels = source, result, source.labels

    @property
    def mean(self) -> Any:
        """(T, m) means."""
        return self._by_state(self._moments.mean)

    @property
    def var(self) -> Any:
        """(T, m) variances."""
        return self._by_state(self._moments.var)

    @property
    def cov(self) -> Any:
        """(T, m, m) covariances."""
        return self._state_matrices(self._moments.cov)

    @property
    def signal_mean(self) -> Any:
        """The mean of obs_intercept + design @ state, shaped as y."""
        return self._labels.like_y(self._signal[0])

    @property
    def signal_var(self) -> Any:
        """The variance of that signal, without observation noise."""
        return self._labels.like_y(self._signal[1])

    @property
    def loglik(self) -> Any:
        """The diffuse log-likelihood."""
        return self._labels.each(self._pass.loglik)

    @cached_property
    def status(self) -> Any:
        """Either "ok", or which states the data leave undetermined, or why the series failed."""
        statuses = np.full(len(self._pass.failure), "ok", dtype=object)
        lacking = self._pass.rank < self._source.system.diffuse.shape[2]
        for row in np.flatnonzero(lacking).tolist():
            if names := self._undetermined_names(row):
                statuses[row] = f"the data do not determine the states {', '.join(names)}"
        for row, cause in self._failures().items():
            statuses[row] = cause
        return statuses[0] if self._labels.keys is None else self._labels.each(statuses)

    def to_frame(self) -> pd.DataFrame:
        """The means and variances as a tidy table, a row per time and state."""
        return self._labels.tidy({"mean": self._moments.mean, "var": self._moments.var}, self._source.states, "state")

    def to_xarray(self) -> Any:
        """The same as an `xarray.Dataset`."""
        return as_dataset(self.to_frame())

    @cached_property
    def _signal(self) -> tuple[np.ndarray, np.ndarray]:
        return self._moments.marginals(self._source.system.design, self._source.system.obs_intercept)

    @cached_property
    def _undetermined(self) -> np.ndarray:
        """(N, m) the states that are left open."""
        return self._moments.undetermined[:, -1]

    def _failures(self) -> dict[int, str]:
        return {int(row): FAILURES[Failure(self._pass.failure[row])] for row in np.flatnonzero(self._pass.failure)}

    def _undetermined_names(self, row: int) -> list[str]:
        return [name for name, lacking in zip(self._source.states, self._undetermined[row], strict=True) if lacking]

    def _by_state(self, values: np.ndarray) -> Any:
        return self._labels.table(values, self._source.states, "state")

    def _state_matrices(self, values: np.ndarray) -> Any:
        return self._labels.matrices(values, self._source.states, "state")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._source.y.shape[1]} steps of {len(self._source.states)} states>"
