"""Monte Carlo EM, from the maximum of the Laplace likelihood.

The E-step corrects the approximating model's exact moments by importance sampling, and the M-step is the
Gaussian one for the states plus a numerical one for the family's side. Counts leave so much information
missing that EM alone would need hundreds of steps, so after each block of steps it is extrapolated
(Louis 1982) and the sample is doubled.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kalmanac.base.errors import ModelError
from kalmanac.base.seeds import generator
from kalmanac.engines.laplace.importance import Sample
from kalmanac.estimation import em
from kalmanac.estimation.ascent import Ascent, Watcher, surface_of
from kalmanac.estimation.climb import Outcome, climb
from kalmanac.estimation.surface import Curvature, Surface, exact_curvature
from kalmanac_backends.system import DIFFERENTIABLE

if TYPE_CHECKING:
    from kalmanac.engines.laplace.objective import NonGaussianProblem

_BLOCK = 5
_TOL = 1e-4
_LARGEST = 8  # times `draws`
_NOISE_ALLOWED = 0.01  # in log-likelihood, once the sample can grow no more
_STATES = ("state", "initial")
_FIRST = np.zeros(1, int)


def maximise(problem: "NonGaussianProblem", start: Ascent, max_iter: int, watcher: Watcher) -> Ascent:
    """Run EM for each likelihood of the problem in turn."""
    if not problem.draws:
        raise ModelError("method='mcem' needs draws; draws=0 means the Laplace approximation.")
    end = Ascent(*(array.copy() for array in start))
    for row in np.flatnonzero(np.isfinite(start.loglik) & (len(problem.space) > 0)):
        own = problem if problem.size == 1 else problem.with_data(problem.data.take(np.array([row])))
        _iterate(own, end.take(slice(row, row + 1)), max_iter, watcher if row == 0 else Watcher())
    return end._replace(loglik=problem.exact().evaluate(end.params, end.owners, gradient=False).loglik)


def _iterate(problem: "NonGaussianProblem", search: Ascent, max_iter: int, watcher: Watcher) -> None:
    """Advance one search in place."""
    space, scale, step = problem.space, search.scale, _Step(problem, search.scale)
    tol = _TOL if problem.settings.tol is None else problem.settings.tol
    draws, search.outcome[0] = max(20, problem.draws // 4), Outcome.EXHAUSTED
    points, gradients = [], []
    for iteration in range(max_iter):
        points.append(space.release(search.params, scale)[0])
        loglik, gradient, better = step(search.params, draws, generator(problem.settings.seed, 2, iteration))
        if not np.isfinite(loglik + gradient.sum() + better.sum()):
            search.outcome[0] = Outcome.STALLED
            return
        gradients.append(gradient)
        search.params[:] = better
        search.iterations[:] += 1
        watcher("mcem", search.iterations, np.array([loglik]), lambda: search.params)
        if len(points) < _BLOCK:
            continue
        centre, slope = np.mean(points, axis=0), np.mean(gradients, axis=0)
        laplace = Curvature.of(exact_curvature(surface_of(problem, scale, _FIRST), centre[None], _FIRST))
        whitening = laplace.whitening()[0]
        inverse = whitening @ whitening.T
        jump = inverse @ slope
        gain = 0.5 * jump @ slope
        noise = 0.5 * np.sum(inverse * np.atleast_2d(np.cov(gradients, rowvar=False))) / _BLOCK
        search.params[:] = space.constrain((centre + jump / max(1.0, np.sqrt(gain)))[None], scale)
        largest = draws >= _LARGEST * problem.draws
        if draws >= problem.draws and (gain + noise < tol or (largest and gain < 4 * noise < 4 * _NOISE_ALLOWED)):
            search.outcome[0] = Outcome.CONVERGED
            return
        if largest and noise > _NOISE_ALLOWED and gain < 4 * noise:
            search.outcome[0] = Outcome.NOISY
            return
        draws, points, gradients = draws if largest else 2 * draws, [], []


class _Step:
    """One E-step and M-step."""

    def __init__(self, problem: "NonGaussianProblem", scale: np.ndarray) -> None:
        self._problem, self._scale = problem, scale
        self._closed = problem.mapping.closed_m_step(problem, exact=True, equations=_STATES)
        self._numerical = em.NumericalMStep(problem, _STATES)
        if self._closed is None:
            self._numerical.checked()
        shaping = set(problem.mapping.differentiates) & {"design", "obs_intercept"}
        self._family_side = bool(shaping or problem.assignment.estimated)

    def __call__(
        self, params: np.ndarray, draws: int, rng: np.random.Generator
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The likelihood at `params`, its gradient in coordinates by Fisher's identity, and better parameters."""
        problem, space, scale = self._problem, self._problem.space, self._scale
        rows, window, y = problem.rows(params, _FIRST)
        sample = Sample(problem.laplace(rows, window, y), draws, rng)
        found, states = _expect(problem, sample, window), sample.states() if self._family_side else None

        def expected(x: np.ndarray, with_states: bool) -> tuple[float, np.ndarray]:
            values = space.constrain(x[None], scale).repeat(len(rows), axis=0)
            parts = [self._numerical.expected(values, window, found, np.arange(len(rows)))] if with_states else []
            parts += [] if states is None else [_expected_density(problem, values, window, y, states, sample.weights)]
            value, gradient = (np.sum(each, axis=(0, 1)) for each in zip(*parts, strict=True))
            return float(value), space.pull_back(x[None], scale, gradient[None])[0]

        def function(x: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            values, gradients = zip(*(expected(point, self._closed is None) for point in x), strict=True)
            return np.array(values), np.array(gradients), np.full(len(x), -1)

        gradient = expected(space.release(params, scale)[0], True)[1]
        if self._closed is not None:
            params = self._closed(params, scale, _FIRST, found)
        if self._closed is None or self._family_side:
            surface = Surface(function, space.saturating, problem.precision)
            params = space.constrain(climb(surface, space.release(params, scale), 1e-6, 1).x, scale)
        return float(sample.loglik.sum()), gradient, params


def _expect(problem: "NonGaussianProblem", sample: Sample, window: em.Window) -> em.Expectations:
    """The moments of the state equation and the initial state under the true posterior."""
    laplace, errors = sample.laplace, sample.errors
    found, _ = em.expect(laplace.backend, laplace.pseudo.system, window, laplace.pseudo.y, problem.mapping.lead, True)
    state, initial = found.equations["state"], found.equations["initial"]
    proper = ~laplace.system.diffuse.any(axis=-1)[:, None, :, None]

    def parts(path: np.ndarray) -> dict[str, np.ndarray]:
        noise = path[:, 1:] - state.cut(laplace.system.transition) @ path[:, :-1]
        return {"w": noise, "x": path[:, :-1], "first": path[:, :1] * proper}

    drawn, mean, response = parts(errors), *map(parts, sample.stein())

    def added(a: str, b: str) -> np.ndarray:
        change = (response[a] @ drawn[b].mT + drawn[a] @ response[b].mT) / 2 - mean[a] @ mean[b].mT
        return change if state.ww.shape[1] > 1 else change.sum(axis=1, keepdims=True)

    means = (state.w + mean["w"][..., 0], state.x + mean["x"][..., 0])
    state = em.Equation(
        state.steps, *means, state.ww + added("w", "w"), state.wx + added("w", "x"), state.xx + added("x", "x")
    )
    initial = replace(initial, w=initial.w + mean["first"][..., 0], ww=initial.ww + added("first", "first"))
    return em.Expectations(laplace.system, window, {"state": state, "initial": initial})


def _expected_density(
    problem: "NonGaussianProblem",
    params: np.ndarray,
    window: em.Window,
    y: np.ndarray,
    states: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean log-density of y given drawn states, at other parameters, and its gradient."""
    system = problem.mapping.system(params, window)
    signals = system.obs_intercept[..., None] + system.design @ states

    def mean_density(values: np.ndarray) -> np.ndarray:
        return (problem.density(values, window, y).total(signals) * weights).sum(axis=1)

    slopes = problem.density(params, window, y).slopes(signals) * weights[:, None, None]
    score = {name: np.zeros((len(params), *getattr(system, name).shape[1:])) for name in DIFFERENTIABLE}
    em.add_score(score["design"], "design", slopes @ states.mT, slice(None))
    em.add_score(score["obs_intercept"], "obs_intercept", slopes.sum(axis=-1), slice(None))
    gradient = problem.mapping.adjoint(params, window, system, score)
    for position in problem.assignment.estimated.values():
        step = 1e-5 * params * (np.arange(params.shape[1]) == position)
        gradient[:, position] = (mean_density(params + step) - mean_density(params - step)) / (2 * step[:, position])
    return mean_density(params), gradient
