"""Once the data determine the diffuse effects, they are folded into the state, and their columns cost no more.

With the posterior effects = estimate + W e, for standard normal e, and responses A, the state's mean gains
A estimate and its covariance E E', where E = A W. All here also serves several series side by side.
"""

from kalmanac_backends.compiled.effects import dot_cells, posterior
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import any_nonzero, cell, put, root, where
from kalmanac_backends.system import Array

_LARGEST_VARIANCE = 1e4
"""Of an effect that is folded, in the units of `scaling`. Later steps cancel so much of it, and lose as many digits."""


@inline
def first_attempt(d: int) -> int:
    """The step before which a fold is not tried: d values only just determine d effects."""
    return d + d // 4 + 6


@inline
def least_pivot(evidence: Array, d: int) -> float:
    """In units in which a fold needs at least 1. This test is cheap, but not sufficient."""
    least = cell(evidence, 0, 0)
    for i in range(1, d):
        least = where(cell(evidence, i, i) < least, cell(evidence, i, i), least)
    return _LARGEST_VARIANCE * least


@routine
def fold(state: Array, evidence: Array, effects: Array, errors: Array, wanted: float, m: int, d: int) -> float:
    """Fold [P | a | A] if that is `wanted` (1) and safe. Return 1 if it was done, and then keep E in `errors`."""
    posterior(effects, evidence, m, d)
    first = m + 1
    done = where(least_pivot(evidence, d) > 1.0, wanted, 0.0)
    for k in range(d):
        variance = 0.0
        for c in range(first + k, first + d):
            variance += cell(effects, k, c) * cell(effects, k, c)
        done = where(variance < _LARGEST_VARIANCE, done, 0.0)
    chosen = done > 0.0
    if not any_nonzero(done):
        return done
    for j in range(m):
        for k in range(d):
            put(errors, j, k, where(chosen, 0.0, cell(errors, j, k)))
        moves = chosen & (cell(state, j, j) > 0.0)  # the responses of a state that is known exactly are rounding
        for k in range(d):
            response = cell(state, j, first + k)
            put(state, j, m, cell(state, j, m) + where(moves, response * cell(effects, k, m), 0.0))
            for c in range(k, d):
                put(errors, j, c, cell(errors, j, c) + where(moves, response * cell(effects, k, first + c), 0.0))
            put(state, j, first + k, where(chosen, 0.0, response))
        for i in range(j + 1):
            cov = cell(state, j, i) + where(chosen, dot_cells(errors, j, errors, i, 0, d), 0.0)
            put(state, j, i, cov)
            put(state, i, j, cov)
    return done


@routine
def unfold(
    state: Array, errors: Array, effects: Array, weighed: Array, lower: Array, due: float, m: int, d: int
) -> None:
    """Take [-N | r] back through the fold, where that is `due` (1), and complete the posterior in `effects`.

    Given all the data, e has mean E'r and covariance C = I - E'N E = L L'. The errors of r are -N E L^-T, and
    given the effects N is larger by their square. `weighed` (m, d) and `lower` (d, d) are scratch.
    """
    first, chosen = m + 1, due > 0.0
    for i in range(m):
        for k in range(d):
            put(weighed, i, k, 0.0)
        for j in range(m):
            weight = where(chosen, cell(state, i, j), 0.0)
            for k in range(d):
                put(weighed, i, k, cell(weighed, i, k) + weight * cell(errors, j, k))
    for k in range(d):
        mean = 0.0
        for c in range(k + 1):
            put(lower, k, c, 1.0 if c == k else 0.0)
        for j in range(m):
            weight = where(chosen, cell(errors, j, k), 0.0)
            mean += weight * cell(state, j, m)
            for c in range(k + 1):
                put(lower, k, c, cell(lower, k, c) + weight * cell(weighed, j, c))
        _solve_row(lower, k, lower, k)
        put(lower, k, k, root(cell(lower, k, k) - dot_cells(lower, k, lower, k, 0, k)))
        for i in range(k + 1):
            put(effects, i, m, cell(effects, i, m) + cell(effects, i, first + k) * mean)
    for i in range(d):  # W becomes W L
        for k in range(d):
            weight = cell(effects, i, first + k)
            put(effects, i, first + k, 0.0)
            for c in range(k + 1):
                put(effects, i, first + c, cell(effects, i, first + c) + weight * cell(lower, k, c))
    for j in range(m):
        _solve_row(weighed, j, lower, d)
        for k in range(d):
            put(state, j, first + k, cell(state, j, first + k) + cell(weighed, j, k))
        for i in range(j + 1):
            value = cell(state, j, i) - dot_cells(weighed, j, weighed, i, 0, d)
            put(state, j, i, value)
            put(state, i, j, value)


@inline
def _solve_row(rows: Array, i: int, lower: Array, count: int) -> None:
    """rows[i, :count] is multiplied by L^-T."""
    for k in range(count):
        put(rows, i, k, (cell(rows, i, k) - dot_cells(rows, i, lower, k, 0, k)) / cell(lower, k, k))
