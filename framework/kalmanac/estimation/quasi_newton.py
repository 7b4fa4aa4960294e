"""Quasi-Newton maximisation of many functions at once, so that each iteration is one call of the batched kernels.

BFGS starts from, and is regularly reset to, a Hessian differenced from the exact gradient. That makes it
indifferent to units, and lets it prove convergence: the Newton step must promise less than `tol`, and no
direction may curve upwards. SciPy's optimisers take one function at a time and offer neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kalmanac.base import Outcome
from kalmanac.estimation.surface import Surface, newton_metric

_SUFFICIENT = 1e-4  # Armijo's share of the promised gain
_UPWARD = 1e-4  # upward curvature, relative to the diagonal, that marks a saddle
_STALE = 10**9  # an age at which the curvature is differenced afresh


class Maxima(NamedTuple):
    """Where each search ended."""

    x: np.ndarray
    value: np.ndarray
    outcome: np.ndarray
    iterations: np.ndarray
    curvature: np.ndarray  # the diagonal of the last negative Hessian
    newton_step: np.ndarray  # the last Newton step: on an asymptote it stays long while its gain vanishes
    collapsed: np.ndarray  # the series whose variance vanished, or -1


def quasi_newton(
    surface: Surface,
    x: np.ndarray,
    tol: float,
    max_iter: int,
    on_step: Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None = None,
) -> Maxima:
    """Maximise from each row of x. A row's path does not depend on the others."""
    count, p = x.shape
    rows, x = np.arange(count), x.copy()
    value, gradient, collapsed = surface.function(x, rows)
    defined = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    outcome = np.where(defined, Outcome.MAX_ITER if p else Outcome.CONVERGED, Outcome.BAD_START)
    curvature, newton_step = np.full((count, p), np.inf), np.zeros((count, p))
    result = Maxima(x, value, outcome, np.zeros(count, int), curvature, newton_step, np.full(count, -1))
    state = _Running(rows, x, value, gradient, np.zeros((count, p, p)), np.full(count, _STALE), collapsed < 0)
    state = state.take(defined & (p > 0))
    if on_step is not None:
        on_step(result.x, result.value, result.iterations)
    for iteration in range(max_iter + 1):
        if not len(state.rows):
            break
        step, gain, negligible = _next_step(surface, state, tol, result)
        finished = (state.age == 0) & ~step.any(axis=1)
        if np.count_nonzero(finished):
            result.outcome[state.rows[finished]] = np.where(gain[finished] < np.inf, Outcome.CONVERGED, Outcome.STALLED)
            going = ~finished
            state, step, gain, negligible = state.take(going), step[going], gain[going], negligible[going]
        if iteration == max_iter or not len(state.rows):
            break
        state = _advance(surface, state, step, gain < 100 * negligible, result)
        if on_step is not None:
            on_step(result.x, result.value, result.iterations)
    return result


class _Running(NamedTuple):
    """The searches that are still running."""

    rows: np.ndarray
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    inverse: np.ndarray  # of the negative Hessian
    age: np.ndarray  # steps since it was differenced
    sound_start: np.ndarray  # True if no variance had collapsed at the start; only then does a collapse end the search

    def take(self, keep: np.ndarray) -> "_Running":
        return _Running(*(array[keep] for array in self))


def _next_step(surface: Surface, state: _Running, tol: float, result: Maxima) -> tuple[np.ndarray, ...]:
    """The next step, zero if there is nothing left to gain; the gain it promises; the gain that is negligible."""
    negligible = np.maximum(tol, 4 * surface.relative_error * np.abs(state.value))
    step = (state.inverse @ state.gradient[..., None])[..., 0]
    gain = 0.5 * np.vecdot(step, state.gradient)
    stale = ((gain < negligible) | (state.age >= max(8, state.x.shape[1]))).nonzero()[0]
    if not len(stale):
        return step, gain, negligible
    gradient = state.gradient[stale]
    (roots, directions, sizes), whitening = newton_metric(surface, state.x[stale], state.rows[stale], gradient)
    white = (gradient[:, None] @ whitening)[:, 0]
    newton, broken = (whitening @ white[..., None])[..., 0], np.isnan(roots[:, 0])
    state.inverse[stale], state.age[stale] = whitening @ whitening.mT, 0
    gain[stale] = np.where(broken, np.inf, 0.5 * np.vecdot(white, white))
    result.curvature[state.rows[stale]], result.newton_step[state.rows[stale]] = sizes, newton
    newton[(gain[stale] < negligible[stale]) | broken] = 0.0
    # On a saddle, such as a variance at zero that should not be, the gradient shows no way off.
    saddle = (roots[:, 0] < -max(_UPWARD, surface.relative_error**0.25)) & (gain[stale] < 1e-3)
    if np.count_nonzero(saddle):
        way = directions[saddle, :, 0] / np.sqrt(-roots[saddle, :1])
        newton[saddle] += way * np.where(np.vecdot(way, gradient[saddle])[:, None] < 0, -1, 1)
    step[stale] = newton
    return step, gain, negligible


def _advance(surface: Surface, state: _Running, step: np.ndarray, near: np.ndarray, result: Maxima) -> _Running:
    """Search along each step, update the curvature, and retire the searches that end.

    A search that cannot move has converged if it is `near` its maximum, and else has stalled.
    """
    reach = np.where(surface.saturating, 1.0, 1.0 + np.abs(state.x))
    length = 1 / np.maximum(1.0, (np.abs(step) / reach).max(axis=1))
    x, value, gradient, collapsed, moved = _line_search(surface, state, step, length)
    outcomes = np.full(len(x), -1)
    all_moved = np.count_nonzero(moved) == len(moved)
    if not all_moved:
        stuck = ~moved & (state.age == 0)  # even with a fresh Hessian
        outcomes[stuck] = np.where(near[stuck], Outcome.CONVERGED, Outcome.STALLED)
    if np.count_nonzero(unbounded := moved & state.sound_start & (collapsed >= 0)):
        outcomes[unbounded], result.collapsed[state.rows[unbounded]] = Outcome.UNBOUNDED, collapsed[unbounded]
        moved, all_moved = moved & ~unbounded, False
    if not all_moved:
        x[~moved], value[~moved], gradient[~moved] = state.x[~moved], state.value[~moved], state.gradient[~moved]
    result.x[state.rows], result.value[state.rows] = x, value
    result.iterations[state.rows] += moved
    inverse = _bfgs(state.inverse, x - state.x, state.gradient - gradient, length[:, None] * state.gradient)
    state = _Running(state.rows, x, value, gradient, inverse, np.where(moved, state.age + 1, _STALE), state.sound_start)
    if all_moved:
        return state
    result.outcome[state.rows[outcomes >= 0]] = outcomes[outcomes >= 0]
    return state.take(outcomes < 0)


def _line_search(surface: Surface, state: _Running, step: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
    """Shorten `length`, in place, until each step gains enough or could gain only rounding."""
    slope, noise = np.vecdot(step, state.gradient), surface.relative_error * (np.abs(state.value) + 1)
    x = state.x + length[:, None] * step
    value, gradient, collapsed = surface.function(x, state.rows)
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
        value[again], gradient[again], collapsed[again] = surface.function(x[again], state.rows[again])
    return x, value, gradient, collapsed, moved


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
