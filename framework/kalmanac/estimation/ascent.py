"""From start values to a maximum: EM, quasi-Newton or a user's optimiser, for a batch of starts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kalmanac.base.errors import ModelError
from kalmanac.estimation import em
from kalmanac.estimation.climb import Outcome, climb
from kalmanac.estimation.problem import Evaluation, Problem
from kalmanac.estimation.settings import Progress
from kalmanac.estimation.surface import Surface

TOL, MAX_ITER = 1e-8, 1000
EM_TOL, EM_MAX_ITER = 1e-5, 5000
_DRIFT = 0.2  # a step this long that gains nothing: the standard error would be thousands of typical sizes
_SATURATED = 1e-2  # curvature in a coordinate that has gone as far as matters
WARM_UP = 3
"""EM steps that "auto" takes first: they repair a poor start quickly, and crawl after that."""


class Ascent(NamedTuple):
    """The end of B searches."""

    params: np.ndarray
    scale: np.ndarray
    owners: np.ndarray
    loglik: np.ndarray
    outcome: np.ndarray
    iterations: np.ndarray
    runaway: np.ndarray  # the series that collapsed, or -1
    drifting: np.ndarray  # (B, p) the parameters that are on their way to a limit

    @classmethod
    def at(cls, params: np.ndarray, scale: np.ndarray, owners: np.ndarray) -> "Ascent":
        """Searches that have not begun."""
        count = len(params)
        unknown = (np.full(count, np.nan), np.full(count, int(Outcome.EXHAUSTED)))
        return cls(
            params, scale, owners, *unknown, np.zeros(count, int), np.full(count, -1), np.zeros(params.shape, bool)
        )

    @classmethod
    def join(cls, parts: list["Ascent"]) -> "Ascent":
        """Several batches as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Ascent":
        """Some of the searches."""
        return Ascent(*(array[rows] for array in self))


@dataclass
class Watcher:
    """Records the likelihoods of a batch of searches, and passes the news on."""

    progress: Progress | None = None
    save: Callable[[np.ndarray], None] | None = None
    steps: list[tuple[str, np.ndarray, np.ndarray]] = field(default_factory=list)

    def __call__(
        self, stage: str, iterations: np.ndarray, loglik: np.ndarray, params: Callable[[], np.ndarray]
    ) -> None:
        self.steps.append((stage, iterations.copy(), loglik.copy()))
        if self.progress is not None:
            self.progress(stage, int(iterations.max()), float(np.fmax.reduce(loglik)))
        if self.save is not None:
            self.save(params())

    def trace(self, row: int) -> list[tuple[int, str, float]]:
        """(iteration, stage, loglik) of one search, once per iteration."""
        seen = {int(iterations[row]): (stage, float(loglik[row])) for stage, iterations, loglik in self.steps[::-1]}
        return [(iteration, *seen[iteration]) for iteration in sorted(seen)]


def surface_of(problem: Problem, scale: np.ndarray, owners: np.ndarray) -> Surface:
    """The likelihood in unconstrained coordinates."""
    space = problem.space

    def through(evaluate: Callable[[np.ndarray, np.ndarray], Evaluation]) -> Any:
        def function(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
            units = scale[rows]
            loglik, score, collapsed = evaluate(space.constrain(x, units), owners[rows])
            return loglik, space.pull_back(x, units, score), collapsed

        return function

    rough = through(problem.rough) if problem.has_rough else None
    return Surface(through(problem.evaluate), space.saturating, problem.precision, rough)


def ascend(problem: Problem, start: Ascent, watcher: Watcher, budget: int | None = None) -> Ascent:
    """Search by the problem's method; with a `budget`, only for so many iterations, by EM if there is one."""
    method, max_iter, tol = problem.settings.method, problem.settings.max_iter, problem.settings.tol
    with np.errstate(all="ignore"):
        if callable(method) and budget is None:
            return _by_optimiser(problem, start, method, watcher)
        m_step = problem.m_step(exact=method == "em") if method in ("auto", "em") and len(problem.space) else None
        if method == "em" and m_step is not None and budget is None:
            limit = EM_MAX_ITER if max_iter is None else max_iter
            return _by_em(problem, start, m_step, limit, EM_TOL if tol is None else tol, watcher)
        limit = min(MAX_ITER if max_iter is None else max_iter, MAX_ITER**2 if budget is None else budget)
        if m_step is not None and (budget is not None or not start.iterations.any()):
            taken = limit if budget is not None else min(limit, WARM_UP)
            start, limit = _by_em(problem, start, m_step, taken, 0.0, watcher), limit - taken
            if budget is not None:
                return start
        return by_quasi_newton(problem, start, limit, TOL if tol is None else tol, watcher)


def by_quasi_newton(
    problem: Problem, start: Ascent, max_iter: int, tol: float, watcher: Watcher, stage: str = "quasi-newton"
) -> Ascent:
    """Climb the exact gradient, then put the variances that vanished at exactly zero."""
    space, scale, owners = problem.space, start.scale, start.owners

    def on_step(x: np.ndarray, value: np.ndarray, iterations: np.ndarray) -> None:
        name = stage if iterations.any() or start.iterations.any() else "start"
        watcher(name, start.iterations + iterations, value, lambda: space.constrain(x, scale))

    found = climb(surface_of(problem, scale, owners), space.release(start.params, scale), tol, max_iter, on_step)
    params = np.where(found.iterations[:, None] > 0, space.constrain(found.x, scale), start.params)
    snapped = space.snap(found.x, found.curvature)
    rows = np.flatnonzero((snapped != found.x).any(axis=1) & (found.outcome == Outcome.CONVERGED) & (max_iter > 0))
    if len(rows):
        edge = space.constrain(snapped[rows], scale[rows])
        loglik = problem.evaluate(edge, owners[rows], gradient=False).loglik
        kept = np.abs(loglik - found.value[rows]) < 1e-3
        kept &= loglik > found.value[rows] - max(tol, 1e-9)
        params[rows[kept]], found.value[rows[kept]] = edge[kept], loglik[kept]
    runaway = np.maximum(found.runaway, start.runaway)
    drifting = (np.abs(found.drift) > np.maximum(_DRIFT, 0.01 * np.abs(found.x))) & (tol < 1e-5) | (
        found.curvature < _SATURATED
    ) & space.saturating
    outcome = np.where(runaway >= 0, Outcome.UNBOUNDED, found.outcome)
    return Ascent(params, scale, owners, found.value, outcome, start.iterations + found.iterations, runaway, drifting)


def _by_em(problem: Problem, start: Ascent, m_step: em.MStep, max_iter: int, tol: float, watcher: Watcher) -> Ascent:
    """Plain EM. A small gain proves nothing, so convergence is confirmed by what a Newton step promises."""
    end = Ascent(*(array.copy() for array in start))
    rows, params = np.arange(len(end.params)), start.params
    threshold, watched = np.full(len(rows), tol), np.ones(len(rows), bool)
    for iteration in range(max_iter + 1):
        values, window, y = problem.rows(params, end.owners[rows])
        system = problem.mapping.system(values, window)
        found, result = em.expect(problem.settings.backend, system, window, y, problem.mapping.lead)
        loglik = problem.pool(result.loglik) + problem.remainder(params)[0]
        collapsed = problem.collapsed(result, end.owners[rows])
        if iteration == 0:
            watched = collapsed < 0
        away = watched[rows] & (collapsed >= 0)
        valid = np.isfinite(loglik) & ~away
        gain = loglik - end.loglik[rows]
        end.outcome[rows[~valid]] = Outcome.STALLED if iteration else Outcome.UNDEFINED
        end.outcome[rows[away]], end.runaway[rows[away]] = Outcome.UNBOUNDED, collapsed[away]
        end.params[rows[valid]], end.loglik[rows[valid]] = params[valid], loglik[valid]
        end.iterations[rows[valid]] += iteration > 0
        watcher("em" if iteration else "start", end.iterations, end.loglik, lambda: end.params)
        if len(slow := rows[valid & (np.abs(gain) < threshold[rows])]):
            proven = by_quasi_newton(problem, end.take(slow), 0, tol, Watcher()).outcome == Outcome.CONVERGED
            end.outcome[rows[valid & (gain == 0)]] = Outcome.STALLED
            end.outcome[slow[proven]] = Outcome.CONVERGED
            threshold[slow] /= 3
        going = valid & (end.outcome[rows] == Outcome.EXHAUSTED)
        if iteration == max_iter or not going.any():
            break
        params = m_step(params, end.scale[rows], end.owners[rows], found)[going]
        rows = rows[going]
    return end


def _by_optimiser(problem: Problem, start: Ascent, minimise: Callable[..., Any], watcher: Watcher) -> Ascent:
    """Let a user's optimiser search, and then judge its result as any other."""
    surface, x = surface_of(problem, start.scale, start.owners), problem.space.release(start.params, start.scale)
    for row in range(len(x)):

        def cost(point: np.ndarray, row: int = row) -> tuple[float, np.ndarray]:
            value, gradient, _ = surface.function(np.array([point], float), np.array([row]))
            return (-value[0], -gradient[0]) if np.isfinite(value[0]) else (np.inf, np.zeros(len(point)))

        found = minimise(cost, x[row].copy())
        if np.shape(found := getattr(found, "x", found)) != x[row].shape:
            raise ModelError(f"The optimiser must return {x.shape[1]} numbers, or an object that has them as `x`.")
        x[row] = found
    start = start._replace(params=problem.space.constrain(x, start.scale))
    return by_quasi_newton(problem, start, 0, EM_TOL if problem.settings.tol is None else problem.settings.tol, watcher)
