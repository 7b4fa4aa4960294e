"""Quasi-Newton ascent of many functions at once, so that each iteration is one call of the batched kernels.

BFGS starts from, and is regularly reset to, a Hessian differenced from the exact gradient. That makes it
indifferent to units, and lets it prove convergence: the Newton step must promise less than `tol`, and no
direction may curve upwards. SciPy's optimisers take one function at a time and offer neither.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from kalmanac.estimation.surface import Surface, newton_metric

_SUFFICIENT = 1e-4  # Armijo's share of the promised gain
_UPWARD = 1e-4
_DUE = 10**9  # an age at which the curvature is differenced afresh


class Outcome(IntEnum):
    """How a search ended."""

    CONVERGED = 0
    EXHAUSTED = 1
    STALLED = 2
    UNBOUNDED = 3
    UNDEFINED = 4
    NOISY = 5


class Climb(NamedTuple):
    """Where each search ended."""

    x: np.ndarray
    value: np.ndarray
    outcome: np.ndarray
    iterations: np.ndarray
    curvature: np.ndarray  # the diagonal of the last negative Hessian
    drift: np.ndarray  # the last Newton step: on an asymptote it stays long while its gain vanishes
    runaway: np.ndarray


def climb(
    surface: Surface,
    x: np.ndarray,
    tol: float,
    max_iter: int,
    on_step: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None,
) -> Climb:
    """Maximise from each row of x. A row's path does not depend on the others."""
    count, p = x.shape
    rows, x = np.arange(count), x.copy()
    value, gradient, runaway = surface.function(x, rows)
    defined = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    result = Climb(
        x,
        value,
        np.where(defined, Outcome.EXHAUSTED if p else Outcome.CONVERGED, Outcome.UNDEFINED),
        np.zeros(count, int),
        np.full((count, p), np.inf),
        np.zeros((count, p)),
        np.full(count, -1),
    )
    state = _State(rows, x, value, gradient, np.zeros((count, p, p)), np.full(count, _DUE), runaway < 0)
    state = state.take(defined & (p > 0))
    if on_step is not None:
        on_step(result.x, result.value, result.iterations)
    for iteration in range(max_iter + 1):
        if not len(state.rows):
            break
        step, gain, slack = _plan(surface, state, tol, result)
        finished = (state.age == 0) & ~step.any(axis=1)
        if np.count_nonzero(finished):
            result.outcome[state.rows[finished]] = np.where(gain[finished] < np.inf, Outcome.CONVERGED, Outcome.STALLED)
            state, step, gain, slack = state.take(~finished), step[~finished], gain[~finished], slack[~finished]
        if iteration == max_iter or not len(state.rows):
            break
        state = _advance(surface, state, step, gain < 100 * slack, result)
        if on_step is not None:
            on_step(result.x, result.value, result.iterations)
    return result


class _State(NamedTuple):
    """The searches that are still running."""

    rows: np.ndarray
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    inverse: np.ndarray  # of the negative Hessian
    age: np.ndarray  # steps since it was differenced
    watched: np.ndarray  # whether a runaway flag would be news

    def take(self, keep: np.ndarray) -> "_State":
        return _State(*(array[keep] for array in self))


def _plan(surface: Surface, state: _State, tol: float, result: Climb) -> tuple[np.ndarray, ...]:
    """The next step, zero if there is nothing left to gain; the gain it promises; the gain that is negligible."""
    slack = np.maximum(tol, 4 * surface.precision * np.abs(state.value))
    step = (state.inverse @ state.gradient[..., None])[..., 0]
    gain = 0.5 * np.vecdot(step, state.gradient)
    due = ((gain < slack) | (state.age >= max(8, state.x.shape[1]))).nonzero()[0]
    if not len(due):
        return step, gain, slack
    gradient = state.gradient[due]
    (roots, directions, sizes), whitening = newton_metric(surface, state.x[due], state.rows[due], gradient)
    white = (gradient[:, None] @ whitening)[:, 0]
    newton, broken = (whitening @ white[..., None])[..., 0], np.isnan(roots[:, 0])
    state.inverse[due], state.age[due] = whitening @ whitening.mT, 0
    gain[due] = np.where(broken, np.inf, 0.5 * np.vecdot(white, white))
    result.curvature[state.rows[due]], result.drift[state.rows[due]] = sizes, newton
    newton[(gain[due] < slack[due]) | broken] = 0.0
    # On a saddle, such as a variance at zero that should not be, the gradient shows no way off.
    saddle = (roots[:, 0] < -max(_UPWARD, surface.precision**0.25)) & (gain[due] < 1e-3)
    if np.count_nonzero(saddle):
        way = directions[saddle, :, 0] / np.sqrt(-roots[saddle, :1])
        newton[saddle] += way * np.where(np.vecdot(way, gradient[saddle])[:, None] < 0, -1, 1)
    step[due] = newton
    return step, gain, slack


def _advance(surface: Surface, state: _State, step: np.ndarray, near: np.ndarray, result: Climb) -> _State:
    """Search along each step, update the curvature, and retire the searches that end."""
    reach = np.where(surface.saturating, 1.0, 1.0 + np.abs(state.x))
    length = 1 / np.maximum(1.0, (np.abs(step) / reach).max(axis=1))
    x, value, gradient, runaway, moved = _search_line(surface, state, step, length)
    ends = np.full(len(x), -1)
    everyone = np.count_nonzero(moved) == len(moved)
    if not everyone:
        ends[~moved & (state.age == 0)] = np.where(near, Outcome.CONVERGED, Outcome.STALLED)[~moved & (state.age == 0)]
    if np.count_nonzero(away := moved & state.watched & (runaway >= 0)):
        ends[away], result.runaway[state.rows[away]] = Outcome.UNBOUNDED, runaway[away]
        moved, everyone = moved & ~away, False
    if not everyone:
        x[~moved], value[~moved], gradient[~moved] = state.x[~moved], state.value[~moved], state.gradient[~moved]
    result.x[state.rows], result.value[state.rows] = x, value
    result.iterations[state.rows] += moved
    inverse = _bfgs(state.inverse, x - state.x, state.gradient - gradient, length[:, None] * state.gradient)
    state = _State(state.rows, x, value, gradient, inverse, np.where(moved, state.age + 1, _DUE), state.watched)
    if everyone:
        return state
    result.outcome[state.rows[ends >= 0]] = ends[ends >= 0]
    return state.take(ends < 0)


def _search_line(surface: Surface, state: _State, step: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
    """Shorten `length`, in place, until each step gains enough or could gain only rounding."""
    slope, noise = np.vecdot(step, state.gradient), surface.precision * (np.abs(state.value) + 1)
    x = state.x + length[:, None] * step
    value, gradient, runaway = surface.function(x, state.rows)
    for _ in range(30):
        gained = value - state.value
        moved = (gained > _SUFFICIENT * length * slope + noise) & np.isfinite(gradient).all(axis=1)
        if np.count_nonzero(moved) == len(moved):
            break
        again = np.flatnonzero(~moved & (np.maximum(length * slope, 1e-3 * length**2) > 4 * noise))
        if not len(again):
            break
        promised = (length * slope)[again]
        peak = 0.5 * promised / np.maximum(promised - gained[again], 1e-300)  # of the parabola through what is known
        length[again] *= np.minimum(np.fmax(peak, 0.2), 0.5)
        x[again] = state.x[again] + length[again, None] * step[again]
        value[again], gradient[again], runaway[again] = surface.function(x[again], state.rows[again])
    return x, value, gradient, runaway, moved


def _bfgs(inverse: np.ndarray, move: np.ndarray, change: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The BFGS update, with the `change` in gradient damped towards the `expected` one as Powell (1978) does."""
    seen, foreseen = np.vecdot(move, change), np.vecdot(move, expected)
    if np.count_nonzero(weak := seen < 0.2 * foreseen):
        share = np.where(weak, 0.8 * foreseen / np.where(weak, foreseen - seen, 1.0), 1.0)
        change = share[:, None] * change + (1 - share[:, None]) * expected
        seen = np.where(weak, 0.2 * foreseen, seen)
    move = move / np.where(seen > 0, seen, np.inf)[:, None]
    mapped = (inverse @ change[..., None])[..., 0]
    half = move[:, :, None] * (0.5 * (seen + np.vecdot(change, mapped))[:, None] * move - mapped)[:, None, :]
    return inverse + half + half.mT
