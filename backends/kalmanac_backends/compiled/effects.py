"""The diffuse effects of one series: compiled forms of `diffuse.absorb` and `diffuse.posterior`."""

import numpy as np

from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, cell, load, put, splice, spread, store
from kalmanac_backends.compiled.rows import clear
from kalmanac_backends.system import Array

_EPS = np.finfo(np.float64).eps
_UNDETERMINED = _EPS ** (4 / 3)
_DIED_OUT = _EPS**4


@inline
def absorb(evidence: Array, row: Array, weight: float, first: int, d: int) -> float:
    """Rotate row[0] = [responses | innovation] into the evidence (Gentleman 1973); return its square."""
    for i in range(first, d):
        x = cell(row, 0, i)
        pivot = cell(evidence, i, i) + weight * x * x
        if x == 0.0 or pivot == 0.0:
            continue
        inverse = 1.0 / pivot
        keep, take = cell(evidence, i, i) * inverse, weight * x * inverse
        put(evidence, i, i, pivot)
        for k in range(i + 1, d + 1):
            value, known = cell(row, 0, k), cell(evidence, i, k)
            put(row, 0, k, value - x * known)
            put(evidence, i, k, keep * known + take * value)
        weight *= keep
    return weight * cell(row, 0, d) ** 2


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
def posterior(out: Array, evidence: Array, m: int, d: int, width: int) -> None:
    """Row i of out becomes [m zeros | the estimate of effect i | row i of a root of their covariance]."""
    clear(out, d, width)
    for i in range(d - 1, -1, -1):
        if cell(evidence, i, i) == 0.0:
            continue
        put(out, i, m, -cell(evidence, i, d))
        put(out, i, m + 1 + i, abs(cell(evidence, i, i)) ** -0.5)
        for j in range(i + 1, d):
            for k in range(m, width):
                put(out, i, k, cell(out, i, k) - cell(evidence, i, j) * cell(out, j, k))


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
