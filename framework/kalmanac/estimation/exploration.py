"""Look for higher maxima than the one that a model's own start values led to.

Well-spread points are screened in one batch. The highest of those that a valley parts from the maximum at hand
are followed; the others would only lead back to it. The models that are nested by a variance of zero are fitted
too. Nothing here is random.
"""

import math

import numpy as np
from scipy.special import ndtri

from kalmanac.base import Outcome
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.methods import TOL
from kalmanac.estimation.searches import Monitor, Searches, best_searches, by_quasi_newton
from kalmanac.parameters.space import ParameterSpace

DISTINCT = 0.01
"""Maxima whose log-likelihoods differ by less count as one."""

_ROUNDS = 2  # a higher maximum has boundaries and alternatives of its own
_MAX_ITER = 200
_SMALL_MODEL = 20  # parameters; a larger model follows fewer points
_POINTS_PER_PARAMETER, _MOST_POINTS = 6, 48
_SHARE_AT_ZERO = 0.35  # of the variances among the spread points
_DECADES = 4  # over which the others range
_FOLLOWED = 5  # points of each kind, at most
_HALFWAY_GAIN = 0.45  # halfway to the top of a concave parabola 0.75 of the rise is gained; far less marks a valley
_NESTED_REACH = 15.0  # a variance whose removal costs more log-likelihood is not tried at zero


@np.errstate(all="ignore")
def explore(objective: Objective, first: Searches) -> Searches:
    """`first`, which has a row for each data set, and then the other maxima that were reached."""
    space, dynamics = objective.model.space, objective.model.dynamics
    max_iter, tol = objective.model.options.stopping_rule(_MAX_ITER, TOL)
    ends, best = [first], first.take(np.isin(first.outcome, (Outcome.CONVERGED, Outcome.STALLED)))
    for number in range(_ROUNDS):
        if not best.params.size:
            break
        x = space.release(best.params, best.scale)
        points = _with_each_variance_at(1.0, space, x)
        if number == 0:
            points = np.concatenate([points, _spread(space, x)], axis=1)
        starts = [
            _better_nested_models(objective, best, _values(space, _with_each_variance_at(0.0, space, x), best)),
            _on_other_hills(objective, best, _values(space, points, best)),
            _on_other_hills(objective, best, dynamics.alternatives(best.params, best.scale)),
        ]
        if not len((together := Searches.join(starts)).params):
            break
        found = by_quasi_newton(objective, together, max_iter, tol, Monitor())
        ends.append(found.take(found.outcome == Outcome.CONVERGED))
        both = Searches.join([best, ends[-1]])
        winners = both.take(best_searches(both))
        best = winners.take(winners.loglik > best.loglik + DISTINCT)
    return Searches.join(ends)


def _with_each_variance_at(factor: float, space: ParameterSpace, x: np.ndarray) -> np.ndarray:
    """(B, variances, p): each in turn at this multiple of its typical size."""
    in_turn = np.eye(len(space), dtype=bool)[space.variances]
    return np.where(in_turn, space.with_variances(x, np.full_like(x, factor))[:, None], x[:, None])


def _spread(space: ParameterSpace, x: np.ndarray) -> np.ndarray:
    """(B, points, p): each variance alone, then an even cover of the variances and the bounded parameters.

    Means and coefficients keep their estimates, unless the model has no other parameters.
    """
    varied = space.variances | space.saturating
    varied = varied if varied.any() else ~varied
    alone = np.eye(len(space))[space.variances][:_MOST_POINTS]
    shares = np.full((len(alone) + min(_POINTS_PER_PARAMETER * varied.sum(), _MOST_POINTS), len(space)), 0.5)
    shares[len(alone) :, varied] = _even_cover(len(shares) - len(alone), varied.sum())
    exponents = _DECADES * ((shares - _SHARE_AT_ZERO) / (1 - _SHARE_AT_ZERO) - 0.5)
    factors = np.where(shares < _SHARE_AT_ZERO, 0.0, 10**exponents)
    factors[: len(alone)] = alone
    around, normals = x.repeat(len(shares), axis=0), np.tile(1.5 * ndtri(shares), (len(x), 1))
    points = np.where(varied & ~space.variances, space.perturb(around, normals), around)
    return space.with_variances(points, np.tile(factors, (len(x), 1))).reshape(len(x), len(shares), -1)


def _even_cover(count: int, dimensions: int) -> np.ndarray:
    """Points in the unit cube, by steps of the powers of the root of x^(d + 1) = x + 1: a Kronecker sequence."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * root ** -np.arange(1.0, dimensions + 1)) % 1


def _values(space: ParameterSpace, points: np.ndarray, best: Searches) -> np.ndarray:
    flat = points.reshape(-1, len(space))
    return space.constrain(flat, best.scale.repeat(points.shape[1], axis=0)).reshape(points.shape)


def _better_nested_models(objective: Objective, best: Searches, points: np.ndarray) -> Searches:
    """Fit the models that hold the zero variances of points (B, any, p), and keep those that beat `best`."""
    tops = best.take(np.arange(len(points)).repeat(points.shape[1]))
    if not points.size:
        return tops
    params, loglik = _at_best_size(objective, points.reshape(tops.params.shape), tops.datasets)
    is_new = np.count_nonzero(params, axis=1) < np.count_nonzero(tops.params, axis=1)
    rows = _highest(loglik, is_new & (loglik > tops.loglik - _NESTED_REACH), points.shape, 2 * _FOLLOWED)
    if not len(rows):
        return tops.take(rows)
    nested = by_quasi_newton(objective, _after(tops, params).take(rows), 30, DISTINCT, Monitor(), holds_zeros=True)
    return _after(nested, nested.params).take(nested.loglik > tops.loglik[rows] - DISTINCT)


def _on_other_hills(objective: Objective, best: Searches, points: np.ndarray) -> Searches:
    """The highest of the points (B, any, p) that lie above `best`, or beyond a valley from it."""
    space, tops = objective.model.space, best.take(np.arange(len(points)).repeat(points.shape[1]))
    if not points.size:
        return tops
    params, loglik = _at_best_size(objective, points.reshape(tops.params.shape), tops.datasets)
    halfway = (space.release(params, tops.scale) + space.release(tops.params, tops.scale)) / 2
    gained = _at_best_size(objective, space.constrain(halfway, tops.scale), tops.datasets)[1] - loglik
    rise = tops.loglik - loglik
    promising = (rise < -DISTINCT) | ((rise > DISTINCT) & (gained < _HALFWAY_GAIN * rise))
    return _after(tops, params).take(_highest(loglik, promising, points.shape, _FOLLOWED))


def _highest(loglik: np.ndarray, eligible: np.ndarray, shape: tuple[int, ...], most: int) -> np.ndarray:
    """The rows of each data set's best few among points of the shape (B, any, p)."""
    count, n_points, p = shape
    ranking = np.argsort(np.where(eligible, -loglik, np.inf).reshape(count, n_points), axis=1, kind="stable")
    rows = (ranking[:, : min(most, math.ceil(most * _SMALL_MODEL / p))] + n_points * np.arange(count)[:, None]).ravel()
    return rows[eligible[rows]]


def _after(ended: Searches, params: np.ndarray) -> Searches:
    """New searches, whose count of iterations goes on from those that ended."""
    return Searches.at(params, ended.scale, ended.datasets)._replace(iterations=ended.iterations + 1)


def _at_best_size(objective: Objective, params: np.ndarray, datasets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points with all their variances multiplied by one factor, where that is better, and their likelihoods.

    If every variance of a Gaussian model is free, the slope of the likelihood in the logarithm of that factor is
    (S - n) / 2, with S the sum of the squared standardised innovations. The best factor is then S / n.
    """
    scaling = objective.model.space.scaling
    rescales = bool(objective.exact and scaling.any())
    loglik, score, collapsed = objective.evaluate(params, datasets, gradient=rescales)
    loglik = np.where(np.isfinite(loglik) & (collapsed < 0), loglik, np.nan)
    if not rescales:
        return params, loglik
    factor = 1 + 2 * (params * score)[:, scaling].sum(axis=1) / objective.model.n_obs[datasets]
    rescaled = np.where(scaling, params * np.fmax(factor, 0.01)[:, None], params)
    rescaled_loglik, _, collapsed = objective.evaluate(rescaled, datasets, gradient=False)
    better = (rescaled_loglik > loglik) & (collapsed < 0)
    return np.where(better[:, None], rescaled, params), np.where(better, rescaled_loglik, loglik)


def distinct_maxima(logliks: np.ndarray) -> tuple[float, ...]:
    """The heights of different maxima, the highest first."""
    ordered = np.sort(logliks)[::-1]
    return tuple(ordered[-np.diff(ordered, prepend=np.inf) > DISTINCT].tolist())
