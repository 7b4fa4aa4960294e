"""Many series on few states: each step's values collapse to one for each state (Jungbacker and Koopman 2015).

With independent noise, weighted least squares on the design's rows gives [design | y] = Q [U | y*] + residuals.
The states see only y*, with design U and unit noise, and the residuals add to the likelihood by themselves. The score
of the observation equation then follows from the smoothed states. Lanes run along the series.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from kalmanac_backends.compiled import driver
from kalmanac_backends.compiled.effects import absorb
from kalmanac_backends.compiled.jit import EntryPoint, inline, reads, routine, writes
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, load_part, put, spread, store, total, where
from kalmanac_backends.compiled.memory import aligned
from kalmanac_backends.compiled.rows import clear, weigh
from kalmanac_backends.system import Array, Failure, Pass, Request, System

_OBSERVATION = ("design", "obs_cov", "obs_intercept")
_WELL_CONDITIONED = 1e-3  # a pivot beside its diagonal cell, above which the normal equations lose no digit that counts
_MOST_LEVERAGE = 1 - 1e-3  # of a series that all but fixes a state; the score of its noise would be rounding error
_WEIGHT, _SEEN, _RESIDUAL, _NOISE_SCORE, _INTERCEPT_SCORE, _COUNT, _ROWS = range(7)
"""The rows of the scratch along the series. After them come the design's columns, and then their scores."""


def supports(system: System, request: Request) -> bool:
    """Whether the observation equation can be collapsed, and has enough series to gain by it."""
    _, design_steps, n, m = system.design.shape
    if not system.diagonal_noise or n < 3 * m + 12 or design_steps > 1 or system.obs_cov.shape[1] > 1:
        return False
    return not (request.signed or "design" in request.per_step or "obs_cov" in request.per_step)


def run(system: System, y: Array, request: Request) -> Pass:
    """One pass over y (N or 1, T, n). A series of the batch that it cannot serve is marked as SINGULAR."""
    (_, steps, n), m = y.shape, system.design.shape[3]
    batch = max(system.batch, len(y))
    inputs = (system.design, system.obs_cov, system.obs_intercept, y, *aligned((_ROWS + 2 * m, -(-n // LANES) * LANES)))
    design, values, sums = np.empty((batch, steps, m, m)), np.empty((batch, steps, m)), np.empty((batch, 4))
    _collapse(*inputs, np.empty((m + 1, m + 1)), design, values, sums)
    count, logdet, squares, unsafe = sums.T
    collapsed = system._replace(design=design, obs_cov=np.ones((1, 1, m)), obs_intercept=np.zeros((1, 1, m)))
    inner, own = request, [name for name in request.score if name in _OBSERVATION]
    if own:
        others = tuple(name for name in request.score if name not in own)
        inner = dataclasses.replace(request, mean=True, cov=True, cov_slots=None, score=others)
    result = driver.run(collapsed, values, inner)
    result.count, result.logdet, result.squares = count, result.logdet + logdet, result.squares + squares
    result.min_innovation_var = system.obs_cov[:, 0].repeat(batch // len(system.obs_cov), axis=0)  # a close bound
    result.failure[(unsafe > 0) | ~np.isfinite(logdet + squares)] = Failure.SINGULAR
    if own:
        score = {name: np.empty(request.score_shape(system, name, batch, steps)) for name in _OBSERVATION}
        _differentiate(*inputs, result.mean, result.cov, *score.values())
        result.score = {name: (score if name in own else result.score)[name] for name in request.score}
        result.mean, result.cov = result.mean if request.mean else None, _in_slots(result.cov, request)
    return result


def _in_slots(cov: Array, request: Request) -> Array | None:
    if not request.cov or request.cov_slots is None:
        return cov if request.cov else None
    return np.stack([cov[:, request.cov_slots == slot].sum(axis=1) for slot in range(request.cov_slots.max() + 1)], 1)


@routine
def _stage(design: Array, noise: Array, rows: Array) -> None:
    clear(rows, rows.shape[0], rows.shape[1])
    for i in range(len(noise)):
        put(rows, _WEIGHT, i, 1.0 / noise[i])
        for j in range(design.shape[1]):
            put(rows, _ROWS + j, i, cell(design, i, j))


@inline
def _stage_values(y: Array, intercept: Array, t: int, rows: Array) -> bool:
    """The weights of the observed values go to _SEEN, and the values to _RESIDUAL. Say whether the gaps have moved."""
    n, moved = y.shape[1], spread(0.0)
    for c in range(0, n, LANES):
        values = load_part(y, t, c, n - c)
        seen = values == values
        weights = where(seen, load(rows, _WEIGHT, c), 0.0)
        moved = where(weights == load(rows, _SEEN, c), moved, 1.0)
        store(rows, _SEEN, c, weights)
        store(
            rows,
            _RESIDUAL,
            c,
            where(seen, values - load_part(intercept, t if len(intercept) > 1 else 0, c, n - c), 0.0),
        )
    return total(moved) > 0.0


@inline
def _weighted_dot(rows: Array, weights: int, a: int, b: int) -> float:
    partial = spread(0.0)
    for c in range(0, rows.shape[1], LANES):
        partial += load(rows, weights, c) * load(rows, a, c) * load(rows, b, c)
    return total(partial)


@routine
def _factor(factor: Array, rows: Array, weights: int, m: int) -> bool:
    """Z'W Z = U'D U, laid out as evidence (see `diffuse`). Say whether that is well conditioned."""
    is_good = True
    for j in range(m):
        for k in range(j, m):
            entry = whole = _weighted_dot(rows, weights, _ROWS + j, _ROWS + k)
            for i in range(j):
                entry -= cell(factor, i, i) * cell(factor, i, j) * cell(factor, i, k)
            if k == j:
                is_good &= entry >= _WELL_CONDITIONED * whole
            else:
                entry = entry / cell(factor, j, j) if cell(factor, j, j) > 0.0 else 0.0
            put(factor, j, k, entry)
    return is_good


@routine
def _solve(factor: Array, rows: Array, estimate: Array, m: int) -> float:
    """Complete the factor with its right-hand side, by the normal equations; return the residual squares."""
    for j in range(m):
        entry = _weighted_dot(rows, _SEEN, _ROWS + j, _RESIDUAL)
        for i in range(j):
            entry -= cell(factor, i, i) * cell(factor, i, j) * cell(factor, i, m)
        put(factor, j, m, entry / cell(factor, j, j) if cell(factor, j, j) > 0.0 else 0.0)
    for j in range(m - 1, -1, -1):
        entry = cell(factor, j, m)
        for k in range(j + 1, m):
            entry -= cell(factor, j, k) * cell(estimate, 0, k)
        put(estimate, 0, j, entry)
    partial = spread(0.0)
    for c in range(0, rows.shape[1], LANES):
        residual = load(rows, _RESIDUAL, c) - weigh(estimate, 0, rows[_ROWS:], m, c)
        partial += load(rows, _SEEN, c) * residual * residual
    return total(partial)


@routine
def _rotate(factor: Array, rows: Array, weights: int, row: Array, m: int) -> float:
    """The factor and the residual squares by rotations, which are slower and need no condition."""
    squares = 0.0
    for j in range(m):
        for k in range(m + 1):
            put(factor, j, k, 0.0)
    for i in range(rows.shape[1]):
        if cell(rows, weights, i) != 0.0:
            for j in range(m):
                put(row, 0, j, cell(rows, _ROWS + j, i))
            put(row, 0, m, cell(rows, _RESIDUAL, i))
            squares += absorb(factor, row, cell(rows, weights, i), 0, m)
    return squares


@routine
def _is_safe(factor: Array, rows: Array, row: Array, n: int, m: int) -> bool:
    """Whether every series has noise, and none has nearly all the say about some state."""
    if not _factor(factor, rows, _WEIGHT, m):
        _rotate(factor, rows, _WEIGHT, row, m)
    is_safe = True
    for i in range(n):
        leverage = 0.0
        for j in range(m):
            entry = cell(rows, _ROWS + j, i)
            for k in range(j):
                entry -= cell(factor, k, j) * cell(row, 0, k)
            put(row, 0, j, entry)
            leverage += entry * entry / cell(factor, j, j) if cell(factor, j, j) > 0.0 else 0.0
        is_safe &= 0.0 < cell(rows, _WEIGHT, i) < np.inf and cell(rows, _WEIGHT, i) * leverage < _MOST_LEVERAGE
    return is_safe


def _define_collapse(digest: int) -> Callable[..., int]:
    def collapse(
        design: Array, noise: Array, intercept: Array, y: Array, rows: Array, small: Array,
        new_design: Array, new_y: Array, sums: Array,
    ) -> int:  # fmt: skip
        (_, steps, n), m = y.shape, design.shape[3]
        factor, row = small[:m], small[m:]
        for s in range(len(sums)):
            _stage(at(design, s)[0], at(noise, s)[0], rows)
            is_safe, is_good, squares = _is_safe(factor, rows, row, n, m), False, 0.0
            for t in range(steps):
                if _stage_values(at(y, s), at(intercept, s), t, rows) or t == 0:
                    is_good = _factor(factor, rows, _SEEN, m)
                squares += _solve(factor, rows, row, m) if is_good else _rotate(factor, rows, _SEEN, row, m)
                for j in range(m):
                    deviation = np.sqrt(cell(factor, j, j))
                    new_y[s, t, j] = deviation * cell(factor, j, m)
                    for k in range(m):
                        new_design[s, t, j, k] = deviation * cell(factor, j, k) if k > j else deviation * (k == j)
                for c in range(0, n, LANES):
                    store(rows, _COUNT, c, load(rows, _COUNT, c) + where(load(rows, _SEEN, c) == 0.0, 0.0, 1.0))
            count = logdet = 0.0
            for i in range(n):
                count += cell(rows, _COUNT, i)
                logdet += cell(rows, _COUNT, i) * np.log(at(noise, s)[0, i])
            sums[s, 0], sums[s, 1], sums[s, 2], sums[s, 3] = count, logdet, squares, not is_safe
        return digest

    return collapse


def _define_differentiate(digest: int) -> Callable[..., int]:
    def differentiate(
        design: Array, noise: Array, intercept: Array, y: Array, rows: Array, mean: Array, cov: Array,
        d_design: Array, d_noise: Array, d_intercept: Array,
    ) -> int:  # fmt: skip
        """Each is the expected gradient of the density of y given the states (Fisher's identity)."""
        (_, steps, n), m = y.shape, design.shape[3]
        columns, totals = rows[_ROWS:], rows[_ROWS + m :]
        for s in range(len(mean)):
            _stage(at(design, s)[0], at(noise, s)[0], rows)
            for t in range(steps):
                _stage_values(at(y, s), at(intercept, s), t, rows)
                for c in range(0, n, LANES):
                    weight = load(rows, _SEEN, c)
                    weighted = weight * (load(rows, _RESIDUAL, c) - weigh(mean[s], t, columns, m, c))
                    variance = spread(0.0)  # of the signal
                    for j in range(m):
                        covariance = weigh(cov[s, t], j, columns, m, c)
                        variance += covariance * load(columns, j, c)
                        store(totals, j, c, load(totals, j, c) + cell(mean[s], t, j) * weighted - weight * covariance)
                    by_noise = weighted * weighted + weight * (weight * variance - 1.0)
                    store(rows, _NOISE_SCORE, c, load(rows, _NOISE_SCORE, c) + by_noise)
                    store(rows, _INTERCEPT_SCORE, c, load(rows, _INTERCEPT_SCORE, c) + weighted)
                for i in range(n if d_intercept.shape[1] > 1 or t == steps - 1 else 0):
                    put(d_intercept[s], t if d_intercept.shape[1] > 1 else 0, i, cell(rows, _INTERCEPT_SCORE, i))
                    put(rows, _INTERCEPT_SCORE, i, 0.0)
            for i in range(n):
                d_noise[s, 0, i] = 0.5 * cell(rows, _NOISE_SCORE, i)
                for j in range(m):
                    d_design[s, 0, i, j] = cell(totals, j, i)
        return digest

    return differentiate


_INPUTS = (*map(reads, (4, 3, 3, 3)), writes(2))
_collapse = EntryPoint(_define_collapse, *_INPUTS, *map(writes, (2, 4, 3, 2)))
_differentiate = EntryPoint(_define_differentiate, *_INPUTS, reads(3), reads(4), *map(writes, (4, 3, 3)))
