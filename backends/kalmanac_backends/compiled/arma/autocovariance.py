"""The autocovariances of an ARMA process with unit noise, as a ratio of polynomials. A polynomial is a column.

With c(z) = ma(z) ma(1/z), the series c(z) / (ar(z) ar(1/z)) holds them. Its half in positive powers is x(z) / ar(z),
where x(z) ar(1/z) + x(1/z) ar(z) = c(z). That is solved by lowering the degree of ar one at a time (Wilson 1979).
"""

from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import cell, put, where
from kalmanac_backends.system import Array

AR, MA, HALF, LOWERED, PARTIALS, AR_SCORE, MA_SCORE, HALF_SCORE, COLUMNS = range(9)
"""The columns of the polynomials (r + 1 rows). HALF is x. PARTIALS holds the last coefficient of each lowered ar."""


@routine
def find_half(polynomials: Array, p: int, r: int) -> float:
    """Fill in HALF, for ar of degree p. Return the share of noise in the variance of the autoregression alone.

    The rounding errors of HALF grow as that share shrinks. It is 0 if ar is not stationary.
    """
    for k in range(r + 1):
        total = 0.0
        for j in range(r + 1 - k):
            total += cell(polynomials, j, MA) * cell(polynomials, j + k, MA)
        put(polynomials, k, HALF, total)
        put(polynomials, k, LOWERED, cell(polynomials, k, AR))
    share = 1.0
    for n in range(r, 0, -1):
        if n <= p:
            partial = cell(polynomials, n, LOWERED)
            put(polynomials, n, PARTIALS, partial)
            share = where(partial * partial < 1.0, share * (1.0 - partial * partial), 0.0)
            _unmix(polynomials, LOWERED, n)
        for j in range(1, min(n - 1, p) + 1):
            explained = cell(polynomials, n, HALF) * cell(polynomials, j, LOWERED)
            put(polynomials, n - j, HALF, cell(polynomials, n - j, HALF) - explained)
    put(polynomials, 0, HALF, 0.5 * cell(polynomials, 0, HALF))
    for n in range(1, p + 1):
        _unmix(polynomials, HALF, n)
    return share


@routine
def half_adjoint(polynomials: Array, p: int, r: int) -> None:
    """Carry HALF_SCORE to AR_SCORE and MA_SCORE: the steps of `find_half`, transposed, give the score of c."""
    for n in range(p, 0, -1):
        _unmix(polynomials, HALF_SCORE, n)
    put(polynomials, 0, HALF_SCORE, 0.5 * cell(polynomials, 0, HALF_SCORE))
    for n in range(1, r + 1):
        total = cell(polynomials, n, HALF_SCORE)
        for j in range(1, min(n - 1, p) + 1):
            total -= cell(polynomials, j, LOWERED) * cell(polynomials, n - j, HALF_SCORE)
        put(polynomials, n, HALF_SCORE, total)
        if n <= p:
            put(polynomials, n, LOWERED, 0.0)
            _mix(polynomials, LOWERED, n, cell(polynomials, n, PARTIALS), 1.0)
    for j in range(r + 1):
        put(polynomials, j, MA_SCORE, _both_ways(polynomials, MA, j, r))
    for j in range(p + 1):
        put(polynomials, j, AR_SCORE, cell(polynomials, j, AR_SCORE) - _both_ways(polynomials, HALF, j, r))


@inline
def _both_ways(polynomials: Array, column: int, j: int, r: int) -> float:
    """The sum over lags k of the score of c_k, times the coefficients j + k and j - k of a column."""
    total = 0.0
    for k in range(r + 1 - j):
        total += cell(polynomials, k, HALF_SCORE) * cell(polynomials, j + k, column)
    for k in range(j + 1):
        total += cell(polynomials, k, HALF_SCORE) * cell(polynomials, j - k, column)
    return total


@inline
def _unmix(polynomials: Array, column: int, n: int) -> None:
    """The inverse of adding, to a polynomial of degree n, partial n times its reverse."""
    partial = cell(polynomials, n, PARTIALS)
    _mix(polynomials, column, n, 0.0 - partial, 1.0 / (1.0 - partial * partial))


@inline
def _mix(polynomials: Array, column: int, n: int, weight: float, factor: float) -> None:
    for j in range(n // 2 + 1):
        low, high = cell(polynomials, j, column), cell(polynomials, n - j, column)
        put(polynomials, j, column, factor * (low + weight * high))
        put(polynomials, n - j, column, factor * (high + weight * low))
