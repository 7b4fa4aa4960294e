"""Differenced series, and the pass over them."""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from kalmanac_backends.compiled.across.staging import COUNT, LOGDET, SQUARES, UNSAFE, clear, gather, require, scatter
from kalmanac_backends.compiled.arma.autocovariance import (
    AR,
    AR_SCORE,
    COLUMNS,
    HALF,
    MA,
    MA_SCORE,
    find_half,
    half_adjoint,
)
from kalmanac_backends.compiled.arma.innovations import RANK, SPAN, Work, differentiate, innovate
from kalmanac_backends.compiled.jit import EntryPoint, reads, routine, writes
from kalmanac_backends.compiled.lanes import SERIES, cell, put
from kalmanac_backends.compiled.memory import scratch
from kalmanac_backends.system import LOG_2PI, Array, Failure, Pass

_LEAST_NOISE_SHARE = 1e-10  # see `find_half`; any filter loses nearly as much by the rounding of the polynomials
_LARGEST_VARIANCE = 1e6  # of the process, beside that of its noise; the first steps cancel it
_AS_COLUMNS = np.s_[:, None, :, None]


class Arma(NamedTuple):
    """B processes ar(L) (y - regressors @ effects) = ma(L) noise, or a gradient for them."""

    ar: Array  # (B, p + 1), from the leading 1
    ma: Array  # (B, q + 1)
    variance: Array  # (B,) of the noise
    effects: Array  # (B, k)


class Differenced(NamedTuple):
    """N series, each from its first observed value to its last, with any number in its gaps, and then differenced."""

    values: Array  # (N, T, 1 + k): y and its regressors
    lengths: Array  # (N,) 0 for a series that is not to be served
    gaps: Array  # (N, G): their positions before differencing, then -1
    differences: Array  # the polynomial, from its leading 1


def run(data: Differenced, series: Array, arma: Arma, lags: Array, gradient: bool) -> tuple[Pass, Arma]:
    """The diffuse likelihood of each process for its series, and its gradient. `lags` are the free ones of ar.

    A process is marked as SINGULAR if it is too near a unit root, or its series leaves a gap undetermined.
    """
    batch, steps, r = len(series), data.values.shape[1], max(arma.ar.shape[1], arma.ma.shape[1]) - 1
    n_gaps = (data.gaps >= 0).sum(axis=1)[series] if data.gaps.size else 0
    columns = 1 + np.max(n_gaps)
    shapes = (r + 1, COLUMNS), (2 * (SPAN + 2 + steps // SPAN), r + 1), *[(steps + r, columns)] * 3
    memory = scratch(*[(*shape, SERIES) for shape in (*shapes, (2 * columns + RANK + 2, columns + 1))])
    sums, score = np.empty((batch, RANK + 1)), Arma(*map(np.zeros_like, arma))
    _kernel(
        *data, series, arma.ar[_AS_COLUMNS], arma.ma[_AS_COLUMNS], arma.variance**-0.5, arma.effects, lags,
        gradient, *memory, sums[_AS_COLUMNS], score.ar[_AS_COLUMNS], score.ma[_AS_COLUMNS], score.effects,
    )  # fmt: skip
    count, squares = sums[:, COUNT] - n_gaps, sums[:, SQUARES]
    logdet = sums[:, LOGDET] + count * np.log(arma.variance)
    loglik = -0.5 * (count * LOG_2PI + logdet + squares)
    is_sound = np.isfinite(loglik) & (sums[:, UNSAFE] == 0) & (sums[:, RANK] == n_gaps) & (count > 0)
    rank = np.full(batch, len(data.differences) - 1)
    failure, least_variance = np.where(is_sound, Failure.NONE, Failure.SINGULAR), arma.variance[:, None]
    result = Pass(failure, count + rank, logdet, squares, least_variance, None, loglik=loglik, rank=rank)
    return result, score._replace(variance=0.5 * (squares - count) / arma.variance)


@routine
def _stage(data: Differenced, series: Array, first: int, units: Array, effects: Array, work: Work) -> tuple[int, int]:
    """Fill in the table, in units of the noise. Return its steps and columns."""
    steps, columns, order = 0, 1, len(data.differences) - 1
    for s in series[first : first + SERIES]:
        steps = max(steps, data.lengths[s])
        while columns <= data.gaps.shape[1] and data.gaps[s, columns - 1] >= 0:
            columns += 1
    clear(work.table, steps, columns)
    for lane in range(min(SERIES, len(series) - first)):
        row = first + lane
        values, length, gaps = data.values[series[row]], data.lengths[series[row]], data.gaps[series[row]]
        work.sums[COUNT, 0, lane] = length
        for t in range(length):
            value = cell(values, t, 0)
            for k in range(effects.shape[1]):
                value -= cell(effects, row, k) * cell(values, t, 1 + k)
            work.table[np.uintp(t), 0, np.uintp(lane)] = value * units[row]
        for c in range(1, columns):
            for t in range(max(gaps[c - 1] - order, 0), min(gaps[c - 1] + 1, length)):
                work.table[t, c, lane] = data.differences[t + order - gaps[c - 1]]
    return steps, columns


@routine
def _score_effects(
    data: Differenced, series: Array, first: int, units: Array, lags: Array, steps: int, work: Work, out: Array
) -> None:
    for t in range(steps):  # the score of w becomes that of y
        total = cell(work.scores, t, 0)
        for lag in lags:
            total += cell(work.polynomials, lag, AR) * cell(work.scores, t + lag, 0)
        put(work.scores, t, 0, total)
    for row in range(first, min(first + SERIES, len(series))):
        values = data.values[series[row]]
        for t in range(min(steps, data.lengths[series[row]])):
            for k in range(out.shape[1]):
                out[row, k] -= units[row] * work.scores[t, 0, row - first] * cell(values, t, 1 + k)


def _define(digest: int) -> Callable[..., int]:
    def run_blocks(
        values: Array, lengths: Array, gaps: Array, differences: Array, series: Array,
        ar: Array, ma: Array, units: Array, effects: Array, lags: Array, gradient: bool,
        polynomials: Array, generators: Array, table: Array, innovations: Array, scores: Array, small: Array,
        sums: Array, d_ar: Array, d_ma: Array, d_effects: Array,
    ) -> int:  # fmt: skip
        data, p, r = Differenced(values, lengths, gaps, differences), ar.shape[2] - 1, len(polynomials) - 1
        most = table.shape[1]
        work = Work(
            polynomials, generators, table, innovations, scores,
            small, small[most:], small[2 * most :], small[2 * most + 1 :],
        )  # fmt: skip
        for first in range(0, len(series), SERIES):
            clear(small, small.shape[0], small.shape[1])
            clear(polynomials, r + 1, COLUMNS)
            gather(polynomials, AR, ar, first, 0)
            gather(polynomials, MA, ma, first, 0)
            steps, columns = _stage(data, series, first, units, effects, work)
            share = find_half(polynomials, p, r)
            require(work.sums, (share > _LEAST_NOISE_SHARE) & (2.0 * cell(polynomials, 0, HALF) < _LARGEST_VARIANCE))
            innovate(work, lags, steps, columns, r)
            scatter(sums, first, 0, work.sums, 0, 1.0)
            if gradient:
                differentiate(work, lags, steps, columns, r)
                half_adjoint(polynomials, p, r)
                scatter(d_ar, first, 0, polynomials, AR_SCORE, 1.0)
                scatter(d_ma, first, 0, polynomials, MA_SCORE, 1.0)
                _score_effects(data, series, first, units, lags, steps if effects.shape[1] else 0, work, d_effects)
        return digest

    return run_blocks


_INTEGERS = reads(1, numba.int64)
_kernel = EntryPoint(
    _define,
    reads(3), _INTEGERS, reads(2, numba.int64), reads(1), _INTEGERS, reads(4), reads(4), reads(1), reads(2), _INTEGERS,
    numba.boolean, *[writes(3)] * 6, *[writes(4)] * 3, writes(2),
)  # fmt: skip
