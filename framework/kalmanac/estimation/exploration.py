"""Look for higher maxima than the one that a model's own start values led to.

Well-spread points are screened in one batch. The highest of those that a valley parts from the maximum at hand
are followed; the others would only lead back to it. The models that are nested by a variance of zero are fitted
too. Nothing here is random.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.special import ndtri

from kalmanac.base import Outcome
from kalmanac.engines.dynamics import Dynamics
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.methods import ROUGH_TOL, WARM_UP, warmed_up
from kalmanac.estimation.quasi_newton import MANY_PARAMETERS, Running
from kalmanac.estimation.screening import DISTINCT, Screen
from kalmanac.estimation.searches import Monitor, Searches, best_searches, by_quasi_newton
from kalmanac.parameters.space import ParameterSpace

_ROUNDS = 2  # a higher maximum has boundaries and alternatives of its own
_MAX_ITER = 200
_POINTS_PER_PARAMETER, _MOST_POINTS = 6, 48
_SHARE_AT_ZERO = 0.35  # of the variances among the spread points
_DECADES = 4  # over which the others range


@runtime_checkable
class HasOtherStarts(Protocol):
    """Dynamics with start values that are worth following however unlikely they look."""

    def with_other_starts(self) -> Sequence[Dynamics]:
        """The same dynamics, each with another `start`."""


@np.errstate(all="ignore")
def explore(objective: Objective, first: Searches) -> Searches:
    """`first`, which has a row for each data set, and then the other maxima that were reached."""
    space, dynamics = objective.model.space, objective.model.dynamics
    ends, best = [first], first.take((first.outcome == Outcome.CONVERGED) | (first.outcome == Outcome.STALLED))
    for number in range(_ROUNDS):
        if not best.params.size:
            break
        screen, x = Screen(objective, best), space.release(best.params, best.scale)
        points = [_with_each_variance_at(0.0, space, x, best), _with_each_variance_at(1.0, space, x, best)]
        points += [_spread(space, x)] if number == 0 else []
        spread = _values(space, np.concatenate(points, axis=1), best)
        starts, held = screen.choose(spread, dynamics.alternatives(best.params, best.scale))
        starts = Searches.join([starts, *(_other_starts(objective, best) if number == 0 else [])])
        held = np.concatenate([held, np.full(len(starts.params) - len(held), -1)])
        found, is_nested = _follow(objective, best, starts, held[:, None] == np.arange(len(space))), held >= 0
        beats_best = found.loglik > best.loglik[np.searchsorted(best.datasets, found.datasets)] + DISTINCT / 2
        released = _follow(objective, best, found.take(is_nested & beats_best).continued())
        found = Searches.join([found.take(~is_nested), released])
        ends.append(found.take(found.outcome == Outcome.CONVERGED))
        both = Searches.join([best, ends[-1]])
        winners = both.take(best_searches(both))
        best = winners.take(winners.loglik > best.loglik + DISTINCT)
    return Searches.join(ends)


def _other_starts(objective: Objective, best: Searches) -> Iterator[Searches]:
    model = objective.model
    for dynamics in model.dynamics.with_other_starts() if isinstance(model.dynamics, HasOtherStarts) else []:
        params = replace(model, dynamics=dynamics).start.candidates[best.datasets, 0]
        is_new = ~np.isclose(params, model.start.candidates[best.datasets, 0], atol=0).all(axis=1)
        if is_new.any():
            yield warmed_up(objective, best._replace(params=params).take(is_new).continued(), WARM_UP, Monitor())


def _follow(objective: Objective, best: Searches, starts: Searches, held: np.ndarray | None = None) -> Searches:
    """Search from each start, roughly, or until it is seen to lead back to `best` or to end well below it."""
    if not len(starts.params):
        return starts
    space, tops = objective.model.space, best.take(np.searchsorted(best.datasets, starts.datasets))
    targets = space.release(tops.params, tops.scale)
    is_root = space.variances & ~space.saturating  # whose sign does not matter

    def gives_up(state: Running) -> np.ndarray:
        target, deficit, gain = targets[state.rows], tops.loglik[state.rows] - state.value, 0.5 * state.slope
        way = np.where(is_root, np.copysign(target, state.x), target) - state.x
        # On the top of the known hill, which is a parabola, the slope along the way there is twice the deficit.
        is_on_top = (deficit < 1) & (np.abs(np.vecdot(state.gradient, way) - 2 * deficit) < 0.7 * deficit)
        is_as_high = (gain < DISTINCT / 3) & (np.abs(deficit - gain) < DISTINCT / 2)
        is_hopeless = (gain < 0.5) & (deficit > 0.3 + 20 * gain)
        return (is_on_top & (gain < 1.5 * deficit)) | is_as_high | is_hopeless

    max_iter, tol = objective.model.options.stopping_rule(_MAX_ITER, ROUGH_TOL)
    return by_quasi_newton(objective, starts, max_iter, tol, held=held, gives_up=gives_up, is_rough=True)


def _with_each_variance_at(factor: float, space: ParameterSpace, x: np.ndarray, best: Searches) -> np.ndarray:
    """(B, variances, p): each in turn at this multiple of its typical size; of very many, the smallest."""
    positions = np.flatnonzero(space.variances)[None]
    if positions.size > _most_points(space):
        order = np.argsort((best.params / best.scale)[:, space.variances], axis=1, kind="stable")
        positions = positions[0, order[:, : _most_points(space)]]
    in_turn = positions[..., None] == np.arange(len(space))
    return np.where(in_turn, space.with_variances(x, np.full_like(x, factor))[:, None], x[:, None])


def _spread(space: ParameterSpace, x: np.ndarray) -> np.ndarray:
    """(B, points, p): each variance alone, then an even cover of the variances and the bounded parameters.

    Means and coefficients keep their estimates, unless the model has no other parameters.
    """
    varied = space.variances | space.saturating
    varied = varied if varied.any() else ~varied
    alone = np.flatnonzero(space.variances)[: _most_points(space), None] == np.arange(len(space))
    shares = np.full((len(alone) + min(_POINTS_PER_PARAMETER * varied.sum(), _most_points(space)), len(space)), 0.5)
    shares[len(alone) :, varied] = _even_cover(len(shares) - len(alone), varied.sum())
    exponents = _DECADES * ((shares - _SHARE_AT_ZERO) / (1 - _SHARE_AT_ZERO) - 0.5)
    factors = np.where(shares < _SHARE_AT_ZERO, 0.0, 10**exponents)
    factors[: len(alone)] = alone
    factors[~factors[:, space.variances].any(axis=1)] = 1.0
    around, normals = x.repeat(len(shares), axis=0), np.tile(1.5 * ndtri(shares), (len(x), 1))
    points = np.where(varied & ~space.variances, space.perturb(around, normals), around)
    return space.with_variances(points, np.tile(factors, (len(x), 1))).reshape(len(x), len(shares), -1)


def _most_points(space: ParameterSpace) -> int:
    return _MOST_POINTS if len(space) <= MANY_PARAMETERS else _MOST_POINTS // 8


def _even_cover(count: int, dimensions: int) -> np.ndarray:
    """Points in the unit cube, by steps of the powers of the root of x^(d + 1) = x + 1: a Kronecker sequence."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * root ** -np.arange(1.0, dimensions + 1)) % 1


def _values(space: ParameterSpace, points: np.ndarray, best: Searches) -> np.ndarray:
    flat = points.reshape(-1, len(space))
    return space.constrain(flat, best.scale.repeat(points.shape[1], axis=0)).reshape(points.shape)


def distinct_maxima(logliks: np.ndarray, n_params: int) -> tuple[float, ...]:
    """The heights of different maxima, the highest first."""
    ordered = np.sort(logliks)[::-1]
    least_gap = DISTINCT if n_params <= MANY_PARAMETERS else 1.0  # the lower ones are then known only roughly
    return tuple(ordered[-np.diff(ordered, prepend=np.inf) > least_gap].tolist())
