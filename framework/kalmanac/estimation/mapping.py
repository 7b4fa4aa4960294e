"""What a model is, to the fitting loop: a map from parameters to a system, and that map's adjoint."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.data.observations import Window
from kalmanac.parameters.space import ParameterSpace
from kalmanac_backends import System

if TYPE_CHECKING:
    from kalmanac.data.observations import Observations
    from kalmanac.estimation.em import MStep
    from kalmanac.estimation.problem import Problem
    from kalmanac.results.posterior import Posterior


class Start(NamedTuple):
    """Where to search from, for each of N series."""

    candidates: np.ndarray  # (N, K, p): each of the K is followed to its maximum
    scale: np.ndarray  # (N, p) typical sizes, so that the search does not depend on units


class SystemMap(ABC):
    """A model specialised to the names and number of its series. Parameters are (B, p)."""

    space: ParameterSpace
    states: tuple[str, ...]

    differentiates: tuple[str, ...]
    """The system arrays whose gradient `adjoint` needs."""

    lead = 0
    """Steps without data that the system has before the first step of a window."""

    @abstractmethod
    def system(self, params: np.ndarray, window: Window) -> System:
        """The systems at these parameters. NaN in an array marks parameters that give no system."""

    @abstractmethod
    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        """The gradient for the parameters, from those for the arrays of `system`."""

    @abstractmethod
    def start(self, data: "Observations") -> Start:
        """Start values from the data."""

    def require_steps(self, steps: int) -> None:  # noqa: B027
        """Refuse data that are longer than the model's time-varying arrays."""

    def prepare(self, y: np.ndarray) -> np.ndarray:
        """The data as the system describes them."""
        return y

    def closed_m_step(self, problem: "Problem", exact: bool, equations: tuple[str, ...]) -> "MStep | None":
        """The model's own M-step for these equations, if any. Unless `exact`, it may leave some parameters out."""
        return None

    def check(self, problem: "Problem") -> None:  # noqa: B027
        """Name, before fitting, what makes the model unfit for the data."""

    def doubt(self, params: np.ndarray, y: np.ndarray, window: Window) -> str | None:
        """Why a maximum at params (p,) is not the estimate for y (R, T, n), although the search converged."""
        return None

    def canonical(self, params: np.ndarray) -> np.ndarray:
        """The conventional one among parameters of equal likelihood."""
        return params

    def components(self, system: System) -> dict[str, np.ndarray]:
        """Named parts of the signal, each as a mask over the states."""
        return {}

    def facts(self) -> dict[str, str]:
        """Lines for a summary that only this kind of model has."""
        return {}

    def tables(self, posterior: "Posterior") -> dict[str, pd.DataFrame]:
        """Results that only this kind of model has."""
        return {}
