"""How the coefficients of a field's basis move, and the adjoint of that."""

from typing import Any

import numpy as np

from kalmanac.data import Window
from kalmanac.engines.dynamics import Dynamics, Start
from kalmanac.models.idem.start import propagator_starts
from kalmanac.spatial.covariances import CoefficientNoise, ProjectedNoise, is_stationary
from kalmanac.spatial.grid import Grid
from kalmanac.spatial.propagators import CustomPropagator, GaussianPropagator, Kernel
from kalmanac.spatial.reduction import Reduced
from kalmanac.statespace import diffuse_columns
from kalmanac_backends import Backend, System


class FieldDynamics(Dynamics):
    """The prior at time 0 is carried to time 1 by hand. The system observes nothing: the sites add that."""

    searches_per_task = 1
    uses_blas = True
    follows_every_start = False

    def __init__(self, grid: Grid, kernel: Kernel | dict[str, Any], process_noise: Any, initial_var: Any) -> None:
        """`kernel` is a user's, or the bases of the Gaussian one's amplitude, width and offset."""
        propagator = CustomPropagator(grid, kernel) if isinstance(kernel, Kernel) else GaussianPropagator(grid, kernel)
        self.grid, self.propagator, self.space, m = grid, propagator, propagator.space, len(grid.inverse_gram)
        self.states = tuple(f"alpha.{i + 1}" for i in range(m))
        self._noise = (ProjectedNoise if is_stationary(process_noise) else CoefficientNoise)(
            process_noise, grid, self.space
        )
        self._initial_var, self._flat = initial_var, initial_var == "flat"
        self._starts_earlier = isinstance(initial_var, int | float)
        self.differentiates = ("transition", "state_cov", *(("initial_cov",) if self._starts_earlier else ()))

    def move_to(self, backend: Backend) -> None:
        self.grid.move_to(backend)

    def system(self, params: np.ndarray, window: Window) -> System:
        m, noise = len(self.states), self._noise.covariance(params)
        transition = np.stack([self.propagator.transition(values) for values in params])
        if self._starts_earlier:
            initial_cov = self._initial_var * transition @ transition.mT + noise
        else:
            initial_cov = np.eye(m)[None] * (0.0 if self._flat else self._initial_var["first"])
        zeros, zero, diffuse = np.zeros((1, 1, m)), np.zeros((1, 1, 1)), diffuse_columns(np.full((1, m), self._flat))
        start = (zeros[0], initial_cov, diffuse)
        return System(transition[:, None], noise[:, None], zeros[None], zero, zeros, zero, *start)

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        by_transition, by_noise = score["transition"][:, 0], score["state_cov"][:, 0]
        if self._starts_earlier:
            by_transition = by_transition + 2 * self._initial_var * score["initial_cov"] @ system.transition[:, 0]
            by_noise = by_noise + score["initial_cov"]
        out = np.stack([self.propagator.adjoint(*pair) for pair in zip(params, by_transition, strict=True)])
        self._noise.enter_gradient(out, params, by_noise)
        return out

    def start(self, data: Reduced) -> Start:
        """Candidates that differ in their flow. What each leaves unexplained gives its process noise."""
        grid = self.grid
        candidates, scale, misfits = propagator_starts(grid, self.propagator, data, len(self.space))
        self._noise.start(candidates, scale, misfits)
        return Start(candidates[None], scale[None])
