"""The E-step, as moments of each equation's noise, and an M-step that serves any model.

The smoother's gradient already holds those moments: for noise w of covariance S,
E(w) = S @ intercept score, E(w w') = S + 2 S @ covariance score @ S and E(w x') = S @ matrix score.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kalmanac.base.errors import ModelError
from kalmanac.data.observations import Window
from kalmanac.estimation.climb import climb
from kalmanac.estimation.surface import Surface
from kalmanac.statespace.arrays import full_noise
from kalmanac_backends import Backend, Pass, Request, System, linalg
from kalmanac_backends.devices import HOST
from kalmanac_backends.system import DIFFERENTIABLE, TIMED

if TYPE_CHECKING:
    from kalmanac.estimation.problem import Problem

ARRAYS = {
    "state": ("transition", "state_intercept", "state_cov"),
    "obs": ("design", "obs_intercept", "obs_cov"),
    "initial": (None, "initial_mean", "initial_cov"),
}


@dataclass(frozen=True)
class Equation:
    """Posterior moments of the noise w and the state x in `response = matrix @ x + intercept + w`.

    Covariances are per step or, if no matrix or covariance of the system varies, summed over the steps.
    """

    steps: slice  # of the system
    w: np.ndarray  # (B, T, k) means
    x: np.ndarray  # (B, T, m)
    ww: np.ndarray  # (B, T or 1, k, k) covariances
    wx: np.ndarray
    xx: np.ndarray

    @property
    def count(self) -> int:
        """How many steps each covariance sums."""
        return self.w.shape[1] // max(self.ww.shape[1], 1)

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a_t b_t', kept or summed over the steps as the covariances are."""
        return (a.mT @ b)[:, None] if self.ww.shape[1] == 1 else a[..., None] * b[..., None, :]

    def cut(self, array: np.ndarray) -> np.ndarray:
        """A system array at this equation's steps."""
        return array[:, self.steps] if array.shape[1] > 1 else array

    def moved(self, matrix: np.ndarray | None, intercept: np.ndarray | float = 0.0) -> "Equation":
        """The moments once the matrix and the intercept have changed by these amounts."""
        if matrix is None:
            return replace(self, w=self.w - intercept)
        wx = self.wx - matrix @ self.xx
        ww = self.ww - matrix @ self.wx.mT - wx @ matrix.mT
        return replace(self, w=self.w - intercept - (matrix @ self.x[..., None])[..., 0], ww=ww, wx=wx)


class Expectations(NamedTuple):
    """One E-step, with a row for each series of each owner."""

    system: System
    window: Window
    equations: dict[str, Equation]


MStep = Callable[[np.ndarray, np.ndarray, np.ndarray, Expectations], np.ndarray]
"""(params, scale, owners, expectations) -> better parameters."""


def expect(
    backend: Backend, system: System, window: Window, y: np.ndarray, lead: int, signed: bool = False
) -> tuple[Expectations, Pass]:
    """The E-step, from one smoother pass."""
    steps, system = y.shape[1], system if signed else full_noise(system)
    varies = any(getattr(system, name).shape[1] > 1 for name in TIMED[:4]) or steps < 3
    slots = None if varies else np.concatenate([[0], np.ones(steps - 2, int), [2]])
    per_step = TIMED if varies else TIMED[4:]
    request = Request(mean=True, cov=True, cov_slots=slots, score=DIFFERENTIABLE, per_step=per_step, signed=signed)
    result = backend.run(system, y, request)
    assert result.mean is not None and result.cov is not None
    equations = {}
    for name, span in (("state", slice(0, steps - 1)), ("obs", slice(lead, steps)))[: 1 if signed else 2]:
        by_matrix, by_intercept, by_cov = (result.score[array] for array in ARRAYS[name] if array)
        noise, x = getattr(system, ARRAYS[name][2]), result.mean[:, span]
        if varies:
            noise = noise[:, span] if noise.shape[1] > 1 else noise
            by_matrix, by_cov, xx = by_matrix[:, span], by_cov[:, span], result.cov[:, span]
        else:
            xx = result.cov[:, slice(2) if name == "state" else slice(lead, 3)].sum(axis=1, keepdims=True)
        w = (noise @ by_intercept[:, span, :, None])[..., 0]
        equations[name] = _centred(Equation(span, w, x, by_cov, by_matrix, xx), noise)
    noise, nothing = system.initial_cov[:, None], np.zeros((len(result.mean), 1, 0))
    w = (noise @ result.score["initial_mean"][:, None, :, None])[..., 0]
    by_cov = result.score["initial_cov"][:, None]
    first = Equation(slice(0, 1), w, nothing, by_cov, by_cov[..., :0], nothing[..., None, :0][:, :, :0])
    return Expectations(system, window, equations | {"initial": _centred(first, noise)}), result


def _centred(scores: Equation, noise: np.ndarray) -> Equation:
    """Turn an equation that holds scores in `ww` and `wx` into one that holds covariances."""
    ww = scores.count * noise + 2 * noise @ scores.ww @ noise - scores.products(scores.w, scores.w)
    return replace(scores, ww=ww, wx=noise @ scores.wx - scores.products(scores.w, scores.x))


def precision(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse of each covariance, and its pivots, which are zero where it is singular."""
    variances = linalg.diagonal(cov)
    if np.count_nonzero(cov) == np.count_nonzero(variances):
        return linalg.embed(HOST, linalg.reciprocal(HOST, variances)), variances
    lower, valid = linalg.cholesky(HOST, cov)
    if valid.all():
        inverse = linalg.invert_lower(HOST, lower)
        return inverse.mT @ inverse, linalg.diagonal(lower) ** 2
    lower, pivots = linalg.ldl(HOST, cov)
    inverse = linalg.invert_lower(HOST, lower)
    return inverse.mT @ (inverse * linalg.reciprocal(HOST, pivots)[..., None]), pivots


def escapes_noise(cov: np.ndarray, change: np.ndarray) -> bool:
    """Whether some column of `change` points where the noise `cov` has no variance. EM cannot move there."""
    inverse, pivots = precision(cov)
    if pivots.all():
        return False
    terms = np.abs(change) + np.abs(cov) @ np.abs(inverse) @ np.abs(change)
    return bool((np.abs(change - cov @ inverse @ change) > 1e-7 * terms).any())


def arrays_of(system: System, name: str) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """The matrix, intercept and noise covariance of an equation, each with a time axis."""
    matrix, intercept, cov = ARRAYS[name]
    if matrix is None:
        return None, system.initial_mean[:, None], system.initial_cov[:, None]
    return (
        getattr(system, matrix),
        getattr(system, intercept),
        getattr(full_noise(system) if name == "obs" else system, cov),
    )


class NumericalMStep:
    """Maximise the expected complete-data likelihood through the model's adjoint."""

    def __init__(self, problem: "Problem", equations: tuple[str, ...] = tuple(ARRAYS)) -> None:
        self._problem, self._equations = problem, equations

    def __call__(
        self, params: np.ndarray, scale: np.ndarray, owners: np.ndarray, found: Expectations, only: Any = slice(None)
    ) -> np.ndarray:
        """Better values for the parameters at the positions `only`."""
        problem, space = self._problem, self._problem.space
        start = space.release(params, scale)
        frozen = (space.variances & (params == 0))[:, only]  # no noise was drawn there, so none can be found

        def function(part: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            x = start[rows]
            x[:, only] = np.where(frozen[rows], x[:, only], part)
            trial = space.constrain(x, scale[rows])
            values, window, _ = problem.rows(trial, owners[rows])
            series = (rows[:, None] * problem.members + np.arange(problem.members)).ravel()
            (value, gradient), (rest, slope) = self.expected(values, window, found, series), problem.remainder(trial)
            gradient = space.pull_back(x, scale[rows], problem.pool(gradient) + slope)
            return problem.pool(value) + rest, gradient[:, only] * ~frozen[rows], np.full(len(x), -1)

        end = start.copy()
        end[:, only] = climb(Surface(function, space.saturating[only], problem.precision), start[:, only], 1e-10, 10).x
        return space.constrain(end, scale)

    def expected(
        self, params: np.ndarray, window: Window, found: Expectations, series: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expected log-density of the equations' noise at other parameters, and its gradient."""
        mapping = self._problem.mapping
        system, before = mapping.system(params, window), found.system.take(series)
        value = np.zeros(len(params))
        score = {name: np.zeros((len(params), *getattr(system, name).shape[1:])) for name in DIFFERENTIABLE}
        for name in self._equations:
            whole = found.equations[name]
            equation = Equation(whole.steps, *(getattr(whole, part)[series] for part in ("w", "x", "ww", "wx", "xx")))
            (matrix, intercept, cov), old = arrays_of(system, name), arrays_of(before, name)
            change = None if matrix is None or old[0] is None else equation.cut(matrix - old[0])
            equation, cov = equation.moved(change, equation.cut(intercept - old[1])), equation.cut(cov)
            inverse, pivots = precision(np.nan_to_num(cov))
            same_rank = ((pivots > 0) == (precision(equation.cut(old[2]))[1] > 0)).all(axis=(1, 2))
            weighted = inverse @ (equation.ww + equation.products(equation.w, equation.w))
            logdet = equation.count * np.log(np.where(pivots > 0, pivots, 1.0)).sum(axis=-1)
            value -= np.where(
                same_rank & np.isfinite(cov).all(axis=(1, 2, 3)),
                0.5 * (logdet + linalg.diagonal(weighted).sum(axis=-1)).sum(axis=1),
                np.nan,
            )
            parts = (
                inverse @ (equation.wx + equation.products(equation.w, equation.x)),
                (inverse @ equation.w[..., None])[..., 0],
                0.5 * (weighted @ inverse - equation.count * inverse),
            )
            for array, part in zip(ARRAYS[name], parts, strict=True):
                if array is not None:
                    add_score(score[array], array, part, equation.steps)
        return value, mapping.adjoint(params, window, system, score)

    def checked(self) -> "NumericalMStep":
        """Refuse parameters that shift what has no noise: their complete-data likelihood is a spike."""
        problem, space, scale = self._problem, self._problem.space, self._problem.start().scale[:1]
        p = len(space)
        params = space.constrain(space.release(problem.generic_params(), scale) + 0.05 * np.eye(p + 1, p, -1), scale)
        system = problem.mapping.system(params, Window(0, problem.data.covariates[:1, : problem.data.steps]))
        for i in range(p):
            for name in self._equations:
                here, there = (arrays_of(system.take(np.array([row])), name) for row in (0, i + 1))
                for array, old, new in zip(ARRAYS[name], here, there, strict=True):
                    if old is None or new is None or array is None or np.array_equal(old, new):
                        continue
                    if escapes_noise(here[2], new - old if old.ndim == 4 else (new - old)[..., None]):
                        raise ModelError(no_update(space.names[i], array, ARRAYS[name][2]))
        return self


def no_update(what: str, array: str, noise: str) -> str:
    """Why EM cannot estimate a parameter."""
    return (
        f"EM has no update for {what}: it changes {array} in a direction in which {noise} has no variance, "
        "so the expected likelihood would pin it to its start. Use method='auto', which fits it by the exact score."
    )


def add_score(total: np.ndarray, array: str, part: np.ndarray, steps: slice) -> None:
    """Add the gradient of some steps to that of a system array, in whatever shape it has."""
    if array == "obs_cov" and total.ndim == 3:
        part = linalg.diagonal(part)
    if array not in TIMED:
        total += part[:, 0]
    elif total.shape[1] == 1:
        total += part.sum(axis=1, keepdims=True)
    else:
        total[:, steps] += part
