"""Schur's algorithm, the innovations that it gives, and the way back through both.

A *generator* is two rows of r + 1 coefficients. The first is g, and starts with the innovation variance f. The second
starts with f times the next partial autocorrelation. The filtered data w = ar(L) y are the sum over the steps t of
z^t g_t(z) u_t, where u is the innovation divided by f.

The first column of a table is the data. Each gap adds one, for a unit change of its value, which has a flat prior.
"""

from typing import NamedTuple

from kalmanac_backends.compiled.across.staging import COUNT, SQUARES, clear, multiplied, take_logarithms
from kalmanac_backends.compiled.arma.autocovariance import AR, AR_SCORE, HALF, HALF_SCORE
from kalmanac_backends.compiled.effects import absorb, posterior, substitute_cells
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import cell, put, where
from kalmanac_backends.system import Array

SPAN = 32
"""Steps between the generators that are kept. The way back computes the others again."""

RANK = 5
"""The last row of the sums: how many gaps the data determine."""

_DETERMINED = 1e-6  # the precision of a gap's value, in units of the noise
_NOTHING = 1e-120  # a square below which a number is dropped, before it becomes subnormal and slow


class Work(NamedTuple):
    """Scratch with a last axis of series."""

    polynomials: Array  # see `autocovariance`
    generators: Array  # those of one span, then their score, then the first of each span
    table: Array  # (T, columns)
    innovations: Array  # (T + r, columns): w, which becomes u
    scores: Array  # (T + r, columns) of w
    evidence: Array  # about the gaps; see `diffuse`
    effects: Array
    row: Array
    sums: Array  # as in `across`. COUNT is the length of each series.


@routine
def innovate(work: Work, lags: Array, steps: int, columns: int, r: int) -> None:
    """Add up the likelihood of the table. `lags` are those at which ar may be other than zero."""
    generators, u, sums, gaps = work.generators, work.innovations, work.sums, columns - 1
    for t in range(steps):
        for c in range(columns):
            total = cell(work.table, t, c)
            for lag in lags:
                if lag <= t:
                    total += cell(work.polynomials, lag, AR) * cell(work.table, t - lag, c)
            put(u, t, c, total)
    clear(u[steps:], r, columns)
    for j in range(r + 1):
        shared = cell(work.polynomials, 0, HALF) * cell(work.polynomials, j, AR)
        put(generators, 0, j, cell(work.polynomials, j, HALF) + shared)
        put(generators, 1, (j + r) % (r + 1), cell(work.polynomials, j, HALF) - shared)
    product = 1.0
    for t in range(steps):
        if t % SPAN == 0:
            _copy(generators, 2 * (SPAN + 1 + t // SPAN), 0, r)
        variance, is_seen = cell(generators, 0, 0), cell(sums, COUNT, 0) > float(t)
        precision = where(is_seen, 1.0 / variance, 0.0)
        for c in range(columns):
            innovation = cell(u, t, c)
            innovation = where(innovation * innovation < _NOTHING, 0.0, innovation)
            put(work.row, 0, c - 1 if c else gaps, innovation)
            weighted = precision * innovation
            put(u, t, c, weighted)
            for j in range(1, r + 1):
                put(u, t + j, c, cell(u, t + j, c) - cell(generators, 0, j) * weighted)
        put(sums, SQUARES, 0, cell(sums, SQUARES, 0) + absorb(work.evidence, work.row, precision, 0, gaps))
        product = multiplied(product, where(is_seen, where(variance > 0.5, variance, 0.0), 1.0), sums)  # truly f >= 1
        _advance(generators, 0, 0, r)
    for k in range(gaps):
        pivot = cell(work.evidence, k, k)
        product = multiplied(product, where(pivot > _DETERMINED, pivot, 1.0), sums)
        put(sums, RANK, 0, cell(sums, RANK, 0) + where(pivot > _DETERMINED, 1.0, 0.0))
    take_logarithms(product, sums, 1.0, 1.0)


@routine
def differentiate(work: Work, lags: Array, steps: int, columns: int, r: int) -> None:
    """Fill in HALF_SCORE, AR_SCORE and `scores`.

    With the posterior of the gaps substituted, the columns are independent series whose squares add up.
    """
    generators, u, scores, own = work.generators, work.innovations, work.scores, 2 * SPAN
    if columns > 1:
        posterior(work.effects, work.evidence, 0, columns - 1)
        for t in range(steps):
            substitute_cells(u, t, work.effects, work.row, 0, columns)
            substitute_cells(work.table, t, work.effects, work.row, 0, columns)
    clear(generators[own:], 2, r + 1)
    clear(scores[steps:], r, columns)
    for t in range(steps - 1, -1, -1):
        place = 2 * (t % SPAN)
        if t == steps - 1 or t % SPAN == SPAN - 1:
            _copy(generators, 0, 2 * (SPAN + 1 + t // SPAN), r)
            for earlier in range(0, place, 2):
                _advance(generators, earlier + 2, earlier, r)
        _retreat(generators, own, place, r)
        precision = where(cell(work.sums, COUNT, 0) > float(t), 1.0 / cell(generators, place, 0), 0.0)
        by_variance = -0.5 * precision
        for c in range(columns):
            weighted, passed_on = cell(u, t, c), 0.0
            for j in range(1, r + 1):
                later = cell(scores, t + j, c)
                passed_on += cell(generators, place, j) * later
                put(generators, own, j, cell(generators, own, j) - later * weighted)
            score = 0.0 - weighted - precision * passed_on
            put(scores, t, c, where(score * score < _NOTHING, 0.0, score))
            by_variance += weighted * (0.5 * weighted + precision * passed_on)
        put(generators, own, 0, cell(generators, own, 0) + by_variance)
    _start_adjoint(work.polynomials, generators, own, r)
    for lag in lags:
        total = 0.0
        for t in range(lag, steps):
            for c in range(columns):
                total += cell(scores, t, c) * cell(work.table, t - lag, c)
        put(work.polynomials, lag, AR_SCORE, cell(work.polynomials, lag, AR_SCORE) + total)


@inline
def _copy(generators: Array, target: int, source: int, r: int) -> None:
    for j in range(r + 1):
        put(generators, target, j, cell(generators, source, j))
        put(generators, target + 1, j, cell(generators, source + 1, j))


@inline
def _partial(generators: Array, place: int) -> float:
    partial = cell(generators, place + 1, 0) * (1.0 / cell(generators, place, 0))
    return where(partial * partial < _NOTHING, 0.0, partial)


@inline
def _advance(generators: Array, target: int, source: int, r: int) -> None:
    """One step: a hyperbolic rotation of the two rows, and a shift of the second."""
    partial = _partial(generators, source)
    put(generators, target, 0, cell(generators, source, 0) - partial * cell(generators, source + 1, 0))
    for j in range(1, r + 1):
        first, second = cell(generators, source, j), cell(generators, source + 1, j)
        put(generators, target, j, first - partial * second)
        put(generators, target + 1, j - 1, second - partial * first)
    put(generators, target + 1, r, 0.0)


@inline
def _retreat(generators: Array, own: int, source: int, r: int) -> None:
    """Take the score in the rows `own` back through the step from `source`."""
    partial, along_first, along_second = _partial(generators, source), 0.0, 0.0
    for j in range(r, -1, -1):
        first, second = cell(generators, own, j), cell(generators, own + 1, j - 1) if j else 0.0
        along_first += first * cell(generators, source + 1, j)
        along_second += second * cell(generators, source, j)
        put(generators, own, j, first - partial * second)
        put(generators, own + 1, j, second - partial * first)
    change = (along_first + along_second) * (1.0 / cell(generators, source, 0))
    put(generators, own, 0, cell(generators, own, 0) + change * partial)
    put(generators, own + 1, 0, cell(generators, own + 1, 0) - change)


@inline
def _start_adjoint(polynomials: Array, generators: Array, own: int, r: int) -> None:
    """The first generator is x + x_0 ar and, shifted, x - x_0 ar."""
    by_constant = 0.0
    for j in range(r + 1):
        first, second = cell(generators, own, j), cell(generators, own + 1, j - 1) if j else 0.0
        put(polynomials, j, HALF_SCORE, first + second)
        put(polynomials, j, AR_SCORE, (first - second) * cell(polynomials, 0, HALF))
        by_constant += (first - second) * cell(polynomials, j, AR)
    put(polynomials, 0, HALF_SCORE, cell(polynomials, 0, HALF_SCORE) + by_constant)
