"""A model bound to data: the likelihood that the fitting loop climbs."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from kalmanac.base.errors import DataError, ModelError
from kalmanac.base.limits import require_memory
from kalmanac.data import scales
from kalmanac.data.labels import Labels
from kalmanac.data.observations import Observations, Window
from kalmanac.estimation import em
from kalmanac.estimation.mapping import Start, SystemMap
from kalmanac.estimation.settings import Settings
from kalmanac.statespace.conditioned import Conditioned
from kalmanac.statespace.forecast import Forecast
from kalmanac.statespace.likelihood import FAILURES, evaluate
from kalmanac_backends import Failure, Pass, Request, System

if TYPE_CHECKING:
    from kalmanac.estimation.ascent import Ascent, Watcher
    from kalmanac.results.posterior import Posterior

_BATCH_BYTES = 2**26


class Evaluation(NamedTuple):
    """The likelihood at B sets of parameters. It is NaN or -inf where there is none."""

    loglik: np.ndarray  # (B,)
    score: np.ndarray  # (B, p)
    collapsed: np.ndarray  # (B,) a series that the model predicts without error, or -1


class Problem:
    """`size` independent likelihoods of a linear Gaussian model. `owners` say which one a row belongs to.

    Each series of the batch has its own, unless `pooled`: then they are replicates that share one.
    """

    chunk = 8
    """How many restarts or replicates one task should take."""

    def __init__(self, mapping: SystemMap, data: Observations, settings: Settings, pooled: bool = False) -> None:
        self.mapping, self.settings, self.pooled, self.space = mapping, settings, pooled, mapping.space
        self._take(data)
        steps, n, m = data.steps, data.y.shape[2], len(mapping.states)
        require_memory(
            8.0 * steps * (m + n) * (2 * m + 8) + 80.0 * m * m + 40.0 * len(self.space) ** 2,
            f"A model of {m:,} states and {len(self.space):,} parameters for {steps:,} steps of {n:,} series",
            "Use a smaller model.",
        )

    def _take(self, data: Observations) -> None:
        self.data = data
        self.size, self.members = (1, len(data.y)) if self.pooled else (len(data.y), 1)
        before = np.full((len(data.y), self.mapping.lead, data.y.shape[2]), np.nan)
        self.y = np.concatenate([before, data.y], axis=1) if self.mapping.lead else data.y
        for cached in ("n_obs", "_floor", "_start"):
            vars(self).pop(cached, None)

    def with_data(self, data: Observations, pooled: bool | None = None) -> Self:
        """The same model for other, already prepared, data."""
        other = copy.copy(self)
        other.pooled = self.pooled if pooled is None else pooled
        other._take(data)
        return other

    @cached_property
    def n_obs(self) -> np.ndarray:
        """(size,) observed values."""
        return self.pool(scales.count(self.data.y).sum(axis=1))

    @property
    def precision(self) -> float:
        """The relative rounding error of the likelihood and its gradient."""
        return float(np.finfo(self.settings.backend.dtype).eps)

    def start(self) -> Start:
        """Start values for each likelihood; replicates' are averaged."""
        return self._start

    def generic_params(self) -> np.ndarray:
        """(1, p) values near the start, at which nothing holds by coincidence."""
        (candidates, scale), space = self.start(), self.space
        nudges = 0.05 + 0.03 * np.cos(np.arange(len(space)))
        return space.constrain(space.release(candidates[:1, 0], scale[:1]) + nudges, scale[:1])

    def _starts(self) -> Start:
        return self.mapping.start(self.data)

    @cached_property
    def _start(self) -> Start:
        candidates, scale = self._starts()
        if self.members > 1:
            weights = np.maximum(scales.count(self.data.y).sum(axis=1) - self.y.shape[2], 1e-300)
            candidates, scale = (np.average(part, 0, weights)[None] for part in (candidates, scale))
        return Start(candidates, self.space.units(scale))

    def rows(self, params: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, Window, np.ndarray]:
        """Parameters, window and data with a row for each series of each owner."""
        y, covariates = self.y, self.data.covariates[:, : self.data.steps]
        if len(y) > 1:
            series = (owners[:, None] * self.members + np.arange(self.members)).ravel()
            params, y = np.repeat(params, self.members, axis=0), y[series]
            covariates = covariates[series] if len(covariates) > 1 else covariates
        return params, Window(0, covariates), y

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of each owner's replicates."""
        return values if self.members == 1 else values.reshape(-1, self.members, *values.shape[1:]).sum(axis=1)

    def evaluate(self, params: np.ndarray, owners: np.ndarray, gradient: bool = True) -> Evaluation:
        """The likelihood and its gradient, a few rows at a time if there are many."""
        m = len(self.mapping.states) + self.y.shape[2]
        limit = max(1, _BATCH_BYTES // (8 * m * (self.y.shape[1] + 8 * m) * self.members))
        if len(params) <= limit:
            return self._evaluate(params, owners, gradient)
        parts = (slice(start, start + limit) for start in range(0, len(params), limit))
        results = [self._evaluate(params[part], owners[part], gradient) for part in parts]
        return Evaluation(*map(np.concatenate, zip(*results, strict=True)))

    def _evaluate(self, params: np.ndarray, owners: np.ndarray, gradient: bool) -> Evaluation:
        rows, window, y = self.rows(params, owners)
        system = self.mapping.system(rows, window)
        result = self.run(system, y, Request(score=self.mapping.differentiates if gradient else ()))
        score = self.mapping.adjoint(rows, window, system, result.score) if result.score else np.zeros_like(rows)
        loglik = result.loglik if len(result.loglik) == len(rows) else result.loglik.repeat(len(rows))
        value, slope = self.remainder(params)
        return Evaluation(self.pool(loglik) + value, self.pool(score) + slope, self.collapsed(result, owners))

    def loglik(self, params: np.ndarray) -> float:
        """The reported likelihood of a problem of size 1, at params (p,)."""
        return float(self.exact().evaluate(params[None], np.zeros(1, int), gradient=False).loglik[0])

    def remainder(self, params: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The part of the likelihood that the system does not describe, and its gradient."""
        return 0.0, 0.0

    def exact(self) -> "Problem":
        """The problem whose `evaluate` is the likelihood that gets reported, if this one's only approximates it."""
        return self

    @property
    def has_rough(self) -> bool:
        """Whether `rough` differs from `evaluate`."""
        return False

    def rough(self, params: np.ndarray, owners: np.ndarray) -> Evaluation:
        """A likelihood of nearly the same curvature, if the exact gradient is too dear to difference."""
        return self.evaluate(params, owners)

    def run(self, system: System, y: np.ndarray, request: Request) -> Pass:
        """One pass with this problem's backend and kind of likelihood."""
        return evaluate(self.settings.backend, system, y, request, self.settings.likelihood)

    def collapsed(self, result: Pass, owners: np.ndarray) -> np.ndarray:
        """For each owner, a series whose innovation variance has all but vanished, or -1."""
        least = (
            result.min_innovation_var
            if self.members == 1
            else result.min_innovation_var.reshape(len(owners), self.members, -1).min(axis=1)
        )
        vanished = least < self._floor[owners]
        skipped = self.pool(result.count) < self.n_obs[owners]  # values that have no variance left at all
        if not np.count_nonzero(vanished) + np.count_nonzero(skipped):
            return np.full(len(owners), -1)
        return np.where(vanished.any(axis=1) | skipped, (least / self._floor[owners]).argmin(axis=1), -1)

    @cached_property
    def _floor(self) -> np.ndarray:
        y = self.data.y.reshape(self.size, -1, self.y.shape[2])
        return self.precision**0.8 * scales.step_variance(y)

    def m_step(self, exact: bool) -> "em.MStep | None":
        """An M-step. If `exact` it updates every parameter or raises; otherwise it is a cheap one or None."""
        if self.settings.likelihood == "marginal":
            if exact:
                raise ModelError("EM maximises the diffuse likelihood only; for the marginal one use method='auto'.")
            return None
        closed = self.mapping.closed_m_step(self, exact, tuple(em.ARRAYS))
        return closed or (em.NumericalMStep(self).checked() if exact else None)

    def finish(self, ascent: "Ascent", watcher: "Watcher") -> "Ascent":
        """A last stage after the search, for likelihoods that the search only approximates."""
        return ascent

    def check(self) -> None:
        """Refuse, before fitting, what cannot be fitted."""
        if not self.n_obs.all():
            raise DataError("y has no observed value.")
        if self.size == 1 and (used_up := self._used_up(self.start().candidates[0, 0], 0)):
            raise DataError(f"{used_up.capitalize()}.")
        self.mapping.check(self)

    def _used_up(self, params: np.ndarray, owner: int) -> str | None:
        """Say so if determining the diffuse states takes every value."""
        if self.n_obs[owner] > len(self.mapping.states) * self.members or not len(self.space):
            return None
        rows, window, y = self.rows(params[None], np.array([owner]))
        system = self.mapping.system(rows, window)._replace(obs_cov=np.ones((1, 1, y.shape[2])))
        result = self.run(system, y, Request())
        if (result.count > result.rank).any():
            return None
        return f"the diffuse states use up all {self.n_obs[owner]} observed values, so none is left to estimate from"

    def doubt(self, params: np.ndarray, owner: int) -> str | None:
        """Why a maximum that the search converged to is not the estimate."""
        if used_up := self._used_up(params, owner):
            return f"not converged: {used_up}"
        _, window, y = self.rows(params[None], np.array([owner]))
        return self.mapping.doubt(params, y, window)

    def failure(self, params: np.ndarray, owner: int) -> str:
        """Why there is no likelihood at params (p,)."""
        rows, window, y = self.rows(params[None], np.array([owner]))
        system = self.mapping.system(rows, window)
        if invalid := [name for name, array in system._asdict().items() if not np.isfinite(array).all()]:
            return f"these parameters give no valid {invalid[0]}"
        status = self.run(system, y, Request()).failure.max()
        return FAILURES[Failure(status)] if status else "the gradient is not finite"

    @property
    def stored_data(self) -> Any:
        """What a saved fit must hold for the model to be bound again."""
        return self.data

    def forecast_each(self, params: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Means and standard errors (size, steps, n) for separate series at their own parameters; NaN on failure."""
        covariates, (_, seen, n) = self.data.covariates, self.data.y.shape
        if covariates.shape[2] and covariates.shape[1] < seen + steps:
            raise DataError(f"A forecast of {steps} steps needs the covariates of those steps.")
        covariates = covariates[:, : seen + steps] if covariates.shape[2] else np.empty((1, seen + steps, 0))
        system = self.mapping.system(params, Window(0, covariates))
        y = np.concatenate([self.y, np.full((self.size, steps, n), np.nan)], axis=1)
        labels = Labels(self.data.labels.series, keys=tuple(range(self.size)))
        source = Conditioned(system, y, self.settings.backend, labels, self.mapping.states)
        forecast = Forecast.beyond(source, self.y.shape[1], labels)
        return forecast._mean, forecast._se

    def posterior(self, params: np.ndarray, loglik: float) -> "Posterior":
        """What the data of a problem of size 1 say at params (p,)."""
        from kalmanac.results.posterior import Posterior

        return Posterior(self, params, loglik)
