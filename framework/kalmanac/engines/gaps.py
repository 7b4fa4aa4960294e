"""Covariates may be missing where they cannot matter: where only the mean of a missing value depends on them."""

from collections.abc import Callable, Sequence

import numpy as np

from kalmanac.data import Observations, Window
from kalmanac.data.observations import no_finite_covariate
from kalmanac.statespace import during, noise_variances
from kalmanac_backends import System

_STATE_EQUATION = ("transition", "state_cov", "state_intercept", "initial_mean", "initial_cov")


def cells_without_covariates(
    system_for: Callable[[Window], System], data: Observations, names: Sequence[str], lead: int
) -> np.ndarray:
    """(N, T, n): the cells of y whose signal depends on a missing covariate.

    The gaps of each covariate are filled with its least and its greatest value in turn. If that changes the
    states, or the equation of an observed value, the data are refused.
    """
    filled, gaps = data.window.covariates, np.isnan(data.covariates[:, : data.steps])
    plain, unknown = _with_variances(system_for(data.window)), np.zeros(data.y.shape, bool)
    for column in np.flatnonzero(gaps.any(axis=(0, 1))):
        own_gaps = gaps & (np.arange(gaps.shape[2]) == column)
        least, greatest = filled[..., column].min(), filled[..., column].max()
        for value in (least, greatest if greatest > least else least + 1):
            trial = _with_variances(system_for(Window(0, np.where(own_gaps, value, filled))))
            changed = System(*map(np.not_equal, plain, trial))
            if any(getattr(changed, name).any() for name in _STATE_EQUATION):
                raise no_finite_covariate(own_gaps, names, data.labels.index, "the states depend on it")
            rows = during(changed, lead)
            unknown |= rows.design.any(axis=-1) | rows.obs_intercept | rows.obs_cov
        if (affected := (unknown & ~np.isnan(data.y)).any(axis=2, keepdims=True)).any():
            culprits = own_gaps & affected if (own_gaps & affected).any() else own_gaps
            raise no_finite_covariate(culprits, names, data.labels.index, "an observed value of y depends on it")
    return unknown


def moves_the_signal(system_for: Callable[[Window], System], window: Window, column: int) -> bool:
    """Whether a covariate enters anything but the observation noise, as its least, its greatest or a greater value."""
    plain, values = system_for(window), window.covariates[..., column]
    is_column = np.arange(window.covariates.shape[2]) == column
    for value in (values.min(), values.max(), values.max() + (np.abs(values).max() or 1.0)):
        trial = system_for(Window(window.first, np.where(is_column, value, window.covariates)))
        if not all(map(np.array_equal, plain._replace(obs_cov=0), trial._replace(obs_cov=0))):
            return True
    return False


def _with_variances(system: System) -> System:
    return system._replace(obs_cov=noise_variances(system))
