"""The filter over one series, one observed value at a time (Durbin and Koopman 2012, section 6.4)."""

from typing import NamedTuple

import numpy as np

from kalmanac_backends.compiled.effects import absorb, died_out, settle
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, put, splice, spread, store
from kalmanac_backends.compiled.rows import add_outer, clear, copy, dot, multiply, symmetrise, weigh
from kalmanac_backends.compiled.workspace import (
    ROUNDING,
    Sizes,
    Work,
    observations_differ,
    stage_observations,
    stage_state,
    stage_value,
    state_equation_varies,
)
from kalmanac_backends.system import Array, Failure, System

NO_FAILURE, IMPOSSIBLE, OVERFLOW, INDEFINITE = (
    float(failure) for failure in (Failure.NONE, Failure.IMPOSSIBLE, Failure.OVERFLOW, Failure.INDEFINITE)
)
FAILURE, COUNT, LOGDET, SQUARES, NEGATIVES, CANCELLATION = range(6)
"""The entries of `Tape.tally`."""

_EPS = float(np.finfo(np.float64).eps)
_CHECK_EVERY = 16
_JOSEPH_BELOW = 1e-3


class Tape(NamedTuple):
    """What the filter leaves behind. A time axis of length 1 keeps the latest step; of length 0, nothing."""

    predicted: Array  # (T, m, width)
    filtered: Array  # (T, m, width)
    running_evidence: Array  # (T, d, d + 1)
    gains: Array  # (T, n, width): [P z | -innovation]
    precisions: Array  # (T, n): 1 / F, or 0 for a value that tells nothing
    evidence: Array  # (d, d + 1)
    min_innovation_var: Array  # (n,)
    tally: Array


@inline
def filter_series(system: System, y: Array, tape: Tape, work: Work, size: Sizes) -> int:
    """Filter y (T, n). Return the first step at which the diffuse responses have died out."""
    m, d, width = size.m, size.effects, size.width
    state, first = work.state, size.m + 1
    _start(system, state, m, d)
    varies = state_equation_varies(system)
    can_rest = len(tape.gains) == 1 and not size.signed and _covariances_are_constant(system)
    quiet_from = size.steps if d else 0
    count, logdet, product, squares = 0, 0.0, 1.0, 0.0
    complete_run, exact, t = 0, False, 0
    while t < size.steps:
        values, intercept = at(y, t), at(system.obs_intercept, t)
        gains, precisions = at(tape.gains, t), at(tape.precisions, t)
        if t == 0 or observations_differ(system, values, work, size):
            stage_observations(system, t, values, work, size)
        if len(tape.predicted):
            copy(tape.predicted[t], state, m, size.width)
        complete_run += 1
        for i in range(size.n):
            precisions[i] = 0.0
            if np.isnan(values[i]):
                complete_run = 0
                continue
            value = stage_value(values[i] - intercept[i], i, work, size)
            variance = _project(gains, i, value, work, size, width)
            noise = work.variance[i]
            if noise == 0.0 and _is_known(variance, work.design, i, state, m):
                if not _agrees(gains, i, abs(values[i]) + abs(intercept[i]), work.design, state, m):
                    tape.tally[FAILURE] = IMPOSSIBLE
                complete_run, tape.min_innovation_var[i] = 0, 0.0
                continue
            variance += noise
            if variance < 0.0:
                tape.tally[NEGATIVES] += 1.0
            precision = precisions[i] = 1.0 / variance
            _update(gains, i, noise, precision, work, m, width)
            exact = exact or noise == 0.0
            tape.min_innovation_var[i] = min(tape.min_innovation_var[i], variance)
            count += 1
            product *= variance
            if not 1e-100 < abs(product) < 1e100:  # a logarithm costs as much as a small update
                logdet += np.log(abs(product))
                product = 1.0
            if width == first:
                squares += precision * cell(gains, i, m) ** 2
            else:
                squares += _record(gains, i, precision, tape.evidence, work.row, m, d)
        if len(tape.filtered) > 1 or (len(tape.filtered) and t == size.steps - 1):
            copy(at(tape.filtered, t), state, m, size.width)
        if len(tape.running_evidence):
            _copy_cells(tape.running_evidence[t], tape.evidence)
        if t == 0 or varies:
            stage_state(system, t, t == 0, work, size)
        _predict(work, m, width, exact)
        t += 1
        if width > first and t % _CHECK_EVERY == 0 and died_out(state, m, first, width):
            width, quiet_from = first, t
        if can_rest and width == first and complete_run >= _CHECK_EVERY:
            if complete_run % _CHECK_EVERY == 0:
                copy(work.earlier, state, m, m)
            elif complete_run % _CHECK_EVERY == 1 and complete_run > 1 and _unchanged(state, work.earlier, m):
                rested = _filter_at_rest(system, y, t, tape, work, size)
                t, count, complete_run = t + rested, count + rested * size.n, 0
    tape.tally[SQUARES] += squares + settle(tape.evidence, work.row, d)
    tape.tally[COUNT] = count
    tape.tally[LOGDET] += logdet + np.log(abs(product))
    if tape.tally[NEGATIVES] and not size.signed:
        tape.tally[FAILURE] = INDEFINITE
    elif not np.isfinite(tape.tally[LOGDET] + tape.tally[SQUARES]):
        tape.tally[FAILURE] = OVERFLOW
    return quiet_from


@inline
def _start(system: System, state: Array, m: int, d: int) -> None:
    clear(state, m, m + 1 + d)
    for i in range(m):
        for j in range(m):
            put(state, i, j, cell(system.initial_cov, i, j))
        put(state, i, m, system.initial_mean[i])
        for k in range(d):
            put(state, i, m + 1 + k, cell(system.diffuse, i, k))


@inline
def _project(gains: Array, i: int, value: float, work: Work, size: Sizes, width: int) -> float:
    """Store z'[P | a] - [0 | y] as gains[i], and return z'Pz."""
    m, zero = size.m, spread(0.0)
    for c in range(0, width, LANES):
        observed = splice(zero, splice(spread(value), zero, m + 1 - c), m - c)
        store(gains, i, c, weigh(work.design, i, work.state, m, c) - observed)
    variance = dot(work.design, i, gains, i, m)
    return variance if variance > 0.0 or size.signed else 0.0 * variance  # zero, but a NaN stays NaN


@inline
def _update(gains: Array, i: int, noise: float, precision: float, work: Work, m: int, width: int) -> None:
    """Condition the state on value i."""
    state, row = work.state, work.row
    if noise == 0.0:
        for j in range(m):
            put(row, 1, j, cell(state, j, j))
    add_outer(state, gains, i, -precision, gains, i, m, width)
    if abs(noise * precision) < _JOSEPH_BELOW:
        # Most of z'Pz has just cancelled. Joseph's form (I - kz')P(I - kz')' + hkk' restores it:
        # it differs from the result so far by k(z'P - hk'), which is zero but for rounding.
        for c in range(0, m, LANES):
            error = weigh(work.design, i, state, m, c) - (noise * precision) * load(gains, i, c)
            store(row, 0, c, splice(error, spread(0.0), m - c))
        add_outer(state, gains, i, -precision, row, 0, m, m)
        if noise == 0.0:
            _zero_known_states(state, row, m)


@inline
def _predict(work: Work, m: int, width: int, exact: bool) -> None:
    """[P | a] becomes [T P T' + Q | T a + c]."""
    if exact:
        for c in range(0, m, LANES):
            terms = spread(0.0)
            for j in range(m):
                column = load(work.transposed, j, c)
                terms = terms + cell(work.state, j, j) * (column * column)
            store(work.row, 1, c, terms)
    multiply(work.product, work.zero, work.transition, work.state, m, width, width)
    multiply(work.state, work.noise, work.product, work.transposed, m, m, width)
    symmetrise(work.state, m)
    if exact:
        _zero_known_states(work.state, work.row, m)


@inline
def _zero_known_states(state: Array, terms: Array, m: int) -> None:
    """A variance that cancelled against terms[1] belongs to a state that is now known exactly."""
    for j in range(m):
        if cell(state, j, j) <= ROUNDING * cell(terms, 1, j) and cell(terms, 1, j) != 0.0:
            for k in range(m):
                put(state, j, k, 0.0)
                put(state, k, j, 0.0)


@inline
def _is_known(variance: float, design: Array, i: int, state: Array, m: int) -> bool:
    terms = 0.0
    for j in range(m):
        terms += cell(design, i, j) ** 2 * cell(state, j, j)
    return variance <= ROUNDING * terms < np.inf


@routine
def _agrees(gains: Array, i: int, terms: float, design: Array, state: Array, m: int) -> bool:
    """Whether a value with no variance equals its prediction, to half the digits."""
    for j in range(m):
        terms += abs(cell(design, i, j) * cell(state, j, m))
    return abs(cell(gains, i, m)) <= _EPS**0.5 * terms


@inline
def _record(gains: Array, i: int, precision: float, evidence: Array, row: Array, m: int, d: int) -> float:
    """Add value i to the evidence about the diffuse effects; return the square that they leave."""
    for k in range(d):
        put(row, 0, k, cell(gains, i, m + 1 + k))
    put(row, 0, d, cell(gains, i, m))
    return absorb(evidence, row, precision, 0, d)


@routine
def _copy_cells(out: Array, source: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            put(out, i, j, cell(source, i, j))


@inline
def _covariances_are_constant(system: System) -> bool:
    return max(len(system.transition), len(system.state_cov), len(system.design), len(system.obs_cov)) == 1


@routine
def _unchanged(state: Array, earlier: Array, m: int) -> bool:
    """Whether a step moved the covariance by no more than its own rounding."""
    for i in range(m):
        for j in range(i + 1):
            change = cell(state, i, j) - cell(earlier, i, j)
            if not change**2 <= (8 * _EPS) ** 2 * cell(state, i, i) * cell(state, j, j):
                return False
    return True


@inline
def _filter_at_rest(system: System, y: Array, start: int, tape: Tape, work: Work, size: Sizes) -> int:
    """With the covariance converged, move only the mean while rows are complete. Return the steps done."""
    m, mean, gains, precisions = size.m, work.first, tape.gains[0], tape.precisions[0]
    clear(mean, 1, m)
    for j in range(m):
        put(mean, 0, j, cell(work.state, j, m))
    squares, t = 0.0, start
    while t < size.steps - 1 and _is_complete(at(y, t), size.n):
        values, intercept = at(y, t), at(system.obs_intercept, t)
        for i in range(size.n):
            innovation = stage_value(values[i] - intercept[i], i, work, size) - dot(work.design, i, mean, 0, m)
            squares += precisions[i] * innovation**2
            for c in range(0, m, LANES):
                gain = splice(precisions[i] * load(gains, i, c), spread(0.0), m - c)
                store(mean, 0, c, load(mean, 0, c) + innovation * gain)
        if t == start or len(system.state_intercept) > 1:
            for j in range(m):
                put(work.row, 1, j, at(system.state_intercept, t)[j])
        for c in range(0, m, LANES):
            store(work.row, 0, c, weigh(mean, 0, work.transposed, m, c) + load(work.row, 1, c))
        for c in range(0, m, LANES):
            store(mean, 0, c, splice(load(work.row, 0, c), spread(0.0), m - c))
        t += 1
    for j in range(m):
        put(work.state, j, m, cell(mean, 0, j))
    tape.tally[SQUARES] += squares
    for i in range(size.n):
        tape.tally[LOGDET] -= (t - start) * np.log(abs(precisions[i]))
    return t - start


@inline
def _is_complete(values: Array, n: int) -> bool:
    missing = 0
    for i in range(n):
        missing += np.isnan(values[i])
    return missing == 0
