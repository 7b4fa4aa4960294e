"""The closed-form M-step under linear constraints (Holmes 2013, sections 5 and 8).

Each letter in turn is maximised given the newest values of the others, on the moments of one E-step.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from kalmanac.base.errors import ModelError
from kalmanac.data.observations import Window
from kalmanac.estimation import em
from kalmanac.estimation.em import Equation, Expectations, precision
from kalmanac.parameters.affine import Affine
from kalmanac_backends import linalg
from kalmanac_backends.devices import HOST

if TYPE_CHECKING:
    from kalmanac.estimation.problem import Problem
    from kalmanac.models.marss.dynamics import MARSSMap

ORDER = ("R", "Q", "x0", "V0", "A", "U", "B", "Z")
_EQUATION = {
    "R": "obs",
    "A": "obs",
    "Z": "obs",
    "Q": "state",
    "U": "state",
    "B": "state",
    "x0": "initial",
    "V0": "initial",
}
_NOISE = {"obs": "R", "state": "Q", "initial": "V0"}
_DIRECT_CELLS = 150


class MARSSMStep:
    """The M-step for the letters of some equations. Unless `exact`, it skips what it cannot update cheaply."""

    def __init__(self, mapping: "MARSSMap", problem: "Problem", exact: bool, equations: tuple[str, ...]) -> None:
        self._mapping, self._problem = mapping, problem
        generic = problem.generic_params()
        window = Window(0, problem.data.covariates[:1, : problem.data.steps])
        noise = {name: _noise(mapping, cov, generic, window) for name, cov in _NOISE.items()}
        pivots = {name: precision(np.nan_to_num(cov))[1] > 0 for name, cov in noise.items()}
        self._ranks = {name: flags.sum(axis=-1) for name, flags in pivots.items()}
        self._fixed_start = not noise["initial"].any() and not mapping.letters.diffuse.any()
        self._first_step = ("state",) if mapping.lead else ("state", "obs")

        def is_stuck(letter: str) -> bool:
            """Whether it moves something that has no noise."""
            if letter == "x0" and self._fixed_start:
                return not all(name in equations and pivots[name].all() for name in self._first_step)
            change = mapping.value(letter, generic, window) - mapping.value(letter, 0 * generic, window)
            return letter not in _NOISE.values() and em.escapes_noise(noise[_EQUATION[letter]], change)

        letters = [letter for letter in ORDER if mapping.parts[letter].free and _EQUATION[letter] in equations]
        stuck = [letter for letter in letters if is_stuck(letter)]
        self._means = [letter for letter in stuck if letter in ("x0", "A", "U") and "obs" in equations]
        if exact and (letter := next((each for each in stuck if each not in self._means), None)):
            noise_letter = _NOISE[_EQUATION[letter]]
            raise ModelError(em.no_update(f"the free cells of {letter}", letter, f"{noise_letter}, with its loading,"))
        self._numerical = [cov for cov in letters if cov in _NOISE.values() and not _has_closed_form(mapping, cov)]
        self._letters = [
            letter for letter in letters if letter not in stuck and (exact or letter not in self._numerical)
        ]

    def __call__(self, params: np.ndarray, scale: np.ndarray, owners: np.ndarray, found: Expectations) -> np.ndarray:
        params, equations, window = params.copy(), dict(found.equations), found.window
        for letter in self._letters:
            own, name = self._mapping.parts[letter].own, _EQUATION[letter]
            if not equations[name].w.shape[1]:
                continue
            if letter in self._numerical:
                params[:, own] = em.NumericalMStep(self._problem, (name,))(params, scale, owners, found, own)[:, own]
            elif letter in _NOISE.values():
                estimate = self._covariance(letter, equations[name], window)
                params[:, own] = np.where(np.isfinite(estimate), estimate, params[:, own])
            elif letter == "x0" and self._fixed_start:
                params[:, own] += self._fixed_initial_state(params, equations, window)
            else:
                step, equations[name] = self._regression(letter, params, equations[name], window)
                params[:, own] += step
        return self._deterministic_means(params, scale, owners) if self._means else params

    def _covariance(self, letter: str, equation: Equation, window: Window) -> np.ndarray:
        """Each parameter becomes the mean of the noise's second moments over its cells."""
        mapping, part = self._mapping, self._mapping.parts[letter]
        squares = equation.ww + equation.products(equation.w, equation.w)
        if (loading := mapping.loading(letter, window)) is not None:
            inverse = np.linalg.pinv(equation.cut(loading[None]))
            squares = inverse @ squares @ inverse.mT
        sums, counts = (
            self._problem.pool(part.adjoint(mapping.by_slice(letter, values, window, equation.steps)))
            for values in (squares, np.full_like(squares, equation.count))
        )
        return sums / counts

    def _regression(
        self, letter: str, params: np.ndarray, equation: Equation, window: Window
    ) -> tuple[np.ndarray, Equation]:
        """Generalised least squares of the noise on what the letter multiplies."""
        mapping, part = self._mapping, self._mapping.parts[letter]
        weight = self._weight(_EQUATION[letter], params, equation, window)
        if letter in ("B", "Z"):
            regressors, cross, square = equation.x, equation.wx, equation.xx
        else:
            regressors = np.ones((1, 1, 1)) if letter == "x0" else mapping.regressors(letter, window)[:, equation.steps]
            cross = square = np.zeros(1)
        if len(part.fixed) > 1 and equation.ww.shape[1] == 1:  # only the intercept varies: sum nothing yet
            cross, square = (
                equation.w[..., None] * regressors[..., None, :],
                regressors[..., None] * regressors[..., None, :],
            )
        else:
            cross, square = (
                cross + equation.products(equation.w, regressors),
                square + equation.products(regressors, regressors),
            )

        def gathered(values: np.ndarray) -> np.ndarray:
            return self._problem.pool(part.adjoint(mapping.by_slice(letter, values, window, equation.steps)))

        def changed(step: np.ndarray) -> np.ndarray:
            change = part.change(_scattered(step, part, params).repeat(self._problem.members, axis=0))
            return (
                change
                if change.shape[1] == 1
                else change[:, mapping.slices(letter, change.shape[1], window)[equation.steps]]
            )

        gradient = gathered(weight @ cross)
        if len(part.fixed) == 1 and len(part.cells) <= _DIRECT_CELLS:
            step = _solve(self._problem.pool(_information(part, weight, square, len(cross))), gradient)
        else:
            sizes = linalg.diagonal(weight)[..., None] * linalg.diagonal(square)[..., None, :] + 0 * cross
            step = _conjugate_gradients(
                lambda v: gathered(weight @ changed(v) @ square), np.nan_to_num(gradient), np.abs(gathered(sizes))
            )
        if letter in ("B", "Z"):
            return step, equation.moved(changed(step))
        return step, equation.moved(None, (changed(step) @ regressors[..., None])[..., 0])

    def _fixed_initial_state(self, params: np.ndarray, equations: dict[str, Equation], window: Window) -> np.ndarray:
        """With V0 = 0, x0 is the first state itself: regress the noise of the first step on it."""
        part, rows = self._mapping.parts["x0"], params.repeat(self._problem.members, axis=0)
        names = [name for name in self._first_step if equations[name].w.shape[1]]
        matrices = {name: self._mapping.value("B" if name == "state" else "Z", rows, window)[:, 0] for name in names}
        information = gradient = np.zeros(1)
        for name, matrix in matrices.items():
            weighted = matrix.mT @ self._weight(name, params, equations[name], window)[:, 0]
            information, gradient = (
                information + weighted @ matrix,
                gradient + weighted @ equations[name].w[:, 0, :, None],
            )
        pool = self._problem.pool
        step = _solve(
            pool(_information(part, information[:, None], np.ones((1, 1, 1, 1)), len(gradient))),
            pool(part.adjoint(gradient)),
        )
        change = part.change(_scattered(step, part, params).repeat(self._problem.members, axis=0))[:, 0]
        for name, matrix in matrices.items():
            old = equations[name]
            w, x = old.w.copy(), old.x.copy()
            w[:, 0], x[:, 0] = w[:, 0] - (matrix @ change)[..., 0], x[:, 0] + change[..., 0]
            equations[name] = Equation(old.steps, w, x, old.ww, old.wx, old.xx)
        return step

    def _deterministic_means(self, params: np.ndarray, scale: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Means that reach a state without noise. The likelihood itself is quadratic in them: go to its peak."""
        own = np.concatenate([self._mapping.parts[letter].own for letter in self._means])
        count, size = len(params), len(own)
        points = params[:, None, :].repeat(size + 1, axis=1)
        points[:, np.arange(1, size + 1), own] += scale[:, own]
        score = self._problem.evaluate(points.reshape(count * (size + 1), -1), owners.repeat(size + 1)).score
        score = np.nan_to_num(score.reshape(count, size + 1, -1)[:, :, own])
        params[:, own] += _solve(linalg.symmetric((score[:, :1] - score[:, 1:]) / scale[:, own, None]), score[:, 0])
        return params

    def _weight(self, name: str, params: np.ndarray, equation: Equation, window: Window) -> np.ndarray:
        """The inverse noise. Once a free variance has reached zero it is NaN, and nothing that it weighs moves."""
        noise = _noise(self._mapping, _NOISE[name], params.repeat(self._problem.members, axis=0), window)
        inverse, pivots = precision(np.nan_to_num(equation.cut(noise)))
        intact = ((pivots > 0).sum(axis=-1) >= equation.cut(self._ranks[name])).all(axis=1)
        return inverse if intact.all() else inverse * np.where(intact, 1.0, np.nan)[:, None, None, None]


def _noise(mapping: "MARSSMap", cov: str, params: np.ndarray, window: Window) -> np.ndarray:
    value, loading = mapping.value(cov, params, window), mapping.loading(cov, window)
    return value if loading is None else loading @ value @ loading.mT


def _has_closed_form(mapping: "MARSSMap", cov: str) -> bool:
    loading = mapping.loadings.get(cov)
    return mapping.regular[cov] and (loading is None or (np.linalg.matrix_rank(loading) == loading.shape[2]).all())


def _scattered(step: np.ndarray, part: Affine, params: np.ndarray) -> np.ndarray:
    full = np.zeros_like(params)
    full[:, part.own] = step
    return full


def _information(part: Affine, weight: np.ndarray, square: np.ndarray, batch: int) -> np.ndarray:
    """D' (square (x) weight) D, from the free cells alone."""
    rows, columns = np.divmod(part.cells, part.fixed.shape[-1])
    cells = (weight[..., rows[:, None], rows] * square[..., columns[:, None], columns]).sum(axis=1)
    design = (part.params[:, None] == part.own) * part.coefficients[:, None]
    return np.broadcast_to(design.T @ cells @ design, (batch, len(part.own), len(part.own)))


def _solve(information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The Newton step. It does not move along directions that the data say nothing about."""
    return (precision(np.nan_to_num(information))[0] @ np.nan_to_num(gradient)[..., None])[..., 0]


def _conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray], gradient: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The Newton step without its matrix. Every iteration raises the objective, so stopping early is safe."""
    step, residual, scaling = np.zeros_like(gradient), gradient, linalg.reciprocal(HOST, sizes)
    direction = scaling * residual
    norm = first = (residual * direction).sum(axis=1, keepdims=True)
    for _ in range(3 * gradient.shape[1] + 10):
        going = norm > 1e-24 * first
        if not going.any():
            break
        mapped = apply(direction)
        length = np.where(going, norm * linalg.reciprocal(HOST, (direction * mapped).sum(axis=1, keepdims=True)), 0.0)
        step, residual = np.where(going, step + length * direction, step), residual - length * mapped
        norm, before = (residual * scaling * residual).sum(axis=1, keepdims=True), norm
        direction = scaling * residual + norm * linalg.reciprocal(HOST, before) * direction
    return step
