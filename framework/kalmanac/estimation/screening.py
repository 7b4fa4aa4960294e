"""Which of many points are worth following, beside the maximum at hand. Each kind of test is one batch."""

import math

import numpy as np

from kalmanac.engines.protocols import Evaluation, Objective
from kalmanac.estimation.searches import Searches

DISTINCT = 0.01
"""Maxima whose log-likelihoods differ by less count as one."""

_SMALL_MODEL = 20  # parameters; a larger model follows fewer points
_FOLLOWED, _FOLLOWED_ALTERNATIVES = 5, 10  # points, at most
_HALFWAY_GAIN = 0.45  # halfway to the top of a concave parabola 0.75 of the rise is gained; far less marks a valley
_FAR_BELOW = 40.0  # in log-likelihood
_NESTED_REACH = np.array([15.0, 4.0, 4.0, 4.0])  # how far below the maximum each start of a nested model may lie


class Screen:
    """Points are (B, any number, p), with a row for each of the maxima `best`."""

    def __init__(self, objective: Objective, best: Searches) -> None:
        self._objective, self._space, self._best = objective, objective.model.space, best
        self._scales_exactly = np.zeros(len(best.params), bool)
        if objective.exact and self._space.scaling.any():
            larger = objective.evaluate(self._scaled(best.params, 4.0), best.datasets, gradient=False)
            self._scales_exactly = np.abs(_loglik_if_scaled(larger, 0.25) - best.loglik) < 1e-6

    def choose(self, spread: np.ndarray, alternatives: np.ndarray) -> tuple[Searches, np.ndarray]:
        """Searches from the best points, and the variance that each is to hold at zero, or -1."""
        points = np.concatenate([spread, alternatives], axis=1)
        is_alternative = np.arange(points.shape[1]) >= spread.shape[1]
        is_new = (points != self._best.params[:, None]).any(axis=2)
        is_new &= points[..., self._space.variances].any(axis=2) | ~self._scales_exactly[:, None]  # else none is random
        loglik = np.full(is_new.shape, np.nan)
        points[is_new], loglik[is_new] = self._at_best_size(points[is_new], is_new.nonzero()[0])
        rows, columns = self._on_other_hills(points, loglik, is_alternative).nonzero()
        nested_rows, nested_columns, held = self._in_nested_models(points, loglik)
        rows, columns = np.concatenate([nested_rows, rows]), np.concatenate([nested_columns, columns])
        starts = self._best.take(rows)._replace(params=points[rows, columns]).continued()
        return starts, np.concatenate([held, np.full(len(rows) - len(held), -1)])

    def _in_nested_models(self, points: np.ndarray, loglik: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each variance that the maximum has, the highest points without it: rows, columns, and that variance."""
        positions, best = np.flatnonzero(self._space.variances), self._best
        lacks = (points[..., positions] == 0) & (best.params[:, None, positions] != 0) & ~np.isnan(loglik[..., None])
        heights = np.where(lacks, loglik[..., None], -np.inf)
        columns = np.argsort(-heights, axis=1, kind="stable")[:, : len(_NESTED_REACH)]
        tops = np.take_along_axis(heights, columns, axis=1)
        is_in_reach = tops > best.loglik[:, None, None] - _NESTED_REACH[: tops.shape[1], None]
        chosen = self._highest(tops.reshape(len(tops), -1), is_in_reach.reshape(len(tops), -1), 2 * _FOLLOWED)
        rows, places, which = chosen.reshape(tops.shape).nonzero()
        return rows, columns[rows, places, which], positions[which]

    def _on_other_hills(self, points: np.ndarray, loglik: np.ndarray, is_alternative: np.ndarray) -> np.ndarray:
        """Flags for the highest points that lie above the maximum, or from which half of the way to it gains little.

        Where variances alone are spread, that is common even on the maximum's own hill. So of those that lie far below
        it, one is followed, and others only if the way dips.
        """
        rise, only_variances = self._best.loglik[:, None] - loglik, not self._space.saturating.any()
        is_lower, halfway = rise > DISTINCT, np.full(loglik.shape, np.nan)
        if only_variances and len(self._space) < _SMALL_MODEL:
            is_lower &= (rise < _FAR_BELOW) | self._highest(loglik, is_lower, 2 * _FOLLOWED)
        halfway[is_lower] = self._on_the_way(points, is_lower, [0.5])[0]
        in_doubt = (rise < -DISTINCT) | (halfway - loglik < _HALFWAY_GAIN * rise)
        chosen = self._highest(loglik, in_doubt & ~is_alternative, _FOLLOWED)
        is_far = chosen & (rise > _FAR_BELOW) & (halfway > loglik) & ~self._highest(loglik, chosen, 1)
        if np.count_nonzero(is_far) and only_variances:
            way = np.vstack([loglik[is_far], self._on_the_way(points, is_far, [0.1, 0.25]), halfway[is_far]])
            chosen[is_far] = (np.diff(way, axis=0) < 0).any(axis=0)
        return chosen | self._highest(loglik, in_doubt & is_alternative, _FOLLOWED_ALTERNATIVES)

    def _on_the_way(self, points: np.ndarray, chosen: np.ndarray, shares: list[float]) -> np.ndarray:
        """(shares, chosen): the heights at these shares of the way from the chosen points to their maxima."""
        space, best, rows = self._space, self._best, chosen.nonzero()[0]
        start, end = space.release(points[chosen], best.scale[rows]), space.release(best.params, best.scale)[rows]
        x, rows = np.concatenate([start + share * (end - start) for share in shares]), np.tile(rows, len(shares))
        return self._at_best_size(space.constrain(x, best.scale[rows]), rows)[1].reshape(len(shares), len(start))

    def _highest(self, loglik: np.ndarray, eligible: np.ndarray, most: int) -> np.ndarray:
        """Flags for the best few eligible points of each row."""
        places = np.where(eligible, -loglik, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
        return eligible & (places < min(most, math.ceil(most * _SMALL_MODEL / len(self._space))))

    def _at_best_size(self, params: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points (any, p) with all their variances multiplied by one factor where that is better, and their heights.

        If every variance of a Gaussian model is free, the best factor is the mean squared standardised innovation,
        and the new height follows from the old. Otherwise that factor is only tried.
        """
        if not len(params):
            return params, np.zeros(0)
        datasets = self._best.datasets[rows]
        found = self._objective.evaluate(params, datasets, gradient=False)
        loglik = _height(found)
        if not (self._objective.exact and self._space.scaling.any()):
            return params, loglik
        factor = np.fmax(found.squares[:, 0] / found.squares[:, 1], 0.01)
        rescaled, height = self._scaled(params, factor[:, None]), _loglik_if_scaled(found, factor)
        if np.count_nonzero(tried := ~self._scales_exactly[rows]):
            height[tried] = _height(self._objective.evaluate(rescaled[tried], datasets[tried], gradient=False))
        better = height > loglik
        return np.where(better[:, None], rescaled, params), np.where(better, height, loglik)

    def _scaled(self, params: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        return np.where(self._space.scaling, params * factor, params)


def _height(found: Evaluation) -> np.ndarray:
    return np.where(np.isfinite(found.loglik) & (found.collapsed < 0), found.loglik, np.nan)


def _loglik_if_scaled(found: Evaluation, factor: np.ndarray | float) -> np.ndarray:
    squares, count = found.squares.T
    return found.loglik - 0.5 * (count * np.log(factor) + squares / factor - squares)
