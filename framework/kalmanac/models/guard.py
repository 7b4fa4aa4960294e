"""Check what a user's own dynamics return.

The compiled kernels would read past the end of a wrong shape, and a wrong gradient could pass any point off as a
maximum. So shapes are checked at every call, and values once before a fit.
"""

from typing import Any

import numpy as np

from kalmanac.base import ModelError, warn
from kalmanac.data import Window
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.engines.protocols import Objective
from kalmanac.parameters.space import ParameterSpace
from kalmanac.statespace import check_covariance, conforming, during, full_noise
from kalmanac.statespace.checks import COVARIANCES
from kalmanac_backends import DIFFERENTIABLE, TIMED, FreeStates, System


class GuardedDynamics:
    """Stands in for dynamics that were written outside Kalmanac."""

    def __init__(self, dynamics: Dynamics, n_series: int) -> None:
        self._dynamics, self._name, self._n_series = dynamics, type(dynamics).__name__, n_series
        if not isinstance(getattr(dynamics, "space", None), ParameterSpace):
            raise ModelError(f"{self._name} needs a `space`, as in self.space, _ = km.parameters.declare(...).")
        if not isinstance(getattr(dynamics, "states", None), tuple | list):
            raise ModelError(f"{self._name} needs `states`, a tuple of names.")
        if not set(getattr(dynamics, "differentiates", [None])) <= set(DIFFERENTIABLE):
            raise ModelError(f"{self._name} needs `differentiates`, a tuple of some of {DIFFERENTIABLE}.")
        self._n_params = len(dynamics.space)  # before a family adds its own

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as unpickling asks, before there is anything to ask
            raise AttributeError(name)
        return getattr(self._dynamics, name)

    def system(self, params: np.ndarray, window: Window) -> System:
        system = System(*self._dynamics.system(params, window))
        return conforming(system, len(params), window.steps + self.lead, self._n_series, len(self.states))

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        return self._shaped("adjoint", self._dynamics.adjoint(params, window, system, score), len(params))

    def free_states(self, params: np.ndarray, window: Window) -> FreeStates | None:
        free = self._dynamics.free_states(params, window)
        if free is None:
            return None
        rows, columns = (tuple(sorted(set(map(int, states)))) for states in free[:2])
        if not set(rows + columns) <= set(range(len(self.states))):
            raise ModelError(
                f"{self._name}: free_states must give positions among the {len(self.states)} states: {free}."
            )
        return FreeStates(rows, columns)

    def start(self, data: Any) -> Start:
        candidates, scale = self._dynamics.start(data)
        n_candidates = np.shape(candidates)[1] if np.ndim(candidates) == 3 else 1
        candidates = self._shaped("start's candidates", candidates, len(data.y), n_candidates)
        return Start(candidates, self._shaped("start's scale", scale, len(data.y)))

    def check(self, objective: Objective) -> None:
        """Try the dynamics near their start values."""
        model = objective.model
        self.space.read(
            self.space.label(model.start.candidates[0, 0], "start")
        )  # which holds them to their constraints
        params, window = model.generic_params(), Window(0, model.observed.rows.window.covariates[:1])
        system = full_noise(self.system(params, window))
        for name in COVARIANCES:
            check_covariance(name, getattr(system, name))
        self._check_gradient(objective, params)
        self._check_windows(params, window)

    def _shaped(self, what: str, array: Any, *rows: int) -> np.ndarray:
        if np.shape(array) not in ((*rows, self._n_params), (*rows, len(self.space))):
            raise ModelError(f"{self._name}: the {what} has shape {np.shape(array)}, not {(*rows, self._n_params)}.")
        return np.asarray(array, float)

    def _check_gradient(self, objective: Objective, params: np.ndarray) -> None:
        space, scale, step = self.space, objective.model.start.scale[:1], objective.relative_error ** (1 / 3)
        p = len(space)
        x = space.release(params, scale) + step * np.vstack([np.zeros(p), np.eye(p), -np.eye(p)])
        loglik, score, *_ = objective.evaluate(space.constrain(x, scale), np.zeros(len(x), int))
        claimed, found = space.pull_back(x[:1], scale, score[:1])[0], (loglik[1 : p + 1] - loglik[p + 1 :]) / (2 * step)
        rounding = 1e4 * step**2 * (1 + abs(loglik[0]))
        if (wrong := np.abs(claimed - found) > 0.01 * np.abs(found) + rounding).any():
            raise ModelError(
                f"The gradient for {space.listed(wrong)} disagrees with differences of the likelihood: check the "
                f"`adjoint` of {self._name}, and that `differentiates` names every array that has a parameter."
            )

    def _check_windows(self, params: np.ndarray, window: Window) -> None:
        """One fit to one series would show neither fault."""
        whole, first = self.system(params, window), window.steps // 2
        later = self.system(params, Window(first, window.covariates[:, first:]))
        if not self.lead and _differ(later, during(whole, first)):
            warn(f"{self._name}.system ignores `window.first`, so forecasts and `append` will be wrong.")
        pair = Window(0, np.concatenate([window.covariates[:, ::-1], window.covariates]))
        if _differ(self.system(params.repeat(2, axis=0), pair).take(np.array([1])), whole):
            warn(f"{self._name}.system must use each row of `window.covariates`, or fits of several series are wrong.")


def _differ(one: System, other: System) -> bool:
    return not all(np.allclose(getattr(one, name), getattr(other, name), atol=0, equal_nan=True) for name in TIMED)
