"""The likelihood of any model with a family: Laplace's approximation for the search, then the sampled one."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanac.base.errors import ModelError
from kalmanac.base.seeds import generator
from kalmanac.data.observations import Observations, Window
from kalmanac.engines.laplace.importance import Sample
from kalmanac.engines.laplace.mode import FAILURES, Laplace
from kalmanac.estimation import mcem
from kalmanac.estimation.ascent import MAX_ITER, Ascent, Watcher, by_quasi_newton
from kalmanac.estimation.mapping import Start, SystemMap
from kalmanac.estimation.problem import Evaluation, Problem
from kalmanac.estimation.settings import Settings
from kalmanac.families.assignment import Assignment
from kalmanac.families.density import Density
from kalmanac_backends import Pass, Request, System

if TYPE_CHECKING:
    from kalmanac.results.posterior import Posterior

DRAWS = 1000
_SAMPLED_TOL = 1e-6


class NonGaussianProblem(Problem):
    """`evaluate` is the Laplace likelihood with its exact gradient; that of `exact()` is the sampled one."""

    def __init__(
        self,
        mapping: SystemMap,
        data: Observations,
        settings: Settings,
        pooled: bool,
        family: Any,
        columns: Sequence[str],
    ) -> None:
        if settings.likelihood != "diffuse" or settings.backend.dtype != "float64" or settings.method == "em":
            raise ModelError(
                "A model with a family is fitted in float64, by the diffuse likelihood; its EM is method='mcem'."
            )
        self._own, self._columns = len(mapping.space), tuple(columns)
        self.assignment = Assignment(family, data.labels.series, columns, mapping.space)
        super().__init__(mapping, data, settings, pooled)
        self.draws = DRAWS if settings.draws is None else settings.draws
        self._sampled = False
        if pooled:  # among many separate series, one with impossible values only fails by itself
            self.assignment.check(data.y, self._window, data.labels)

    @property
    def _window(self) -> Window:
        return Window(0, self.data.covariates[:, : self.data.steps])

    @property
    def precision(self) -> float:
        return 1e-12 if self._sampled else 1e-14

    @property
    def has_rough(self) -> bool:
        return self._sampled

    def exact(self) -> "NonGaussianProblem":
        other = copy.copy(self)
        other._sampled = self.draws > 0
        return other

    def rough(self, params: np.ndarray, owners: np.ndarray) -> Evaluation:
        other = copy.copy(self)
        other._sampled = False
        return other.evaluate(params, owners)

    def density(self, params: np.ndarray, window: Window, y: np.ndarray) -> Density:
        """The density of `rows`' data."""
        return self.assignment.density(y, window, params, self.mapping.lead)

    def laplace(self, params: np.ndarray, window: Window, y: np.ndarray) -> Laplace:
        """The approximation for each of `rows`."""
        system = self.mapping.system(params, window)
        if np.nan_to_num(system.obs_cov).any():
            raise ModelError("With a family, the family describes the noise: the system must have no obs_cov.")
        density = self.density(params, window, y)
        if not self.pooled:
            outside = density.each(lambda family, y, _: family.outside(y), y[..., None]).any(axis=(1, 2, 3))
            system = system._replace(initial_mean=system.initial_mean + np.where(outside, np.nan, 0.0)[:, None])
        return Laplace(self.settings.backend, system, density, len(params))

    def _evaluate(self, params: np.ndarray, owners: np.ndarray, gradient: bool) -> Evaluation:
        rows, window, y = self.rows(params, owners)
        laplace, score = self.laplace(rows, window, y), np.zeros_like(rows)
        if gradient and rows.shape[1]:
            by_array, response = laplace.score(self.mapping.differentiates)
            score = self.mapping.adjoint(rows, window, laplace.system, by_array)
            for position in self.assignment.estimated.values():
                step = 1e-5 * rows * (np.arange(rows.shape[1]) == position)
                up, down = (laplace.change_with(self.density(rows + s, window, y), response) for s in (step, -step))
                score[:, position] = (up - down) / (2 * step[:, position])
        loglik, score = self.pool(laplace.loglik), self.pool(score)
        for row in np.flatnonzero(np.isfinite(loglik) & self._sampled):
            correction, slopes = self._correction(params[row], owners[row], gradient)
            loglik[row], score[row] = loglik[row] + correction, score[row] + slopes
        return Evaluation(loglik, score, np.full(len(params), -1))

    def _correction(self, params: np.ndarray, owner: int, gradient: bool) -> tuple[float, np.ndarray]:
        """What sampling adds to the Laplace value. Under common random numbers it is small and smooth,
        so forward differences give its gradient."""

        def at(values: np.ndarray) -> float:
            laplace = self.laplace(*self.rows(values[None], np.array([owner])))
            return float((Sample(laplace, self.draws, generator(self.settings.seed)).loglik - laplace.loglik).sum())

        here, slopes = at(params), np.zeros(len(params))
        if gradient:
            steps = 1e-5 * np.maximum(
                np.abs(params), np.where(self.space.variances, 1e-5, 0.1) * self.start().scale[owner]
            )
            for i, step in enumerate(np.diag(steps)):
                slopes[i] = (at(params + step) - here) / step[i]
                if np.isnan(slopes[i]):
                    slopes[i] = (here - at(params - step)) / step[i]
        return here, slopes

    def _linked(self) -> Problem:
        """The Gaussian problem of the data on the scale of the signal."""
        with np.errstate(all="ignore"):
            guess = self.assignment.density(self.data.y, self._window).guess()
        guess = np.where(np.isinf(guess), np.nan, guess)
        return _UnitNoise(self.mapping, replace(self.data, y=guess), self.settings, self.pooled)

    def _starts(self) -> Start:
        linked = self._linked().data
        (candidates, scale), own = self.mapping.start(linked), self._own
        extra = self.assignment.start(linked.y)
        candidates = np.concatenate([candidates[..., :own], extra[:, None].repeat(candidates.shape[1], axis=1)], axis=2)
        return Start(candidates, np.hstack([scale[:, :own], extra]))

    def check(self) -> None:
        linked = self._linked()
        linked._start = self.start()
        linked.check()

    def m_step(self, exact: bool) -> None:
        return None

    def finish(self, ascent: Ascent, watcher: Watcher) -> Ascent:
        settings = self.settings
        limit = MAX_ITER if settings.max_iter is None else settings.max_iter
        with np.errstate(all="ignore"):
            if settings.method == "mcem":
                return mcem.maximise(self, ascent, limit, watcher)
            if not self.draws:
                return ascent
            tol = _SAMPLED_TOL if settings.tol is None else settings.tol
            return by_quasi_newton(self.exact(), ascent, limit, tol, watcher, "sampled")

    def failure(self, params: np.ndarray, owner: int) -> str:
        rows, window, y = self.rows(params[None], np.array([owner]))
        try:
            self.assignment.check(y[:, self.mapping.lead :], window, replace(self.data.labels, keys=None))
        except ValueError as error:
            return str(error).rstrip(".")
        with np.errstate(all="ignore"):
            return FAILURES.get(int(self.laplace(rows, window, y).status.max()), "the gradient is not finite")

    def forecast_each(self, params: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        mean, se = np.full((2, self.size, steps, self.y.shape[2]), np.nan)
        for row in np.flatnonzero(np.isfinite(self.evaluate(params, np.arange(self.size), gradient=False).loglik)):
            alone = self.with_data(self.data.take(np.array([row])), pooled=True)
            forecast = alone.posterior(params[row], np.nan).forecast(steps, None, self._columns)
            mean[row], se[row] = forecast._mean[0], forecast._se[0]
        return mean, se

    def posterior(self, params: np.ndarray, loglik: float) -> "Posterior":
        from kalmanac.engines.laplace.conditional import NonGaussianPosterior

        return NonGaussianPosterior(self, params, loglik)


class _UnitNoise(Problem):
    """A Gaussian stand-in, in which a model can be checked for confounded parameters."""

    def run(self, system: System, y: np.ndarray, request: Request) -> Pass:
        return super().run(system._replace(obs_cov=np.ones((1, 1, y.shape[2]))), y, request)
