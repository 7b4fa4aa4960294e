"""The system of an IDEM over its reduced data, and its adjoint."""

from typing import TYPE_CHECKING

import numpy as np

from kalmanac.data.observations import Observations, Window
from kalmanac.estimation.mapping import Start, SystemMap
from kalmanac.models.idem.start import start_values
from kalmanac.parameters.constraints import Logarithmic, Rotated
from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac.spatial.grid import Grid
from kalmanac.spatial.propagators import CustomPropagator, GaussianPropagator
from kalmanac.spatial.reduction import Reduced
from kalmanac_backends import Backend, System, linalg
from kalmanac_backends.devices import HOST
from kalmanac_backends.dispatch import LOG_2PI

if TYPE_CHECKING:
    from kalmanac.models.idem.model import IDEM


class IDEMMap(SystemMap):
    """The states are the coefficients of the basis. The prior at time 0 is carried to time 1 by hand."""

    def __init__(self, model: "IDEM", reduced: Reduced, backend: Backend) -> None:
        self.model, self.reduced, self.space = model, reduced, ParameterSpace()
        self.grid = grid = Grid(model.basis, np.array(model.bounds), model.grid, model.rule, backend)
        m, space = len(grid.inverse_gram), self.space
        self.states = tuple(f"alpha.{i + 1}" for i in range(m))
        self.detail = float(model.basis.detail(grid.bounds).min())
        bases = {name: getattr(model, f"{name}_basis") for name in ("amplitude", "width", "offset")}
        self.propagator: GaussianPropagator | CustomPropagator = (
            GaussianPropagator(grid, space, bases, self.detail)
            if model.kernel is None
            else CustomPropagator(grid, space, model.kernel)
        )
        self.process = space.add("process_var", range(1, m + 1) if model.process_noise == "diagonal" else None, SQUARE)
        self.noise = None if model.variance else int(space.add("obs_var", None, Logarithmic())[0])
        members = ["intercept", *model.covariates] if model.covariates else None
        self.rotation = Rotated(reduced.fit, np.linalg.inv(reduced.triangle) * np.sqrt(reduced.variance or 1.0) / 10)
        self.beta = space.add("beta", members, self.rotation)
        self._flat = model.initial_var == "flat"
        self._regressors = np.nan_to_num(reduced.columns[..., :-1]) @ reduced.triangle
        self.differentiates = (
            *("transition", "state_cov", "obs_intercept"),
            *(() if self._flat else ("initial_cov",)),
            *(() if self.noise is None else ("obs_cov",)),
        )

    def system(self, params: np.ndarray, window: Window) -> System:
        m, variances = len(self.states), params[:, self.process]
        transition = np.stack([self.propagator.transition(values) for values in params])
        if self.model.process_noise == "gram":
            state_cov = variances[:, :, None] * self.grid.inverse_gram
        else:
            state_cov = linalg.embed(HOST, variances + np.zeros(m))
        initial_cov = 0 * state_cov if self._flat else self.model.initial_var * transition @ transition.mT + state_cov
        obs_cov = self.obs_var(params)[:, None, None] + np.zeros(self._regressors.shape[1])
        intercept = (self._regressors @ (params[:, self.beta] - self.reduced.fit)[:, None, :, None])[..., 0]
        zeros, diffuse = np.zeros((1, 1, m)), np.eye(m)[None, :, : m * self._flat]
        design = self.reduced.design[None]
        return System(
            transition[:, None], state_cov[:, None], design, obs_cov, zeros, intercept, zeros[0], initial_cov, diffuse
        )

    def adjoint(self, params: np.ndarray, window: Window, system: System, score: dict[str, np.ndarray]) -> np.ndarray:
        by_transition, by_noise = score["transition"][:, 0], score["state_cov"][:, 0]
        if not self._flat:
            by_transition = by_transition + 2 * self.model.initial_var * score["initial_cov"] @ system.transition[:, 0]
            by_noise = by_noise + score["initial_cov"]
        out = np.stack([self.propagator.adjoint(*pair) for pair in zip(params, by_transition, strict=True)])
        by_variance = (
            (by_noise * self.grid.inverse_gram).sum(axis=2)
            if self.model.process_noise == "gram"
            else linalg.diagonal(by_noise)
        )
        out[:, self.process] = by_variance if len(self.process) > 1 else by_variance.sum(axis=1, keepdims=True)
        if self.noise is not None:
            out[:, self.noise] = score["obs_cov"].sum(axis=(1, 2))
        out[:, self.beta] = np.tensordot(score["obs_intercept"], self._regressors, 2)
        return out

    def obs_var(self, params: np.ndarray) -> np.ndarray:
        """(B,) the noise variance; 1 where the data are weighted by known variances."""
        return np.ones(len(params)) if self.noise is None else params[:, self.noise]

    def remainder(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood of the rows that are noise alone, and its gradient."""
        reduced, variance, out = self.reduced, self.obs_var(params), np.zeros_like(params)
        combination = np.column_stack([(reduced.fit - params[:, self.beta]) @ reduced.triangle.T, np.ones(len(params))])
        products = combination @ reduced.rest
        squares = (products * combination).sum(axis=1)
        out[:, self.beta] = products[:, :-1] @ reduced.triangle / variance[:, None]
        if self.noise is not None:
            out[:, self.noise] = 0.5 * (squares / variance - reduced.rest_count) / variance
        return reduced.log_weights - 0.5 * (reduced.rest_count * (LOG_2PI + np.log(variance)) + squares / variance), out

    def start(self, data: Observations) -> Start:
        return start_values(self)
