"""The likelihood of an ARIMA model from its differenced data, which needs none of the states of the differencing.

It equals the diffuse likelihood of the whole system. The first values map to the diffuse states with a determinant of
one, and a missing value is integrated out under a flat prior.
"""

from functools import cached_property
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from kalmanac.engines.bound import BoundModel
from kalmanac.engines.kalman.objective import KalmanObjective
from kalmanac.engines.protocols import Evaluation, Objective
from kalmanac_backends import Arma, Backend, Differenced, arma_pass

_MORE_GAPS_THAN_STATES = 4  # each gap costs a column; with more, the filter over all the states is quicker


class ArmaForm(Protocol):
    """The map from parameters to the polynomials of an ARIMA process, and its adjoint."""

    differences: np.ndarray
    """The polynomial that makes the series stationary."""

    ar_lags: np.ndarray
    """The lags that the autoregression has."""

    def regressors(self, covariates: np.ndarray) -> np.ndarray:
        """(N or 1, T or 1, k): what the effects multiply."""

    def at(self, params: np.ndarray) -> Arma:
        """The processes at (B, p) parameters."""

    def adjoint(self, params: np.ndarray, score: Arma) -> np.ndarray:
        """A gradient for the processes as one for the parameters."""


@runtime_checkable
class HasArmaForm(Protocol):
    """Dynamics whose data may be an ARIMA process and nothing more."""

    arma_form: ArmaForm | None


def can_be_differenced(model: BoundModel) -> bool:
    """Whether the model is such a process, and the options leave the way to its likelihood open."""
    is_arima = isinstance(model.dynamics, HasArmaForm) and model.dynamics.arma_form is not None
    return is_arima and model.options.backend == Backend() and model.options.likelihood == "diffuse"


class DifferencedObjective(KalmanObjective):
    """What this form cannot serve exactly is left to the filter, as are the states and the E-step."""

    def __init__(self, model: BoundModel) -> None:
        super().__init__(model)
        self._form = cast(ArmaForm, cast(HasArmaForm, model.dynamics).arma_form)

    def with_data(self, data: Any, **changes: Any) -> Objective:
        return DifferencedObjective(self.model.with_data(data, **changes))

    def evaluate(self, params: np.ndarray, datasets: np.ndarray, gradient: bool = True) -> Evaluation:
        model, form = self.model, self._form
        rows = params.repeat(model.replicates, axis=0)
        with np.errstate(all="ignore"):
            result, by_process = arma_pass(self._data, model.series_of(datasets), form.at(rows), form.ar_lags, gradient)
            score = form.adjoint(rows, by_process) if gradient else np.zeros_like(rows)
        found = self._finished(result, score, params, datasets)
        if np.count_nonzero(result.failure):
            left = model.sum_replicates(result.failure).nonzero()[0]
            for whole, part in zip(found, super().evaluate(params[left], datasets[left], gradient), strict=True):
                whole[left] = part
        return found

    @cached_property
    def _data(self) -> Differenced:
        data, differences = self.model.observed.rows, self._form.differences
        is_seen, order, steps = ~np.isnan(data.y[..., 0]), len(differences) - 1, np.arange(data.steps)
        first, stop = is_seen.argmax(axis=1), data.steps - is_seen[:, ::-1].argmax(axis=1)
        is_gap = ~is_seen & (steps > first[:, None]) & (steps < stop[:, None])
        is_served = is_seen.any(axis=1) & (
            is_gap.sum(axis=1) <= len(self.model.dynamics.states) + _MORE_GAPS_THAN_STATES
        )
        is_gap &= is_served[:, None]
        gaps = np.sort(np.where(is_gap, steps - first[:, None], data.steps), axis=1)[:, : is_gap.sum(axis=1).max()]

        # Each series moves to the front, and a gap repeats the step before it.
        latest = np.maximum.accumulate(np.where(is_seen, steps, 0), axis=1)
        sources = np.take_along_axis(latest, np.minimum(first[:, None] + steps, data.steps - 1), axis=1)
        regressors = self._form.regressors(data.window.covariates) + np.zeros_like(data.y)
        table = np.take_along_axis(np.concatenate([data.y, regressors], axis=2), sources[..., None], axis=1)
        length = max(data.steps - order, 0)
        values = sum(differences[lag] * table[:, order - lag :][:, :length] for lag in np.flatnonzero(differences))
        lengths = np.maximum(stop - first - order, 0) * is_served
        return Differenced(np.ascontiguousarray(values), lengths, np.where(gaps < data.steps, gaps, -1), differences)
