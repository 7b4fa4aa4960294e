"""A Gaussian model at fixed parameters, with its data. Other kinds of model override parts of this."""

import inspect
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base.arrays import digest
from kalmanac.base.checks import normal_quantile
from kalmanac.base.errors import ModelError
from kalmanac.data.frontier import Frontier, joined
from kalmanac.data.observations import Observations, Window
from kalmanac.inference import information, residuals
from kalmanac.statespace import random
from kalmanac.statespace.conditioned import Conditioned
from kalmanac.statespace.forecast import Forecast, Tail, during
from kalmanac.statespace.likelihood import KINDS, evaluate
from kalmanac.statespace.moments import exact_product
from kalmanac.statespace.random import Simulation
from kalmanac.statespace.smoothed import Smoothed
from kalmanac.statespace.system import StateSpace
from kalmanac_backends import Request, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kalmanac.estimation.problem import Problem


class Posterior:
    """What a `Fit` asks about the states, the residuals and the future."""

    def __init__(self, problem: "Problem", params: np.ndarray, loglik: float) -> None:
        self._base, self.params, self.loglik = problem, params, loglik
        self._appended: tuple[Any, Observations] | None = None  # a linked list, newest first

    @cached_property
    def problem(self) -> "Problem":
        """The problem with everything that has been appended."""
        parts, link = [], self._appended
        while link is not None:
            link, part = link
            parts.append(part)
        return self._base.with_data(joined([self._base.data, *parts[::-1]])) if parts else self._base

    @cached_property
    def n_obs(self) -> int:
        """How many values were observed."""
        return int(self.problem.n_obs[0])

    @cached_property
    def source(self) -> Conditioned:
        """The system and the data, both from the first step of the data on."""
        return self.conditioned(self.params[None])

    def conditioned(self, params: np.ndarray) -> Conditioned:
        """`source` at other parameters (B, p): a row for each of them and each replicate."""
        problem = self.problem
        rows, window, y = problem.rows(params, np.zeros(len(params), int))
        system = problem.mapping.system(params if len(params) == len(window.covariates) == 1 else rows, window)
        for _ in range(problem.mapping.lead):
            system = _one_step_on(system)
        labels = problem.data.labels
        if len(params) > 1:
            labels = replace(labels, keys=tuple(range(len(rows))))
        return Conditioned(
            system, y[:, problem.mapping.lead :], problem.settings.backend, labels, problem.mapping.states
        )

    @cached_property
    def system(self) -> StateSpace:
        """The fitted system."""
        return StateSpace._of(self.source.system, self.source.states)

    @cached_property
    def states(self) -> Any:
        """The states given all of the data."""
        return Smoothed(self.source)

    @cached_property
    def initial_state(self) -> Smoothed:
        """The same for the system with its steps before the data, which come first."""
        params, window, y = self.problem.rows(self.params[None], np.zeros(1, int))
        labels = replace(self.source.labels, index=None)
        return Smoothed(replace(self.source, system=self.problem.mapping.system(params, window), y=y, labels=labels))

    def state_bands(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of each state (N, T, m), and the ends of its interval."""
        return bands((self.states._moments.mean, self.states._moments.var), level)

    def fitted_bands(self, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected y given the states (N, T, n), and the ends of its interval."""
        return bands(self.states._signal, level)

    def residuals(self, kind: str, standardize: bool) -> np.ndarray:
        """(N, T, n) residuals, or (N, T, m) for the states."""
        return residuals.gaussian(self.source, kind, standardize)

    def expected_information(self, points: np.ndarray) -> np.ndarray:
        """Harvey's form of the information, from parameters on an `information.stencil`."""
        return information.harvey(self, points)

    def labelled_residuals(self, kind: str, standardize: bool) -> Any:
        """`residuals`, labelled as the data are."""
        values, source = self.residuals(kind, standardize), self.source
        return source.labels.table(values, source.states, "state") if kind == "state" else source.labels.like_y(values)

    @cached_property
    def comparison_key(self) -> str:
        """Equal for likelihoods of the same data that integrate out the same diffuse directions."""
        return f"{digest(self.source.y)} {self._diffuse_part(self.source)}"

    def _diffuse_part(self, source: Conditioned) -> str:
        """The rank and, if it matters, the volume log|X'X| of the diffuse directions."""
        kind = self.problem.settings.likelihood
        plain, marginal = (evaluate(source.backend, source.system, source.y, Request(), each) for each in KINDS)
        rank, volume = int(plain.rank.sum()), float((marginal.loglik - plain.loglik).sum())
        return f"{rank} {kind} {volume if kind == 'diffuse' else 0:.4f}" if rank else "proper"

    def simulate(self, rng: np.random.Generator, anchored: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Data (N, T, n) and states (N, T, m). If `anchored`, diffuse states start where the data put them."""
        source = self.source
        system = source.system._replace(initial_mean=source.system.initial_mean + np.zeros((len(source.y), 1)))
        if anchored and system.diffuse.shape[2]:
            first = np.nan_to_num(self.state_bands(0.5)[0][:, 0])
            system = system._replace(initial_mean=np.where(system.diffuse.any(axis=-1), first, system.initial_mean))
        y, states = random.simulate(source.backend, system, source.y.shape[1], rng)
        return y[:, 0], states[:, 0]

    def simulation(self, rng: np.random.Generator, anchored: bool = True) -> Simulation:
        """`simulate`, labelled as the data are."""
        y, states = self.simulate(rng, anchored)
        labels = self.source.labels
        return Simulation(labels.like_y(y).copy(), labels.table(states, self.source.states, "state").copy())

    def replica(self, rng: np.random.Generator, kind: str) -> np.ndarray:
        """A bootstrap copy of the data, with their gaps."""
        y = residuals.resample_innovations(self.source, rng) if kind == "innovations" else self.simulate(rng)[0]
        return np.where(np.isnan(self.source.y), np.nan, y)

    def replicas(self, rngs: list[np.random.Generator], kind: str) -> list["Problem"]:
        """Problems that between them have one likelihood for each generator, in order."""
        problem, copies = self.problem, [self.replica(rng, kind) for rng in rngs]
        if problem.members > 1:
            return [problem.with_data(replace(problem.data, y=y)) for y in copies]
        return [problem.with_data(replace(problem.data, y=np.concatenate(copies)), pooled=False)]

    def forecast(self, steps: int, covariates: Any, names: tuple[str, ...]) -> Any:
        """The distribution of the next steps."""
        ahead = self._continued(self._frontier.empty(steps, covariates, names))
        return Forecast.of(ahead, (self.problem.data.y, self.problem.data.labels))

    def forecast_score(self, y: Any, covariates: Any, names: tuple[str, ...]) -> dict[str, float]:
        """How well the forecast matches data that follow."""
        later = self._later(y, covariates, names)
        score: dict[str, float] = self.forecast(later.steps, later.covariates, names)._score(later.y)
        return score

    def append(self, y: Any, covariates: Any, names: tuple[str, ...]) -> "Posterior":
        """The same parameters with more data, at a cost that does not depend on the data before."""
        later = self._later(y, covariates, names)
        if self._base.settings.likelihood == "marginal":
            return self._recomputed(later)
        tail, result = Tail.after(self._continued(later))
        longer = Posterior(self._base, self.params, self.loglik + float(result.loglik.sum()))
        longer.n_obs, longer._appended = self.n_obs + int((~np.isnan(later.y)).sum()), (self._appended, later)
        longer._tail, longer._frontier = tail, self._frontier.after(later)
        return longer

    def tables(self) -> dict[str, pd.DataFrame]:
        """The results that are tables."""
        source, (mean, lower, upper) = self.source, self.fitted_bands(0.95)
        columns = {"y": source.y, "fitted": mean, "lower": lower, "upper": upper}
        fitted = source.labels.tidy(
            columns | {"residual": self.residuals("innovations", True)}, source.labels.series, "series"
        )
        return {"states": self.states.to_frame(), "fitted": fitted, **self.problem.mapping.tables(self)}

    def headline_tables(self) -> dict[str, pd.DataFrame]:
        """Those of the tables that belong in a summary, by title."""
        tables = self.problem.mapping.tables(self)
        return {"Regression coefficients": tables["coefficients"]} if "coefficients" in tables else {}

    def facts(self) -> dict[str, str]:
        """Lines for a summary that only this kind of model has."""
        return self.problem.mapping.facts()

    def diagnostics(self, lags: int | None) -> pd.DataFrame:
        """Tests of the standardised innovations."""
        return residuals.diagnose(self.residuals("innovations", True), self.source.labels.series, lags)

    def warn(self) -> None:
        """Tell the user, once a fit is done, what about it needs care."""

    def plots(self) -> dict[str, Any]:
        """Functions that draw this posterior, by name; the first is the default."""
        from kalmanac.plots import series

        return series.available(self)

    def plot(self, kind: str | None, **options: Any) -> "Figure":
        """One of `plots`."""
        plots = self.plots()
        if kind is not None and kind not in plots:
            raise ModelError(f"This fit has no plot {kind!r}; it has {', '.join(plots)}.")
        draw = plots[kind or next(iter(plots))]
        known = list(inspect.signature(draw).parameters)[1:]
        if unknown := [name for name in options if name not in known]:
            raise ModelError(f"This plot has no option {unknown[0]!r}; it has {known}.")
        figure: Figure = draw(self, **options)
        return figure

    def _recomputed(self, later: Observations) -> "Posterior":
        problem = self.problem.with_data(joined([self.problem.data, later]))
        return problem.posterior(self.params, problem.loglik(self.params))

    @cached_property
    def _frontier(self) -> Frontier:
        return Frontier.of(self.problem.data)

    @cached_property
    def _tail(self) -> Tail:
        return Tail.after(self.source)[0]

    def _later(self, y: Any, covariates: Any, names: tuple[str, ...]) -> Observations:
        later = self._frontier.observe(y, covariates, names)
        return replace(later, y=self._base.mapping.prepare(later.y))

    def _continued(self, later: Observations) -> Conditioned:
        mapping, covariates = self._base.mapping, self._frontier.covariates_through(later)
        system = mapping.system(
            np.tile(self.params, (len(covariates), 1)), Window(self._frontier.steps - 1, covariates)
        )
        backend = self._base.settings.backend
        return self._tail.continued(
            Conditioned(during(system, mapping.lead), later.y, backend, later.labels, mapping.states)
        )


def bands(moments: tuple[np.ndarray, np.ndarray], level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a mean and a variance: the mean with the ends of its normal interval."""
    mean, var = moments
    reach = normal_quantile(level) * np.sqrt(var)
    return mean, mean - reach, mean + reach


def _one_step_on(system: System) -> System:
    """Move the initial state through the first transition, and drop that step."""
    transition = system.transition[:, 0]
    return during(system, 1)._replace(
        initial_mean=(transition @ system.initial_mean[..., None])[..., 0] + system.state_intercept[:, 0],
        initial_cov=transition @ system.initial_cov @ transition.mT + system.state_cov[:, 0],
        diffuse=exact_product(transition, system.diffuse),
    )
