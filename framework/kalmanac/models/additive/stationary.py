"""Stationary processes that have no period: autoregressions, and those of Matérn."""

import math
from typing import Any

import numpy as np

from kalmanac.base import require_memory
from kalmanac.data import scales
from kalmanac.models.additive.process import Disturbance, Matrices, Process, Survey, numbered_states, summed
from kalmanac.models.additive.variogram import first_above, mean_square_differences
from kalmanac.parameters.constraints import Length, Polynomial
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import stationary_cov, stationary_cov_adjoint
from kalmanac_backends import decay_terms

_APART = 8.0  # the ratio of the range at which a first Matérn process starts to that of a second


class Lags(Process):
    """An autoregression, whose states are its latest values."""

    def __init__(self, name: str, prefix: str, order: int, var: Any) -> None:
        require_memory(80 * order**2, f"An autoregression of order {order:,}", "Lower its order.")
        self.name, self.states = name, numbered_states(prefix, order)
        self.observed, self.diffuse = np.arange(order) == 0, np.zeros(order, bool)
        self.disturbances = [Disturbance(f"{prefix}_var", var, 0.7, [0])]
        self._shift, self._noise = np.eye(order, k=-1)[None], np.diag(self.observed * 1.0)[None]

    def declare(self, space: ParameterSpace, variances: np.ndarray) -> None:
        self.own = space.add(self.states[0], range(1, len(self.states) + 1), Polynomial())

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        transition = self._shift.repeat(len(params), axis=0)
        transition[:, 0] = params[:, self.own]
        start = stationary_cov(transition, self._noise.repeat(len(params), axis=0))
        return Matrices(transition[:, None], [self._noise[None]], start)

    def adjoint(self, params: np.ndarray, intervals: np.ndarray, at: Matrices, by: Matrices) -> np.ndarray:
        through_start = stationary_cov_adjoint(at.transition[:, 0], at.start, by.start)[0]
        return np.asarray(by.transition[:, 0, 0] + through_start[:, 0])

    def own_starts(self, survey: Survey) -> tuple[list[Any], Any]:
        """Yule-Walker; and beside a trend, which hides it, a persistent one too."""
        stationary = scales.changes(survey.y) if survey.has_trend else survey.y
        partials = scales.partial_autocorrelations(stationary, len(self.own))
        candidates = [Polynomial().constrain(np.arctanh(partials)) / (1 + survey.rank)]
        return candidates + ([0.8 * self.observed] if survey.has_trend else []), 1.0


class MaternProcess(Process):
    """(d/dx + 1)^k f = white noise, where x is time times sqrt(2 k - 1) / range (Hartikainen and Särkkä 2010).

    The states are f and its derivatives in x, so no matrix depends on the unit of time. With the drift F and the
    nilpotent N = F + I, the transition is exp(-x) (I + N x + ...). The noise is the integral of the square of its
    last column, which is a sum of incomplete gamma functions.
    """

    def __init__(self, name: str, order: int, var: Any, guess: float | None) -> None:
        self.name, self.states, self._guess = name, numbered_states(name, order), guess
        self.observed, self.diffuse = np.arange(order) == 0, np.zeros(order, bool)
        self.disturbances = [Disturbance(f"{name}_var", var, 0.7, range(order), power=0)]
        self._drift = np.eye(order, k=1)
        self._drift[-1] = [-math.comb(order, j) for j in range(order)]
        self._powers = np.array([np.linalg.matrix_power(self._drift + np.eye(order), j) for j in range(order)])
        self._integrals = np.zeros((2 * order - 1, order, order))
        for i, j in np.ndindex(order, order):
            product = np.outer(self._powers[i, :, -1], self._powers[j, :, -1])
            self._integrals[i + j] += math.comb(i + j, i) / 2 ** (i + j + 1) * product
        self._intensity = 1 / self._integrals[:, 0, 0].sum()  # of the white noise that gives f a variance of 1
        self._integrals *= self._intensity

    def declare(self, space: ParameterSpace, variances: np.ndarray) -> None:
        self.own = space.add(f"{self.name}_range", None, Length())

    def matrices(self, params: np.ndarray, intervals: np.ndarray) -> Matrices:
        powers, gammas = decay_terms(intervals * self._rate(params), len(self.states))
        return Matrices(
            _combined(powers, self._powers), [_combined(gammas, self._integrals)], self._integrals.sum(0)[None]
        )

    def adjoint(self, params: np.ndarray, intervals: np.ndarray, at: Matrices, by: Matrices) -> np.ndarray:
        """In x, the transition's slope is F times it, and the noise's the square of its last column."""
        last = at.transition[..., -1]
        slopes = np.einsum("bsij,bsij->bs", _combined(at.transition, self._drift), by.transition)
        slopes += self._intensity * np.einsum("bsi,bsij,bsj->bs", last, by.noises[0], last)
        return np.asarray(-summed(slopes * intervals)[:, None] * self._rate(params) / params[:, self.own])

    def variance_starts(self, survey: Survey) -> list[np.ndarray]:
        y = scales.centred(survey.y) if survey.has_trend else survey.y
        return [scales.positive(0.7 * scales.mean(y * y), survey.size) / _APART**survey.rank]

    def own_starts(self, survey: Survey) -> tuple[list[Any], Any]:
        """The lag at which the variogram is halfway up; and beside a trend, which hides it, a short one too."""
        lags, squares = mean_square_differences(survey.y, order=1)
        halfway = first_above(squares, (squares[:, 0] + 2 * scales.mean(scales.centred(survey.y) ** 2)) / 2)
        reach = lags[halfway].mean(axis=1, keepdims=True) * survey.interval / _APART**survey.rank
        candidates = [reach, reach / _APART] if survey.has_trend else [reach]
        return [self._guess] if self._guess else candidates, self._guess or reach

    def _rate(self, params: np.ndarray) -> np.ndarray:
        return np.asarray((2 * len(self.states) - 1) ** 0.5 / params[:, self.own])


def _combined(terms: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The sums of some matrices, or rows, with the weights on the last axis of `terms`."""
    flat = terms.reshape(-1, len(matrices)) @ matrices.reshape(len(matrices), -1)
    return np.asarray(flat.reshape(*terms.shape[:-1], *matrices.shape[1:]))
