"""Find the root of a sampled score, by Newton steps on the information within a trust region.

The random numbers are the same at every step, so the score is a smooth function and its root is reproducible. There
is no value to compare: what a step gained is the integral of the score along it, by the trapezoidal rule.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from kalmanac.base import Outcome
from kalmanac.engines.protocols import HasSampledScore, Objective, SampledScore
from kalmanac.estimation.quasi_newton import damped
from kalmanac.estimation.searches import Monitor, Searches

SCORING_TOL, SCORING_MAX_ITER = 0.01, 100
_STEP, _LONG_STEP = 1e-4, 0.05  # in coordinates
_STALE = 0.5  # how far a coordinate may move before the information is measured again
_SMALLEST_REGION, _OFF_SADDLE = 1e-4, 0.1
_LOOSER = 2.5e-3  # so that what is within a fifth of a standard error of a boundary is put on it
_LINEAR_REACH = 30.0
_SHARE_OF_NOISE = 0.1  # a gain below this share of what Monte Carlo error feigns is not worth another step


class Point(NamedTuple):
    """The score at some coordinates."""

    x: np.ndarray
    found: SampledScore
    by_draw: np.ndarray  # (draws, p) for the coordinates

    @property
    def gradient(self) -> np.ndarray:
        """(p,) for the coordinates."""
        return np.asarray(self.by_draw.mean(axis=0))

    @property
    def noise(self) -> np.ndarray:
        """(p, p) the Monte Carlo covariance of that."""
        return np.atleast_2d(np.cov(self.by_draw, rowvar=False)) / len(self.by_draw)


class SampledSurface:
    """A `HasSampledScore` in unconstrained coordinates. `scale` is (1, p)."""

    def __init__(self, objective: Objective, scale: np.ndarray, client: Any = None) -> None:
        self._objective, self._space = cast(HasSampledScore, objective), objective.model.space
        self._scale, self._client = scale, client

    def params(self, x: np.ndarray) -> np.ndarray:
        """The values at coordinates (any, p)."""
        return self._space.constrain(x, self._scale)

    def at(self, x: np.ndarray, previous: Point | None = None) -> Point:
        """The score at x (p,)."""
        found = self._objective.sampled_score(self.params(x[None])[0], previous and previous.found, self._client)
        return Point(x, found, self._space.pull_back(np.tile(x, (len(found.by_draw), 1)), self._scale, found.by_draw))

    def loglik(self, params: np.ndarray, nearby: Point | None) -> float:
        """At params (1, p)."""
        return float(self._objective.sampled_loglik(params[0], nearby and nearby.found, self._client).mean())

    def information(self, point: Point) -> np.ndarray:
        """(p, p); NaN where there is no score."""
        if not np.isfinite(point.gradient).all():
            return np.full((len(point.x),) * 2, np.nan)
        moved = point.x + _STEP * np.eye(len(point.x))
        information = self._objective.information(point.found, self.params(moved), self._client) / _STEP**2
        for position in self._objective.differenced:
            further = self.at(point.x + _LONG_STEP * (np.arange(len(moved)) == position), point)
            information[position] = information[:, position] = (point.gradient - further.gradient) / _LONG_STEP
        return np.asarray(information + np.diag(np.maximum(self._bends(point), 0.0)))

    def saddles(self, point: Point, information: np.ndarray) -> np.ndarray:
        """(p,) for the coordinates along which the likelihood curves upwards, the sign of the way up; otherwise 0."""
        return np.sign(point.gradient) * (np.diag(information) + np.minimum(self._bends(point), 0.0) < -1)

    def _bends(self, point: Point) -> np.ndarray:
        """On a boundary the map to the parameters folds back, and that bend is all the curvature there is."""
        return np.nan_to_num(-point.gradient * self._space.bends(point.x[None])[0], posinf=0.0, neginf=0.0)


def by_scoring(objective: Objective, start: Searches, max_iter: int, tol: float, monitor: Monitor) -> Searches:
    """Follow each search in turn."""
    end = Searches.join([start])
    for row in range(len(end.params)):
        _follow(objective, end.take(slice(row, row + 1)), max_iter, tol, monitor)
    return end


def _follow(objective: Objective, search: Searches, max_iter: int, tol: float, monitor: Monitor) -> None:
    """Advance one search in place. Until its end, the likelihood is only rough, but its gains are right."""
    space, surface = objective.model.space, SampledSurface(objective, search.scale, monitor.client)
    x = space.release(search.params, search.scale)
    on_boundary = np.abs(space.bends(x)) > 1 / _STEP  # where there is no gradient to show the way off
    here = surface.at((x + _STEP * on_boundary)[0]) if max_iter else None
    search.loglik[0], search.outcome[0], done = here.found.rough_loglik if here else 0.0, Outcome.MAX_ITER, 0
    monitor("start", search.iterations, search.loglik, lambda: search.params)
    measured_at, region, reach = np.full(len(space), np.inf), 1.0, np.ones(len(space))
    reach[cast(HasSampledScore, objective).linear] = _LINEAR_REACH
    while here is not None and search.outcome[0] == Outcome.MAX_ITER:
        if np.abs((here.x - measured_at) / reach).max() > _STALE:
            information, measured_at = surface.information(here), here.x
        if not np.isfinite(information).all():
            search.outcome[0] = Outcome.STALLED if done else Outcome.BAD_START
            break
        step, (gain, noise) = _within(information, here.gradient, region * reach), _promise(here, information, reach)
        if gain < max(tol, _SHARE_OF_NOISE * noise):
            step = region * _OFF_SADDLE * surface.saddles(here, information)
            if not step.any():
                search.outcome[0] = Outcome.CONVERGED
                search.params[:] = surface.params(space.snap(here.x[None], _LOOSER * np.diag(information)[None]))
                break
        if done == max_iter:
            break
        there = surface.at(here.x + step, here)
        gained = 0.5 * (here.gradient + there.gradient) @ step
        if np.isfinite(gained):
            information = _updated(information, step, here.gradient - there.gradient)
        if gained > 0:
            here, region, done = there, min(1.0, 2 * region), done + 1
            search.params[:], search.loglik[0] = surface.params(here.x[None]), search.loglik[0] + gained
            search.iterations[:] += 1
            monitor("mcem", search.iterations, search.loglik, lambda: search.params)
        elif (region := np.abs(step / reach).max() / 3) < _SMALLEST_REGION:
            search.outcome[0] = Outcome.CONVERGED if gain < max(tol, noise) else Outcome.NOISY
    rough, search.loglik[0] = search.loglik[0], surface.loglik(search.params, here)
    monitor.shift(done + 1, search.loglik[0] - rough)
    if monitor.progress is not None:
        monitor.progress("likelihood", int(search.iterations[0]), float(search.loglik[0]))
    if np.isnan(search.loglik[0]):
        search.outcome[0] = Outcome.BAD_START if not done else Outcome.STALLED


def _within(information: np.ndarray, gradient: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The Newton step, damped as Levenberg does until no coordinate moves by more than its `reach`."""
    roots, vectors = np.linalg.eigh(information * np.outer(reach, reach))
    for damping in 1e-12 * 1.5 ** np.arange(160):
        if np.abs(step := vectors @ (reach * gradient @ vectors / (np.abs(roots) + damping))).max() <= 1:
            break
    return np.asarray(reach * step)


def _promise(point: Point, information: np.ndarray, reach: np.ndarray) -> tuple[float, float]:
    """What the best step of ordinary length would gain, and the gain that Monte Carlo error alone would promise."""
    step = _within(information, point.gradient, reach)
    roots, vectors = np.linalg.eigh(information)
    noise = 0.5 * np.sum(np.diag(vectors.T @ point.noise @ vectors) / np.maximum(np.abs(roots), 1.0))
    return float(step @ point.gradient - 0.5 * step @ information @ step), min(float(noise), len(step) / 2)


def _updated(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS, for the `fall` in the gradient over a step."""
    expected = information @ step
    _, (fall,), (seen,) = damped(step[None], fall[None], expected[None])
    return np.asarray(information + np.outer(fall, fall) / seen - np.outer(expected, expected) / (step @ expected))
