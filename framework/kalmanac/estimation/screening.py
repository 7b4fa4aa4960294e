"""Which of many points are worth following, beside the maximum at hand. Each kind of test is one batch."""

import math

import numpy as np

from kalmanac.engines.protocols import Evaluation, Objective
from kalmanac.estimation.searches import Searches

DISTINCT = 0.01
"""Maxima whose log-likelihoods differ by less count as one."""

_SMALL_MODEL = 20  # parameters; a larger model follows fewer points
_FOLLOWED = 5  # points of each kind, at most
_HALFWAY_GAIN = 0.45  # halfway to the top of a concave parabola 0.75 of the rise is gained; far less marks a valley
_NESTED_REACH = 15.0  # a variance whose removal costs more log-likelihood is not tried at zero


class Screen:
    """Points are (B, any number, p), with a row for each of the maxima `best`."""

    def __init__(self, objective: Objective, best: Searches) -> None:
        self._objective, self._space, self._best = objective, objective.model.space, best
        self._scales_exactly = np.zeros(len(best.params), bool)
        if objective.exact and self._space.scaling.any():
            larger = objective.evaluate(self._scaled(best.params, 4.0), best.datasets, gradient=False)
            self._scales_exactly = np.abs(_loglik_if_scaled(larger, 0.25) - best.loglik) < 1e-6

    def choose(self, zeroed: np.ndarray, spread: np.ndarray, alternatives: np.ndarray) -> tuple[Searches, Searches]:
        """Starts for the nested models that `zeroed` stands for, and the highest other points beyond a valley."""
        space, best = self._space, self._best
        points = np.concatenate([zeroed, spread, alternatives], axis=1)
        kinds = np.repeat(np.arange(3), [each.shape[1] for each in (zeroed, spread, alternatives)])
        is_new = (points != best.params[:, None]).any(axis=2)
        loglik = np.full(is_new.shape, np.nan)
        points[is_new], loglik[is_new] = self._at_best_size(points[is_new], is_new.nonzero()[0])
        rise = best.loglik[:, None] - loglik
        has_fewer = np.count_nonzero(points, axis=2) < np.count_nonzero(best.params, axis=1)[:, None]
        nested = self._highest(loglik, (kinds == 0) & has_fewer & (rise < _NESTED_REACH), 2 * _FOLLOWED)

        is_lower, is_promising = (kinds > 0) & (rise > DISTINCT), rise < -DISTINCT
        rows = is_lower.nonzero()[0]
        scale = best.scale[rows]
        halfway = (space.release(points[is_lower], scale) + space.release(best.params, best.scale)[rows]) / 2
        gained = self._at_best_size(space.constrain(halfway, scale), rows)[1] - loglik[is_lower]
        is_promising[is_lower] = gained < _HALFWAY_GAIN * rise[is_lower]
        others = [self._highest(loglik, is_promising & (kinds == kind), _FOLLOWED) for kind in (1, 2)]
        return self._starts(points, nested), self._starts(points, others[0] | others[1])

    def _starts(self, points: np.ndarray, chosen: np.ndarray) -> Searches:
        return self._best.take(chosen.nonzero()[0])._replace(params=points[chosen]).continued()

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
