"""The filter over one series, one observed value at a time (Durbin and Koopman 2012, section 6.4)."""

from typing import NamedTuple

import numpy as np

from kalmanac_backends.compiled.effects import absorb, died_out, settle
from kalmanac_backends.compiled.folding import first_attempt, fold, least_pivot
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, put, splice, spread, store
from kalmanac_backends.compiled.rows import add_outer, clear, copy, copy_cells, dot, weigh
from kalmanac_backends.compiled.sparse import combine, is_sparse_row
from kalmanac_backends.compiled.workspace import (
    ROUNDING,
    Sizes,
    Work,
    observations_differ,
    stage_observations,
    stage_state,
    stage_value,
    state_equation_varies,
    transform,
)
from kalmanac_backends.system import Array, Failure, System

NO_FAILURE, IMPOSSIBLE, OVERFLOW, INDEFINITE = (
    float(failure) for failure in (Failure.NONE, Failure.IMPOSSIBLE, Failure.OVERFLOW, Failure.INDEFINITE)
)
FAILURE, COUNT, LOGDET, SQUARES, NEGATIVES, CANCELLATION = range(6)
"""The results in `Tape.tally`."""

PRODUCT, EXACT, NEXT_FOLD, QUIET_FROM, FOLDED = range(6, TALLY := 11)
"""What else the filter must know to go on: variances that are not yet in LOGDET, whether a value had no noise, when
to try a fold, the first step without diffuse responses, and whether a fold ended them."""

_EPS = float(np.finfo(np.float64).eps)
_CHECK_EVERY = 16
JOSEPH_BELOW = 1e-3
"""The share of noise in a value's variance below which the update loses digits."""


class Tape(NamedTuple):
    """What the filter leaves of a span of T steps. A time axis of length 1 keeps the latest; of length 0, nothing."""

    predicted: Array  # (T, m, width)
    filtered: Array  # (T, m, width)
    running_evidence: Array  # (T, d, d + 1)
    gains: Array  # (T, n, width): [P z | -innovation]
    precisions: Array  # (T, n): 1 / F, or 0 for a value that tells nothing
    folded: Array  # (m, d): see `fold`
    evidence: Array  # (d, d + 1)
    min_innovation_var: Array  # (n,)
    tally: Array


@inline
def filter_span(system: System, y: Array, start: int, stop: int, tape: Tape, work: Work, size: Sizes) -> None:
    """Filter some steps of y (T, n), going on from `work.state` and the tape's evidence and tally."""
    m, d, state, tally, first = size.m, size.effects, work.state, tape.tally, size.m + 1
    width = size.width if start < tally[QUIET_FROM] else first
    varies = state_equation_varies(system)
    can_rest = len(tape.gains) == 1 and not size.signed and _covariances_are_constant(system)
    count, logdet, product, squares = tally[COUNT], tally[LOGDET], tally[PRODUCT], tally[SQUARES]
    complete_run, exact, t = 0, tally[EXACT] > 0, start
    while t < stop:
        values, intercept = at(y, t), at(system.obs_intercept, t)
        gains, precisions = at(tape.gains, t - start), at(tape.precisions, t - start)
        if t == start or observations_differ(system, values, work, size):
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
            copy(at(tape.filtered, t - start), state, m, size.width)
        if len(tape.running_evidence):
            copy_cells(tape.running_evidence[t], tape.evidence)
        if t == start or varies:
            stage_state(system, t, t == start, work, size)
        _predict(work, m, width, exact)
        t += 1
        if width > first and _responses_end(t, tape, work, size):
            width, tally[QUIET_FROM] = first, t
        if can_rest and width == first and complete_run >= _CHECK_EVERY:
            if complete_run % _CHECK_EVERY == 0:
                copy(work.earlier, state, m, m)
            elif complete_run % _CHECK_EVERY == 1 and complete_run > 1 and _unchanged(state, work.earlier, m):
                rested, added = _filter_at_rest(system, y, t, tape, work, size)
                t, count, squares, complete_run = t + rested, count + rested * size.n, squares + added, 0
                for i in range(size.n):
                    logdet -= rested * np.log(precisions[i])
    tally[COUNT], tally[LOGDET], tally[PRODUCT], tally[SQUARES], tally[EXACT] = count, logdet, product, squares, exact


@inline
def finish_filter(tape: Tape, work: Work, size: Sizes) -> None:
    """Complete the tally after the last step."""
    tape.tally[SQUARES] += settle(tape.evidence, work.row, size.effects)
    tape.tally[LOGDET] += np.log(abs(tape.tally[PRODUCT]))
    if tape.tally[NEGATIVES] and not size.signed:
        tape.tally[FAILURE] = INDEFINITE
    elif not np.isfinite(tape.tally[LOGDET] + tape.tally[SQUARES]):
        tape.tally[FAILURE] = OVERFLOW


@inline
def _responses_end(t: int, tape: Tape, work: Work, size: Sizes) -> bool:
    """Before step t, try to be rid of the diffuse responses."""
    m, d, tally = size.m, size.effects, tape.tally
    if t >= tally[NEXT_FOLD] and least_pivot(tape.evidence, d) > 1.0:
        tally[NEXT_FOLD] = 2 * t
        tally[FOLDED] = fold(work.state, tape.evidence, work.effects, tape.folded, 1.0, m, d)
    return tally[FOLDED] > 0 or (t % _CHECK_EVERY == 0 and died_out(work.state, m, m + 1, size.width))


@inline
def start_filter(system: System, tally: Array, may_fold: bool, state: Array, size: Sizes) -> None:
    """Set the state and a zeroed tally for the first step."""
    m, d = size.m, size.effects
    tally[PRODUCT], tally[QUIET_FROM] = 1.0, size.steps if d else 0
    # A negative variance would make the posterior of the effects, and so the fold, indefinite.
    may_fold = may_fold and not (size.signed and _has_negative(system.obs_cov))
    tally[NEXT_FOLD] = first_attempt(d) if may_fold else np.inf
    clear(state, m, m + 1 + d)
    for i in range(m):
        for j in range(m):
            put(state, i, j, cell(system.initial_cov, i, j))
        put(state, i, m, system.initial_mean[i])
        for k in range(d):
            put(state, i, m + 1 + k, cell(system.diffuse, i, k))


@routine
def _has_negative(array: Array) -> bool:
    found = False
    for value in array.flat:
        found |= value < 0.0
    return found


@inline
def _project(gains: Array, i: int, value: float, work: Work, size: Sizes, width: int) -> float:
    """Store z'[P | a] - [0 | y] as gains[i], and return z'Pz."""
    m, zero = size.m, spread(0.0)
    if is_sparse_row(work.design_cells, i, m):
        combine(gains, i, work.design, work.design_cells, i, work.state, width)
        put(gains, i, m, cell(gains, i, m) - value)
    else:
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
    if abs(noise * precision) < JOSEPH_BELOW:
        # Most of z'Pz has just cancelled. Joseph's form (I - kz')P(I - kz')' + hkk' restores it:
        # it differs from the result so far by k(z'P - hk'), which is zero but for rounding.
        is_sparse = is_sparse_row(work.design_cells, i, m)
        if is_sparse:
            combine(row, 0, work.design, work.design_cells, i, state, m)
        for c in range(0, m, LANES):
            left = load(row, 0, c) if is_sparse else weigh(work.design, i, state, m, c)
            error = left - (noise * precision) * load(gains, i, c)
            store(row, 0, c, splice(error, spread(0.0), m - c))
        add_outer(state, gains, i, -precision, row, 0, m, m)
        if noise == 0.0:
            _zero_known_states(state, row, m)


@inline
def _predict(work: Work, m: int, width: int, exact: bool) -> None:
    """[P | a] becomes [T P T' + Q | T a + c]."""
    if exact and cell(work.structure, 0, 0):
        for i in range(m):
            variance = 0.0
            for k in range(cell(work.transition_cells, i, 0)):
                j = cell(work.transition_cells, i, k + 1)
                variance += cell(work.state, j, j) * cell(work.transition, i, j) ** 2
            put(work.row, 1, i, variance)
    elif exact:
        for c in range(0, m, LANES):
            terms = spread(0.0)
            for j in range(m):
                column = load(work.transposed, j, c)
                terms = terms + cell(work.state, j, j) * (column * column)
            store(work.row, 1, c, terms)
    transform(work.noise, work.transition, work.transposed, work.transition_cells, work, m, width)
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
def _filter_at_rest(system: System, y: Array, start: int, tape: Tape, work: Work, size: Sizes) -> tuple[int, float]:
    """With the covariance converged, move only the mean while rows are complete. Return the steps and their squares."""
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
    return t - start, squares


@inline
def _is_complete(values: Array, n: int) -> bool:
    missing = 0
    for i in range(n):
        missing += np.isnan(values[i])
    return missing == 0
