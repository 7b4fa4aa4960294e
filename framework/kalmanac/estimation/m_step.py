"""M-steps: a numerical one that serves any model, and the way to a model's closed form."""

import itertools
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kalmanac.base import ModelError
from kalmanac.data import Window
from kalmanac.engines.expectations import (
    EQUATIONS,
    Equation,
    Expectations,
    add_score,
    at_each_step,
    sandwiched,
    times,
    zero_score,
)
from kalmanac.engines.protocols import HasEStep, Objective
from kalmanac.estimation.quasi_newton import quasi_newton
from kalmanac.estimation.surface import Surface
from kalmanac_backends import HOST, System, linalg

MStep = Callable[[np.ndarray, np.ndarray, np.ndarray, Expectations], np.ndarray]
"""(params, scale, datasets, expectations) -> better parameters."""


@runtime_checkable
class HasMStep(Protocol):
    """Dynamics with an M-step in closed form."""

    def m_step(self, objective: Objective, complete: bool, equations: tuple[str, ...]) -> MStep:
        """For the parameters of these equations. Unless `complete`, it may skip those that are dear to update."""


def m_step_of(objective: Objective, complete: bool) -> MStep | None:
    """If `complete`, an M-step for every parameter, or an error. Otherwise a cheap one, if there is any."""
    dynamics = objective.model.dynamics
    if objective.model.options.likelihood == "marginal" or not isinstance(objective, HasEStep):
        if complete:
            raise ModelError("EM maximises the diffuse likelihood only; for the marginal one use method='auto'.")
        return None
    if isinstance(dynamics, HasMStep):
        return dynamics.m_step(objective, complete, tuple(EQUATIONS))
    return NumericalMStep(objective).checked() if complete else None


class NumericalMStep:
    """Maximise the expected complete-data likelihood through the model's adjoint."""

    def __init__(self, objective: Objective, equations: tuple[str, ...] = tuple(EQUATIONS)) -> None:
        self._model, self._relative_error, self._equations = objective.model, objective.relative_error, equations

    def __call__(
        self, params: np.ndarray, scale: np.ndarray, datasets: np.ndarray, found: Expectations, only: Any = slice(None)
    ) -> np.ndarray:
        """Better values for the parameters at the positions `only`."""
        model, space = self._model, self._model.space
        start = space.release(params, scale)
        held = (space.variances & (params == 0))[:, only]  # no noise was drawn there, so none can be found

        def function(part: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            x = start[rows]
            x[:, only] = np.where(held[rows], x[:, only], part)
            trial = space.constrain(x, scale[rows])
            batch = model.batch(trial, datasets[rows])
            value, gradient = self.expected(batch.params, batch.window, found, model.series_of(rows))
            rest, rest_gradient = model.observed.remainder(trial)
            gradient = space.pull_back(x, scale[rows], model.sum_replicates(gradient) + rest_gradient)
            return model.sum_replicates(value) + rest, gradient[:, only] * ~held[rows], np.full(len(x), -1)

        end, surface = start.copy(), Surface(function, space.saturating[only], self._relative_error)
        end[:, only] = quasi_newton(surface, start[:, only], tol=1e-10, max_iter=10).x
        return space.constrain(end, scale)

    def expected(
        self, params: np.ndarray, window: Window, found: Expectations, series: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected log-density of the equations' noise at other parameters, and its gradient."""
        system, before = self._model.system(params, window), found.system.take(series)
        value, score = np.zeros(len(params)), zero_score(system, len(params))
        for name in self._equations:
            whole = found.equations[name]
            equation = Equation(whole.steps, *(getattr(whole, part)[series] for part in ("w", "x", "ww", "wx", "xx")))
            matrix, intercept, cov = _equation_arrays(system, name)
            old_matrix, old_intercept, old_cov = _equation_arrays(before, name)
            change = None if matrix is None or old_matrix is None else equation.cut(matrix - old_matrix)
            equation, cov = equation.moved(change, equation.cut(intercept - old_intercept)), equation.cut(cov)
            inverse, pivots = noise_inverse(np.nan_to_num(cov))
            same_rank = ((pivots > 0) == (noise_inverse(equation.cut(old_cov))[1] > 0)).all(axis=(1, 2))
            squares = equation.ww + equation.noise_products()
            logdet = equation.count * np.log(np.where(pivots > 0, pivots, 1.0)).sum(axis=-1)
            cells = tuple(range(2, cov.ndim))
            penalty = 0.5 * (logdet + (inverse * squares).sum(axis=cells)).sum(axis=1)
            value -= np.where(same_rank & np.isfinite(cov).all(axis=(1, *cells)), penalty, np.nan)
            by_matrix = times(inverse, equation.wx + equation.products(equation.w, equation.x))
            by_intercept = at_each_step(inverse, equation.w)
            by_cov = 0.5 * (sandwiched(inverse, squares) - equation.count * inverse)
            for array, part in zip(EQUATIONS[name], (by_matrix, by_intercept, by_cov), strict=True):
                if array is not None:
                    add_score(score[array], array, part, equation.steps)
        return value, self._model.adjoint(params, window, system, score)

    def checked(self) -> "NumericalMStep":
        """Refuse parameters that shift what has no noise: their complete-data likelihood is a spike."""
        model, space, scale = self._model, self._model.space, self._model.start.scale[:1]
        nudges = 0.05 * np.eye(len(space) + 1, len(space), -1)  # none, then one for each parameter
        params = space.constrain(space.release(model.generic_params(), scale) + nudges, scale)
        system = model.system(params, Window(0, model.observed.rows.window.covariates[:1]))
        for i, name in itertools.product(range(len(space)), self._equations):
            here, there = (_equation_arrays(system.take(np.array([row])), name) for row in (0, i + 1))
            for array, old, new in zip(EQUATIONS[name], here, there, strict=True):
                if old is None or new is None or array is None or np.array_equal(old, new):
                    continue
                change = new - old if old.ndim == 4 else (new - old)[..., None]
                if escapes_noise(here[2], change):
                    raise ModelError(no_update(space.names[i], array, EQUATIONS[name][2]))
        return self


def no_update(what: str, array: str, noise: str) -> str:
    """Why EM cannot estimate a parameter."""
    return (
        f"EM has no update for {what}: it changes {array} in a direction in which {noise} has no variance, "
        "so the expected likelihood would pin it to its start. Use method='auto', which fits it by the exact score."
    )


def generalised_inverse(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse of each covariance, and its pivots, which are zero where it is singular."""
    variances = linalg.diagonal(cov)
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return linalg.embed(HOST, linalg.reciprocal(HOST, variances)), variances
    lower, valid = linalg.cholesky(HOST, cov)
    if valid.all():
        inverse = HOST.invert_lower(lower)
        return inverse.mT @ inverse, linalg.diagonal(lower) ** 2
    lower, pivots = linalg.ldl(HOST, cov)
    inverse = HOST.invert_lower(lower)
    return inverse.mT @ (inverse * linalg.reciprocal(HOST, pivots)[..., None]), pivots


def noise_inverse(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`generalised_inverse` for the noise of an equation: (B, S, k, k), or its diagonals."""
    return (linalg.reciprocal(HOST, cov), cov) if cov.ndim == 3 else generalised_inverse(cov)


def escapes_noise(cov: np.ndarray, change: np.ndarray) -> bool:
    """Whether some column of `change` points where the noise `cov` has no variance. EM cannot move there."""
    inverse, pivots = noise_inverse(cov)
    if pivots.all():
        return False
    terms = np.abs(change) + times(np.abs(cov), times(np.abs(inverse), np.abs(change)))
    return bool((np.abs(change - times(cov, times(inverse, change))) > 1e-7 * terms).any())


def _equation_arrays(system: System, name: str) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """The matrix, intercept and noise covariance of an equation, each with a time axis."""
    matrix, intercept, cov = EQUATIONS[name]
    if matrix is None:
        return None, system.initial_mean[:, None], system.initial_cov[:, None]
    return getattr(system, matrix), getattr(system, intercept), getattr(system, cov)
