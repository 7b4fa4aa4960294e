"""The diffuse effects of one series: compiled forms of `diffuse.absorb` and `diffuse.posterior`.

All but `settle`, `substitute` and `died_out` also serve several series side by side.
"""

import numpy as np

from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, any_nonzero, cell, load, put, root, splice, spread, store, where
from kalmanac_backends.system import Array

_EPS = np.finfo(np.float64).eps
_UNDETERMINED = _EPS ** (4 / 3)
_DIED_OUT = _EPS**4


@inline
def absorb(evidence: Array, row: Array, weight: float, first: int, d: int) -> float:
    """Rotate row[0] = [responses | innovation] into the evidence (Gentleman 1973); return its square."""
    for i in range(first, d):
        x, before = cell(row, 0, i), cell(evidence, i, i)
        pivot = before + weight * x * x
        idle = (weight * x == 0.0) | (pivot == 0.0)
        if not any_nonzero(where(idle, 0.0, 1.0)):
            continue
        inverse = 1.0 / pivot
        keep, take = where(idle, 1.0, before * inverse), where(idle, 0.0, weight * x * inverse)
        put(evidence, i, i, pivot)
        for k in range(i + 1, d + 1):
            value, known = cell(row, 0, k), cell(evidence, i, k)
            put(row, 0, k, value - x * known)
            put(evidence, i, k, keep * known + take * value)
        weight *= keep
    return weight * cell(row, 0, d) * cell(row, 0, d)


@routine
def settle(evidence: Array, row: Array, d: int) -> float:
    """Empty the rows that only rounding filled, and hand what they absorbed to the rows below."""
    squares = 0.0
    for i in range(d):
        weight = cell(evidence, i, i)
        if abs(weight) <= _UNDETERMINED:
            for k in range(i, d + 1):
                put(row, 0, k, cell(evidence, i, k))
                put(evidence, i, k, 0.0)
            squares += absorb(evidence, row, weight, i + 1, d)
    return squares


@routine
def posterior(out: Array, evidence: Array, m: int, d: int) -> None:
    """Past its first m columns, row i of out becomes [the estimate of effect i | row i of a root of their covariance].

    The root is an upper triangle. An effect that the data leave open gets zeros.
    """
    for i in range(d - 1, -1, -1):
        pivot = cell(evidence, i, i)
        put(out, i, m, 0.0 - cell(evidence, i, d))
        for k in range(d):
            put(out, i, m + 1 + k, 0.0)
        put(out, i, m + 1 + i, where(pivot == 0.0, 0.0, 1.0 / root(where(pivot < 0.0, 0.0 - pivot, pivot))))
        for j in range(i + 1, d):
            factor = cell(evidence, i, j)
            put(out, i, m, cell(out, i, m) - factor * cell(out, j, m))
            for k in range(m + 1 + j, m + 1 + d):
                put(out, i, k, cell(out, i, k) - factor * cell(out, j, k))


@inline
def substitute(rows: Array, i: int, effects: Array, spare: Array, m: int, d: int) -> None:
    """Put the posterior of the effects into row i: its means are completed, its responses become errors."""
    first = m + 1
    for c in range(m & -LANES, first + d, LANES):
        result = splice(load(rows, i, c), spread(0.0), first - c)
        for k in range(d):
            result = result + cell(rows, i, first + k) * load(effects, k, c)
        store(spare, 0, c, result)
    for c in range(m & -LANES, first + d, LANES):
        store(rows, i, c, load(spare, 0, c))


@routine
def substitute_cells(rows: Array, i: int, effects: Array, spare: Array, m: int, width: int) -> None:
    """The same, a cell at a time."""
    for c in range(m, width):
        total = cell(rows, i, m) if c == m else 0.0
        for k in range(width - m - 1):
            total += cell(rows, i, m + 1 + k) * cell(effects, k, c)
        put(spare, 0, c, total)
    for c in range(m, width):
        put(rows, i, c, cell(spare, 0, c))


@inline
def dot_cells(a: Array, i: int, b: Array, j: int, lo: int, hi: int) -> float:
    """a[i, lo:hi] @ b[j, lo:hi]."""
    total = 0.0
    for c in range(lo, hi):
        total += cell(a, i, c) * cell(b, j, c)
    return total


@routine
def died_out(state: Array, m: int, first: int, width: int) -> bool:
    """Zero the responses that can no longer change a digit of the result; say whether all are gone."""
    gone = True
    for j in range(m):
        for k in range(first, width):
            if cell(state, j, k) ** 2 <= _DIED_OUT * cell(state, j, j):
                put(state, j, k, 0.0)
            else:
                gone = False
    return gone
