"""The fitting loop of every model: start values, search, restarts and status."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.base import ModelError, Outcome, Status, stored
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import HasAliases, Objective
from kalmanac.estimation.checks import check_before_fitting, statuses, warn_of_unused_options
from kalmanac.estimation.exploration import distinct_maxima, explore
from kalmanac.estimation.methods import polished, search, search_sampled
from kalmanac.estimation.pilot import from_pilot
from kalmanac.estimation.restarts import RestartTable, Supervision, require_room_for_restarts, restart
from kalmanac.estimation.searches import Monitor, Searches, Trace, best_searches

_EXPLORING_METHODS = ("auto", "lbfgs", "mcem")  # plain EM and a user's optimiser are asked for by name
_SAME_HEIGHT = 1e-7


@stored("Estimate")
@dataclass(frozen=True)
class Estimate:
    """The result for each data set of an objective."""

    params: np.ndarray  # (n_datasets, p)
    scale: np.ndarray  # (n_datasets, p)
    loglik: np.ndarray  # (n_datasets,); NaN where the fit failed
    iterations: np.ndarray
    status: list[Status]
    trace: Trace  # of the first data set
    restarts: RestartTable  # likewise
    maxima: tuple[float, ...] = ()  # likewise: the log-likelihoods of those that were reached, the highest first

    def continued_by(self, later: "Estimate") -> "Estimate":
        """The result of a search that started where this one ended, with the history of both."""
        done = int(self.iterations[0])
        trace = self.trace + [(done + iteration, stage, loglik) for iteration, stage, loglik in later.trace[1:]]
        return replace(later, iterations=self.iterations + later.iterations, trace=trace, restarts=self.restarts)


def choose_start(objective: Objective, given: Any = None) -> Start:
    """The model's start values, overridden by those that the user gave."""
    model, (candidates, scale) = objective.model, objective.model.start
    if not model.dynamics.follows_every_start and candidates.shape[1] > 1:
        n_datasets, n_candidates, p = candidates.shape
        datasets = np.arange(n_datasets)
        loglik = objective.evaluate(candidates.reshape(-1, p), datasets.repeat(n_candidates), gradient=False).loglik
        likeliest = np.nan_to_num(loglik, nan=-np.inf).reshape(n_datasets, -1).argmax(axis=1)
        candidates = candidates[datasets, likeliest][:, None]
    if given is not None:
        candidates = np.array([[model.space.read(given, defaults[0])] for defaults in candidates])
    return Start(candidates, scale)


def estimate_one(objective: Objective, given: Any, supervision: Supervision) -> Estimate:
    """Fit an objective of one data set from a user's start values. What cannot be fitted is an error."""
    start = choose_start(objective, given)
    if objective.model.options.max_iter != 0:
        check_before_fitting(objective)
    else:
        warn_of_unused_options(objective)
    if given is None and objective.model.options.max_iter != 0:
        start = from_pilot(objective, start, supervision)
    estimate = maximise(objective, start, given is None, supervision)
    if np.isnan(estimate.loglik[0]):
        raise ModelError(f"The fit {estimate.status[0].text}.")
    return estimate


def maximise(objective: Objective, start: Start, explores: bool, supervision: Supervision | None = None) -> Estimate:
    """Fit every data set, together. One that fails gets a status and disturbs no other.

    If it `explores`, the search looks beyond the maximum that `start` leads to.
    """
    model, searched, supervision = objective.model, objective.approximation or objective, supervision or Supervision()
    require_room_for_restarts(model.options.restarts, start)
    n_datasets, n_candidates, p = start.candidates.shape
    datasets, checkpoint = np.arange(n_datasets).repeat(n_candidates), supervision.checkpoint
    params = checkpoint.get_first_rows("ascent", start.candidates.reshape(len(datasets), p))
    save = (lambda now: checkpoint.put("ascent", [now])) if checkpoint.active else None
    monitor = Monitor(supervision.progress, save, supervision.client)
    follows_gradient = model.options.method in _EXPLORING_METHODS
    is_rough = np.full(n_datasets, n_candidates > 1 and follows_gradient and model.options.max_iter is None)
    starts = Searches.at(params, start.scale[datasets], datasets)
    ends = search(searched, starts, monitor, is_rough=is_rough[0])
    best = best_searches(ends)
    trace, winners, restarts = monitor.trace(best[0]), ends.take(best), RestartTable()
    reached = [ends]
    if explores and model.dynamics.follows_every_start and follows_gradient:
        reached.append(explore(searched, winners))
        best = best_searches(reached[-1])
        winners, is_rough = reached[-1].take(best), is_rough | (best >= n_datasets)
        if best[0]:
            trace.append((int(winners.iterations[0]), "another start", float(winners.loglik[0])))
    winners = polished(searched, winners, is_rough, monitor := Monitor(supervision.progress))
    trace += [step for step in monitor.trace(0) if step[0] > trace[-1][0]]
    reached.append(winners)
    if model.options.restarts and p:
        winners, restarts, restart_trace = restart(searched, start, winners, supervision)
        trace = restart_trace or trace
    if searched is not objective:
        winners = search_sampled(objective, winners, monitor := Monitor(supervision.progress))
        trace += [step for step in monitor.trace(0) if not trace or step[0] > trace[-1][0]]
    winners = winners._replace(params=_unaliased(objective, model.dynamics.canonical(winners.params), winners.loglik))
    loglik = np.where(np.isfinite(winners.loglik) & (model.n_obs > 0), winners.loglik, np.nan)
    status = statuses(objective, winners)
    every = Searches.join(reached)
    heights = every.loglik[(every.datasets == 0) & (every.outcome == Outcome.CONVERGED)]
    maxima = distinct_maxima(np.r_[heights, [height for _, _, height, converged in restarts if converged]], p)
    return Estimate(winners.params, start.scale, loglik, winners.iterations, status, trace, restarts, maxima)


@np.errstate(all="ignore")
def _unaliased(objective: Objective, params: np.ndarray, loglik: np.ndarray) -> np.ndarray:
    model = objective.model
    if not model.observed.rows.labels.is_continuous or not isinstance(model.dynamics, HasAliases):
        return params
    others = model.dynamics.unaliased(params, model.observed.rows.window)
    if len(rows := np.flatnonzero((others != params).any(axis=1) & np.isfinite(loglik))):
        found = objective.evaluate(others[rows], rows, gradient=False).loglik
        same = rows[np.abs(found - loglik[rows]) < _SAME_HEIGHT]
        params = params.copy()
        params[same] = others[same]
    return params
