"""Quasi-Newton maximisation of many functions at once, so that each trial is one call of the batched kernels.

BFGS starts from, and is regularly reset to, curvature that is differenced from the exact gradient. That makes it
indifferent to units, and lets it prove convergence: the Newton step must promise less than `tol`, and no
direction may curve upwards. SciPy's optimisers take one function at a time and offer neither.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kalmanac.base import Outcome
from kalmanac.estimation.limited_memory import LimitedMemory
from kalmanac.estimation.metrics import DenseMetric, Metric
from kalmanac.estimation.surface import Surface

MANY_PARAMETERS = 120
"""Above this, no Hessian is formed, unless the search crawls without one, as among nearly collinear parameters."""

_PATIENCE, _LARGEST_HESSIAN = 300, 2000  # iterations, and parameters
_NEAR = 100  # a search that cannot move has converged if it is within so many negligible gains
_SUFFICIENT = 1e-4  # Armijo's share of the promised gain


class Maxima(NamedTuple):
    """Where each search ended."""

    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    outcome: np.ndarray
    iterations: np.ndarray
    curvature: np.ndarray  # the diagonal of the last negative Hessian
    newton_step: np.ndarray  # the last Newton step: on an asymptote it stays long while its gain vanishes
    gain: np.ndarray  # that it promised
    collapsed: np.ndarray  # the series whose variance vanished, or -1


class Running(NamedTuple):
    """Searches that are under way."""

    rows: np.ndarray
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    slope: np.ndarray  # along the step: twice the gain that it promises
    length: np.ndarray  # the share of the step to try
    age: np.ndarray  # steps since the curvature was measured

    def take(self, keep: np.ndarray) -> "Running":
        """Some of them."""
        return Running(*[array[keep] for array in self])


def quasi_newton(
    surface: Surface,
    x: np.ndarray,
    tol: float,
    max_iter: int,
    on_step: Callable[[Maxima], None] | None = None,
    gives_up: Callable[[Running], np.ndarray] | None = None,
    is_rough: bool = False,
) -> Maxima:
    """Maximise from each row of x. A row's path does not depend on the others.

    After each trial, `gives_up` may flag searches that are not worth finishing. They end as at `max_iter`.
    A rough search among many parameters does not prove that it has converged.
    """
    count, p = x.shape
    value, gradient, collapsed = surface.function(x, np.arange(count))
    defined = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    outcome = np.where(defined, Outcome.MAX_ITER if p else Outcome.CONVERGED, Outcome.BAD_START)
    curvature, newton_step, iterations = np.full((count, p), np.inf), np.zeros((count, p)), np.zeros(count, int)
    gain, none = np.full(count, np.inf), np.full(count, -1)
    result = Maxima(x.copy(), value, gradient, outcome, iterations, curvature, newton_step, gain, none)
    if on_step is not None:
        on_step(result)
    search, rows = _Search(surface, tol, max_iter, result, collapsed < 0, on_step, gives_up), defined.nonzero()[0]
    if p > MANY_PARAMETERS:
        for row in rows[:, None]:
            patience = min(max_iter, _PATIENCE) if p <= _LARGEST_HESSIAN else max_iter
            replace(search, max_iter=patience).run(row, LimitedMemory(proves=not is_rough))
            is_out_of_patience = outcome[row] == Outcome.MAX_ITER and max_iter > iterations[row] >= patience
            if p <= _LARGEST_HESSIAN and (is_out_of_patience or outcome[row] == Outcome.STALLED):
                outcome[row] = Outcome.MAX_ITER
                search.run(row, DenseMetric())
    elif p:
        search.run(rows, DenseMetric())
    return result


@dataclass
class _Search:
    surface: Surface
    tol: float
    max_iter: int
    result: Maxima
    sound_start: np.ndarray  # True if no variance had collapsed at the start; only then does a collapse end the search
    on_step: Callable[[Maxima], None] | None
    gives_up: Callable[[Running], np.ndarray] | None

    def run(self, rows: np.ndarray, metric: Metric) -> None:
        """Measure the curvature for all searches together, and follow each until it needs that again."""
        while len(rows):
            state, due = self._begin(rows, metric), [rows[:0]]
            while len(state.rows):
                state, ended, pauses = self._try(state, metric)
                if np.count_nonzero(leaving := ended | pauses):
                    due.append(state.rows[pauses & ~ended])
                    state = state.take(~leaving)
                    metric.keep(~leaving)
            rows = np.concatenate(due)

    def _longest(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        reach = np.where(self.surface.saturating, 1.0, 1.0 + np.abs(x))
        return 1 / (np.abs(step) / reach).max(axis=1, initial=1.0)

    def _begin(self, rows: np.ndarray, metric: Metric) -> Running:
        """The searches that go on, each with a Newton step. Those that have nothing left to gain end."""
        result = self.result
        x, value, gradient = result.x[rows], result.value[rows], result.gradient[rows]
        negligible = np.maximum(self.tol, 4 * self.surface.noise(x, value))
        newton = metric.renew(self.surface, x, rows, gradient, negligible)
        result.curvature[rows], result.newton_step[rows], result.gain[rows] = newton.sizes, newton.step, newton.gain
        step = np.where(((newton.gain >= negligible) & (newton.gain < np.inf))[:, None], newton.step, 0.0)
        # On a saddle, such as a variance at zero that should not be, the gradient shows no way off. Rounding can
        # feign one, so the way off is tried only where a failure would end the search as converged.
        if np.count_nonzero(newton.upward):
            sign = np.where(np.vecdot(newton.upward, gradient) < 0, -1, 1)
            step += newton.upward * (sign * (newton.gain < _NEAR * negligible))[:, None]
        finished = ~step.any(axis=1)
        result.outcome[rows[finished]] = np.where(newton.gain[finished] < np.inf, Outcome.CONVERGED, Outcome.STALLED)
        going, age = ~finished & (result.iterations[rows] < self.max_iter), np.zeros(len(rows), int)
        state = Running(rows, x, value, gradient, step, np.vecdot(step, gradient), self._longest(x, step), age)
        if np.count_nonzero(going) == len(going):
            return state
        metric.keep(going)
        return state.take(going)

    def _try(self, state: Running, metric: Metric) -> tuple[Running, np.ndarray, np.ndarray]:
        """One trial for each search. Also says which have ended, and which need their curvature measured."""
        result, rows = self.result, state.rows
        x = state.x + state.length[:, None] * state.step
        value, gradient, collapsed = self.surface.function(x, rows)
        noise = self.surface.noise(state.x, state.value)
        gained, promised = value - state.value, state.length * state.slope
        moved = (gained > _SUFFICIENT * promised + noise) & np.isfinite(gradient).all(axis=1)
        ended = moved & (collapsed >= 0)
        if np.count_nonzero(ended):
            ended &= self.sound_start[rows]
            result.outcome[rows[ended]], result.collapsed[rows[ended]] = Outcome.UNBOUNDED, collapsed[ended]
            moved &= ~ended
        failed = (~moved).nonzero()[0]
        if len(failed):
            x[failed], value[failed], gradient[failed] = state.x[failed], state.value[failed], state.gradient[failed]
        result.x[rows], result.value[rows], result.gradient[rows] = x, value, gradient
        result.iterations[rows] = iterations = result.iterations[rows] + moved
        if len(failed) < len(rows):
            metric.update(*damped(x - state.x, state.gradient - gradient, state.length[:, None] * state.gradient))
            if self.on_step is not None:
                self.on_step(result)

        step = metric.step(gradient)
        slope, length, age = np.vecdot(step, gradient), self._longest(x, step), state.age + moved
        negligible = np.maximum(self.tol, 4 * noise)
        is_flat = slope < 2 * negligible
        pauses = is_flat | (age >= metric.steps)
        if len(failed):  # these try a shorter step, unless it could gain only rounding
            peak = 0.5 * promised / np.maximum(promised - gained, 1e-300)  # of the parabola through what is known
            step[failed], slope[failed] = state.step[failed], state.slope[failed]
            length[failed] = (state.length * np.minimum(np.fmax(peak, 0.2), 0.5))[failed]
            can_gain = (np.maximum(promised, 1e-3 * state.length**2) > 4 * noise) & (promised < np.inf)
            pauses[failed] = ~can_gain[failed]
            if metric.is_exact and np.count_nonzero(stuck := ~moved & ~ended & pauses & (age == 0)):
                is_near = result.gain[rows[stuck]] < _NEAR * negligible[stuck]
                result.outcome[rows[stuck]] = np.where(is_near, Outcome.CONVERGED, Outcome.STALLED)
                ended |= stuck
        state = Running(rows, x, value, gradient, step, slope, length, age)
        ended |= (iterations >= self.max_iter) & ~is_flat
        return state, ended if self.gives_up is None else ended | (moved & self.gives_up(state)), pauses


def damped(move: np.ndarray, change: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A move, the `change` in gradient damped towards the `expected` one as Powell (1978) does, and their product."""
    seen, foreseen = np.vecdot(move, change), np.vecdot(move, expected)
    if np.count_nonzero(weak := seen < 0.2 * foreseen):
        share = np.where(weak, 0.8 * foreseen / np.where(weak, foreseen - seen, 1.0), 1.0)
        change = share[:, None] * change + (1 - share[:, None]) * expected
        seen = np.where(weak, 0.2 * foreseen, seen)
    return move, change, seen
