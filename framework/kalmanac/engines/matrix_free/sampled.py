"""The likelihood, score and information of frames with gaps, or of a family, by iterative solves and draws.

The score of normal data is the gradient of their sum of squares less its expectation. The first is exact, from the
filled frames; the second is the mean over simulated data with the same gaps. Where most is known, the score of the
complete draws, whose mean is zero, is a control variate: that is the E-step of Monte Carlo EM, and its error comes
from the missing information alone. With a family the likelihood is Laplace's approximation.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from kalmanac.base import require_memory, results_in_order
from kalmanac.engines.bound import BoundModel
from kalmanac.engines.matrix_free.completion import Completion
from kalmanac.engines.matrix_free.draws import (
    DETERMINANT,
    SCORE,
    TOLERANCE,
    Drawn,
    Normals,
    Pattern,
    chain_variances,
    draws_for,
    in_batches_of_stacks,
)
from kalmanac.engines.matrix_free.krylov import Solution
from kalmanac.engines.matrix_free.mode import Guess, Mode
from kalmanac.engines.matrix_free.operators import HasOperators
from kalmanac.engines.matrix_free.readings import Readings
from kalmanac.engines.protocols import SampledScore
from kalmanac.engines.sites import AtSites, NormalAtSites
from kalmanac_backends import Array, get_device

_INFORMATION_TOLERANCE = 1e-4
_VALUES_PER_PRODUCT = 2**24  # that are held in float64 at a time


class Solved(NamedTuple):
    """What a score leaves for the information there, and for the score nearby."""

    mode: Mode
    errors: list[Array]  # by task: the drawn frames less their fill


class _OfDraws(NamedTuple):
    gradients: np.ndarray  # (batch, p + 1), as `_gradients`
    errors: Array
    field_squares: Any  # for a family: a stack of the squares of `Drawn.field_errors`
    converged: bool


class PartialFrames:
    """Values and gradients are NaN where a solver did not converge."""

    def __init__(self, model: BoundModel) -> None:
        self._dynamics, self._observed = cast(HasOperators, model.dynamics), cast(AtSites, model.observed)
        self._options, self._device = model.options, get_device(model.options.backend.name)
        self.readings = Readings.of(self._observed, self._device)
        self._normals = Normals(model.options.seed, self._device)
        self.draws = draws_for(model.options, self.readings.frames)
        values = int(np.prod(self.readings.frames))
        require_memory(4.0 * self.draws * values, f"{self.draws:,} draws of {values:,} values", "Ask for fewer draws.")

    def mode(self, params: np.ndarray, start: Guess | None = None) -> Mode:
        """At params (p,)."""
        return Mode(self.readings, params, self._dynamics.operators(params), self._options.backend, TOLERANCE, start)

    def loglik(self, params: np.ndarray, previous: Solved | None, client: Any) -> np.ndarray:
        """An independent estimate from each draw."""
        mode = self.mode(params, None if previous is None else previous.mode.guess)
        if not mode.converged:
            return np.full(self.draws, np.nan)
        found = Pattern.of(mode, self._normals).map(_log_determinants, self.draws, client)
        return mode.value - 0.5 * np.concatenate([np.where(each.converged, each.x, np.nan) for each in found])

    def score(self, params: np.ndarray, previous: Solved | None = None, client: Any = None) -> SampledScore:
        """At params (p,), with the solvers started from the solutions at others."""
        mode = self.mode(params, None if previous is None else previous.mode.guess)
        if not mode.converged:
            return SampledScore(np.full((self.draws, len(params)), np.nan), np.nan, Solved(mode, []))
        batches = in_batches_of_stacks(self.draws, mode.coverage.precision.size)
        starts = previous.errors if previous and previous.errors else [None] * len(batches)
        has_family, pattern = self._observed.family is not None, Pattern.of(mode, self._normals)
        task = partial(_score_of_draws, pattern, self._dynamics, params, has_family)
        drawn = results_in_order(task, zip(batches, starts, strict=True), client)
        expected = np.concatenate([each.gradients for each in drawn])
        if has_family:
            squares = [each.field_squares[:, i] for each in drawn for i in range(len(each.gradients))]
            by_draw = self._with_family(mode, squares) + expected[:, :-1]
        else:
            by_draw = self._normal(mode, expected)
        converged = all(each.converged for each in drawn)
        rough_loglik = mode.value - 0.5 * mode.completion.rough_log_determinant()
        solved = Solved(mode, [each.errors for each in drawn])
        return SampledScore(by_draw if converged else by_draw * np.nan, rough_loglik, solved)

    def information(self, at: SampledScore, moved: np.ndarray, client: Any) -> np.ndarray:
        """(k, k) the average of the observed and the expected information (Gilmour, Thompson and Cullis 1995).

        It is the products of what each small move does to the data that the model reproduces, at one solve for each.
        """
        mode: Mode = at.solved.mode
        field, values = self._reproduced(mode, mode.params)
        xp, home = self._device.xp, self.readings.home
        within_cells = []  # what the means of the cells leave out, if some have several readings

        def changes(params: np.ndarray) -> tuple[Array, Array]:
            new_field, new_values = self._reproduced(mode, params)
            means = mode.pooled(mode.curvature * (new_values - values))
            if len(values) > mode.coverage.known:
                left_out = new_values - values - self.readings.at_records(means)
                within_cells.append((home.xp.sqrt(mode.curvature) * left_out)[None])
            return means[:, None], (new_field - field)[:, None]

        batches = in_batches_of_stacks(len(moved), mode.coverage.precision.size)
        stacks = (
            [xp.concatenate(part, axis=1) for part in zip(*map(changes, moved[rows]), strict=True)] for rows in batches
        )
        vectors = xp.concatenate(
            results_in_order(partial(_whitened, Pattern.of(mode, self._normals)), stacks, client), axis=0
        )
        width = max(1, _VALUES_PER_PRODUCT // len(moved))
        parts = (vectors[:, first : first + width].astype(float) for first in range(0, vectors.shape[1], width))
        products = self._device.get(sum(part @ part.T for part in parts))
        if within_cells:
            left_out = home.xp.concatenate(within_cells, axis=0)
            products += home.get(left_out @ left_out.T)
        return np.asarray(0.5 * products)

    def _reproduced(self, mode: Mode, params: np.ndarray) -> tuple[Array, Array]:
        """The covariance at `params` times the solution at the mode's, plus sqrt(2) trends: frames, and records."""
        observed, records = self._observed, self.readings.resident
        completion = Completion(self._dynamics.operators(params), mode.coverage, mode.backend)
        field = completion.signal_covariance(mode.solved[:, None].copy())[:, 0]
        values = self.readings.at_records(field) + 2**0.5 * observed.trend(records.regressors, params[None])
        if isinstance(observed, NormalAtSites):
            values += observed.noise_of(records, params[None]) * mode.slope
        return field + 2**0.5 * self.readings.trend_frames(params), values

    def _normal(self, mode: Mode, expected: np.ndarray) -> np.ndarray:
        observed, filled = cast(NormalAtSites, self._observed), mode.filled
        found = _gradients(self._dynamics, mode.params, mode.completion, filled.frames, filled.further_squares, False)
        by_draw, by_log_noise = (found + expected)[:, :-1], (found + expected)[:, -1]
        by_draw[:, observed.beta] = self._by_beta(mode.slope, mode.solved)
        if observed.noise is not None:
            within_cells = observed.remainder(mode.params[None])[1][0, observed.noise]
            by_draw[:, observed.noise] = by_log_noise / mode.params[observed.noise] + within_cells
        return by_draw

    def _with_family(self, mode: Mode, field_squares: list[Array]) -> np.ndarray:
        """The normal model's gradient, plus the effect of the mode's movement on the determinant."""
        readings, completion, params = self.readings, mode.completion, mode.params
        without_gaps = chain_variances(mode).ravel()[readings.cells]
        variances = without_gaps + np.array([readings.at_records(each) for each in field_squares])  # (draws, records)
        step = 1e-4 * np.sqrt(variances.mean(axis=0))
        up, down = (mode.derivatives(mode.signal + sign * step, params)[1] for sign in (1, -1))
        tilt = -0.5 * variances.mean(axis=0) * (up - down) / np.where(step > 0, 2 * step, 1.0)
        tilted = completion.fill(mode.pooled(tilt)[:, None], TOLERANCE)
        pair = completion.device.xp.concatenate([mode.filled.frames + tilted.frames, tilted.frames], axis=1)
        both, alone = _gradients(self._dynamics, params, completion, pair, 0 * tilted.further_squares, False)[:, :-1]
        response = readings.at_records(completion.smoothed(tilted.frames))
        solved = mode.solved + completion.solve(tilted.frames)[:, 0]
        by_draw = np.tile(both - alone, (len(variances), 1))
        by_draw[:, self._observed.beta] = self._by_beta(mode.slope + tilt - mode.curvature * response, solved)

        def first_order(moved: np.ndarray) -> np.ndarray:
            slope, curvature = mode.derivatives(mode.signal, moved[0])
            return np.asarray(mode.log_density(mode.signal, moved[0]) + response @ slope - 0.5 * variances @ curvature)

        assert self._observed.family is not None
        self._observed.family.enter_slopes(by_draw, first_order, params[None])
        return by_draw if tilted.converged else by_draw * np.nan

    def _by_beta(self, slopes: Array, solved: Array) -> np.ndarray:
        """The two agree at the solution. Their difference is added back, or an edge of a gap would magnify it."""
        readings = self.readings
        unsolved = solved - readings.totals(slopes)
        of_records = readings.home.get(slopes @ readings.resident.regressors)
        return np.asarray(of_records + [float((unsolved * each).sum()) for each in readings.regressors])


def _gradients(
    dynamics: HasOperators, params: np.ndarray, completion: Completion, frames: Array, further: Array, whole: bool
) -> np.ndarray:
    """(batch, p + 1) gradients of minus half the sum of squares, or of the `whole` likelihood of complete frames.

    The last column is for the logarithm of a factor on all the variances of the readings.
    """
    slopes = completion.waves.solve_with_slopes(completion.device.to_waves(frames), whole)[2]
    by_log_noise = completion.noise * slopes.by_noise + 0.5 * completion.waves.get(further).ravel()
    return np.column_stack([dynamics.pull_back(params, completion.operators, slopes), by_log_noise])


def _score_of_draws(
    pattern: Pattern, dynamics: HasOperators, params: np.ndarray, has_family: bool, job: tuple[range, Any]
) -> _OfDraws:
    """For each draw, an estimate of the gradient of minus half the log-determinant."""
    completion, frames, filled = drawn = Drawn.of(pattern, SCORE, *job)
    gradients = -_gradients(dynamics, params, completion, filled.frames, filled.further_squares, False)
    if pattern.coverage.is_mostly_known:
        gradients += _gradients(dynamics, params, completion, frames, 0 * filled.further_squares, True)
    errors = (frames - filled.frames).astype(np.float32)
    return _OfDraws(gradients, errors, drawn.field_errors() ** 2 if has_family else None, filled.converged)


def _log_determinants(pattern: Pattern, numbers: range) -> Solution:
    return pattern.completion().log_determinant(*pattern.normals(DETERMINANT, numbers))


def _whitened(pattern: Pattern, stacks: list[Array]) -> Array:
    """(batch, any) vectors in float32. `stacks` are some data, and the frames from which to fill their gaps."""
    completion, xp = pattern.completion(), pattern.coverage.device.xp
    size = xp.abs(stacks[0]).max(axis=(0, 2, 3)).reshape(1, -1, 1, 1) + 1e-300
    data, start = (stack / size for stack in stacks)
    filled = completion.fill(data, _INFORMATION_TOLERANCE, start)
    parts = ((part * size).astype(np.float32) for part in completion.whitened(filled, data))
    vectors = xp.concatenate([part.swapaxes(0, 1).reshape(data.shape[1], -1) for part in parts], axis=1)
    return vectors if filled.converged else vectors * np.nan
