"""Refuse beforehand what cannot be fitted, and say afterwards how each search ended."""

from typing import Protocol, runtime_checkable

import numpy as np

from kalmanac.base import DataError, ModelError, Outcome, Status, is_outside, sentence
from kalmanac.engines.bound import BoundModel
from kalmanac.engines.kalman.objective import KalmanObjective
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.searches import Searches
from kalmanac.statespace import with_unit_noise
from kalmanac_backends import Request


@runtime_checkable
class HasCheck(Protocol):
    """Dynamics that know ways in which they can be impossible to estimate."""

    def check(self, objective: Objective) -> None:
        """Raise or warn. The objective is Gaussian: under a family, a stand-in."""


def check_before_fitting(objective: Objective) -> None:
    """Raise if the data cannot tell the parameters."""
    model = objective.model
    model.observed.check()
    if model.n_datasets == 1 and (cause := _diffuse_states_take_all(model, model.start.candidates[0, 0], 0)):
        raise DataError(sentence(cause))
    if is_outside(type(model.dynamics)):
        _check_adjoint(_gaussian(objective))
    if isinstance(model.dynamics, HasCheck):
        model.dynamics.check(_gaussian(objective))


def statuses(objective: Objective, ends: Searches) -> list[Status]:
    """How the search for each data set ended."""
    model, space, saturating = objective.model, objective.model.space, objective.model.space.saturating
    at_limit = space.on_boundary(ends.params) | (ends.drifting & saturating)
    escaping = ends.drifting & ~saturating

    def status(row: int, params: np.ndarray, outcome: int) -> Status:
        if not model.n_obs[row]:
            return Status.of(Outcome.BAD_DATA, "there is no observed value")
        if outcome == Outcome.BAD_START:
            return Status.of(outcome, objective.explain_failure(params, row))
        if outcome == Outcome.UNBOUNDED:
            vanishing = space.variances & (params / ends.scale[row] < 1e-3)
            how = f"(through {space.listed(vanishing)})" if vanishing.any() else "given the series before it"
            return Status.of(outcome, model.observed.rows.labels.series[ends.collapsed[row]], how)
        if cause := _diffuse_states_take_all(model, params, row):
            return Status.of(Outcome.NOT_CONVERGED, cause)
        _, window, y = model.batch(params[None], np.array([row]))
        if objection := model.dynamics.objection(params, y, window):
            return objection
        if outcome == Outcome.STALLED and model.options.method == "em" and at_limit[row].any():
            return Status.of(Outcome.EM_STUCK, space.listed(at_limit[row]))
        if outcome != Outcome.CONVERGED:
            return Status.of(outcome, ends.iterations[row])
        if (escaping[row] & ~at_limit[row]).any():
            return Status.of(Outcome.NO_FINITE_MAXIMUM, space.listed(escaping[row]))
        if at_limit[row].any():
            return Status.of(Outcome.ON_BOUNDARY, space.listed_boundary(at_limit[row]))
        return Status.of(Outcome.CONVERGED)

    return [status(row, ends.params[row], outcome) for row, outcome in enumerate(ends.outcome.tolist())]


def _gaussian(objective: Objective) -> Objective:
    return objective if objective.exact else KalmanObjective(objective.model.as_gaussian())


def _check_adjoint(objective: Objective) -> None:
    """Compare the gradient with central differences. A wrong one could pass any point off as a maximum."""
    model, space, step = objective.model, objective.model.space, objective.relative_error ** (1 / 3)
    p, scale = len(space), model.start.scale[:1]
    x = space.release(model.generic_params(), scale) + step * np.vstack([np.zeros(p), np.eye(p), -np.eye(p)])
    loglik, score, _ = objective.evaluate(space.constrain(x, scale), np.zeros(len(x), int))
    claimed, found = space.pull_back(x[:1], scale, score[:1])[0], (loglik[1 : p + 1] - loglik[p + 1 :]) / (2 * step)
    if (wrong := np.abs(claimed - found) > 0.01 * np.abs(found) + 1e4 * step**2 * (1 + abs(loglik[0]))).any():
        raise ModelError(
            f"The gradient for {space.listed(wrong)} disagrees with differences of the likelihood: check the `adjoint` "
            f"of {type(model.dynamics).__name__}, and that `differentiates` names every array that has a parameter."
        )


def _diffuse_states_take_all(model: BoundModel, params: np.ndarray, dataset: int) -> str | None:
    """Say so if determining the diffuse states takes every value."""
    count = model.n_obs[dataset]
    if count > len(model.dynamics.states) * model.replicates or not len(model.space):
        return None
    batch = model.batch(params[None], np.array([dataset]))
    result = model.options.backend.run(with_unit_noise(model.system(batch.params, batch.window)), batch.y, Request())
    if (result.count > result.rank).any():
        return None
    return f"the diffuse states use up all {count} observed values, so none is left to estimate from"
