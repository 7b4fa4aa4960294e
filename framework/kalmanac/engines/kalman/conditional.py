"""A linear Gaussian model at fixed parameters, with its data."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from kalmanac.base import generator, nan_like
from kalmanac.data import Frontier, Observations, joined, scales
from kalmanac.engines.protocols import Conditional, Objective, on_other_data, system_after
from kalmanac.statespace import (
    Filter,
    Forecast,
    LastState,
    Marginals,
    Moments,
    Prediction,
    Smoothed,
    StateEstimates,
    SystemAndData,
    smooth,
)
from kalmanac.statespace.filtered import Filtered
from kalmanac.statespace.random import continue_paths, sample


class KalmanConditional:
    """`update` filters on from the last state. The data are joined only when something needs all of them."""

    forecast_type = Forecast

    def __init__(self, objective: Objective, params: np.ndarray, loglik: float) -> None:
        self.params, self.loglik, self.dynamics = params, loglik, objective.model.dynamics
        self.n_obs = int(objective.model.n_obs.sum())
        self._before_updates = objective
        self._updates: tuple[Any, Observations] | None = None  # a linked list: (earlier updates, the newest)

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the joined data, since pickle and deepcopy would recurse once for each link of the list."""
        joined_objective = self.objective
        return vars(self) | {"_before_updates": joined_objective, "_updates": None}

    @cached_property
    def objective(self) -> Objective:
        first, parts, link = self._before_updates, [], self._updates
        while link is not None:
            link, part = link
            parts.append(part)
        return first.with_data(joined([first.model.observed.rows, *parts[::-1]])) if parts else first

    @cached_property
    def frontier(self) -> Frontier:
        return Frontier.of(self.objective.model.observed.rows)

    @cached_property
    def source(self) -> SystemAndData:
        return self.objective.model.at(self.params)

    @cached_property
    def gaussian_form(self) -> SystemAndData:
        return self.source

    @cached_property
    def marginals(self) -> Marginals:
        return smooth(self.source)

    def states(self) -> StateEstimates:
        return Smoothed(self.marginals)

    def filtered(self) -> list[Moments]:
        moments = Filter(self.source).marginals.moments
        return [moments.during(slice(t, t + 1)) for t in range(self.source.y.shape[1])]

    def filtered_states(self) -> StateEstimates:
        return Filtered(self.source)

    def last(self) -> Moments:
        last = self._last_state
        return Moments(last.mean[:, None], last.cov[:, None], last.open[:, None], last.vague)

    def sample(self, draws: int, seed: int) -> np.ndarray:
        return sample(self.marginals, draws, generator(seed))

    def fitted(self, level: float) -> np.ndarray:
        return np.stack(self.marginals.signal.band(level))

    def predict(self, future: Observations) -> Prediction:
        ahead = self._after_the_data(future)
        nothing_observed = np.full((*future.y.shape[:2], ahead.system.design.shape[2]), np.nan)
        return self._last_state.predict(replace(ahead, y=nothing_observed))

    def paths(self, future: Observations, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        ahead, last = self._after_the_data(future), self._last_state
        signals, y = continue_paths(ahead.backend, ahead.system, last.draw(rng, draws), future.steps, rng)
        known = self.predict(future).y.mean[:, None] if last.open.size or ahead.unknown is not None else np.zeros(1)
        signals = nan_like(known, signals)
        return signals, signals, nan_like(known, y)

    def update(self, later: Observations) -> Conditional:
        # The marginal likelihood is no sum over the steps, and a filter cannot start from a covariance in parts.
        if self._before_updates.model.options.likelihood == "marginal" or self._last_state.vague:
            return on_other_data(self, joined([self.objective.model.observed.rows, later]))
        last_state, result = LastState.of(self._last_state.continued(self._after_the_data(later)))
        longer = KalmanConditional(self._before_updates, self.params, self.loglik + float(result.loglik.sum()))
        longer.n_obs, longer.frontier = self.n_obs + int(scales.count(later.y).sum()), self.frontier.after(later)
        longer._last_state, longer._updates = last_state, (self._updates, later)
        return longer

    def facts(self) -> dict[str, str]:
        return {}

    @cached_property
    def _last_state(self) -> LastState:
        return LastState.of(self.source)[0]

    def _after_the_data(self, later: Observations) -> SystemAndData:
        """`later`, with the dynamics' system from the last step seen onwards."""
        system, model = system_after(self, later), self._before_updates.model
        backend, states = model.backend_beside_search, self.dynamics.states
        return SystemAndData(system, later.y, backend, later.labels, states, model.unlearned)
