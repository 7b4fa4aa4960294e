"""Look for higher maxima than the one that a model's own start values led to.

Well-spread points are screened in one batch. The highest of those that a valley parts from the maximum at hand
are followed; the others would only lead back to it. The models that are nested by a variance of zero are fitted
too. Nothing here is random.
"""

import numpy as np
from scipy.special import ndtri

from kalmanac.base import Outcome
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.methods import ROUGH_TOL
from kalmanac.estimation.quasi_newton import MANY_PARAMETERS, Running
from kalmanac.estimation.screening import DISTINCT, Screen
from kalmanac.estimation.searches import Searches, best_searches, by_quasi_newton
from kalmanac.parameters.space import ParameterSpace

_ROUNDS = 2  # a higher maximum has boundaries and alternatives of its own
_MAX_ITER = 200
_POINTS_PER_PARAMETER, _MOST_POINTS = 6, 48
_SHARE_AT_ZERO = 0.35  # of the variances among the spread points
_DECADES = 4  # over which the others range
NEAR, PULL, GAIN, ROUGH = 1.0, 0.7, 1.5, 0.003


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
        zeroed, spread = np.split(_values(space, np.concatenate(points, axis=1), best), [points[0].shape[1]], axis=1)
        nested, others = screen.choose(zeroed, spread, dynamics.alternatives(best.params, best.scale))
        starts = Searches.join([nested, others])
        is_nested = np.arange(len(starts.params)) < len(nested.params)
        found = _follow(objective, best, starts, is_nested[:, None] & space.variances & (starts.params == 0))
        beats_best = found.loglik > best.loglik[np.searchsorted(best.datasets, found.datasets)] + DISTINCT / 2
        released = _follow(objective, best, found.take(is_nested & beats_best).continued())
        found = Searches.join([found.take(~is_nested), released])
        ends.append(found.take(found.outcome == Outcome.CONVERGED))
        both = Searches.join([best, ends[-1]])
        winners = both.take(best_searches(both))
        best = winners.take(winners.loglik > best.loglik + DISTINCT)
    return Searches.join(ends)


def _follow(objective: Objective, best: Searches, starts: Searches, held: np.ndarray | None = None) -> Searches:
    """Search from each start, until it is seen to lead back to `best`. One that holds variances ends roughly."""
    if not len(starts.params):
        return starts
    space, tops = objective.model.space, best.take(np.searchsorted(best.datasets, starts.datasets))
    targets, is_rough = space.release(tops.params, tops.scale), np.zeros(len(tops.params), bool)
    is_rough = is_rough if held is None else held.any(axis=1)
    is_root = space.variances & ~space.saturating  # whose sign does not matter

    def gives_up(state: Running) -> np.ndarray:
        target, short = targets[state.rows], tops.loglik[state.rows] - state.value
        gain, way = 0.5 * state.slope, np.where(is_root, np.copysign(target, state.x), target) - state.x
        pull = np.vecdot(state.gradient, way)  # on a parabola, twice what it falls short by
        returns = (short < NEAR) & (np.abs(pull - 2 * short) < PULL * short) & (gain < GAIN * short)
        return returns | ((gain < ROUGH) & (is_rough[state.rows] | (np.abs(short - gain) < DISTINCT / 2)))

    max_iter, tol = objective.model.options.stopping_rule(_MAX_ITER, ROUGH_TOL)
    return by_quasi_newton(objective, starts, max_iter, tol, held=held, gives_up=gives_up)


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


def distinct_maxima(logliks: np.ndarray) -> tuple[float, ...]:
    """The heights of different maxima, the highest first."""
    ordered = np.sort(logliks)[::-1]
    return tuple(ordered[-np.diff(ordered, prepend=np.inf) > DISTINCT].tolist())
