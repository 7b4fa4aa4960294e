"""The filter over a block of series, one observed value at a time."""

from typing import NamedTuple

import numpy as np

from kalmanac_backends.compiled.across.staging import (
    COUNT,
    FOLD_TIME,
    SQUARES,
    UNSAFE,
    Block,
    gather,
    multiplied,
    require,
    stage,
    take_logarithms,
    transform,
    weigh_listed,
)
from kalmanac_backends.compiled.effects import absorb
from kalmanac_backends.compiled.folding import first_attempt, fold, least_pivot
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import any_nonzero, cell, put, where
from kalmanac_backends.system import Array, System

_MOST_CANCELLED = 1e-5  # an innovation variance, beside the largest terms that it has had
_DETERMINED = 1e-6  # a pivot, in the units of `least_pivot`


class Tape(NamedTuple):
    """The data, and what the filter leaves behind. An array without rows is not wanted."""

    y: Array  # (T, n)
    gains: Array  # (T n, width + 1): [P z | -innovation], and last 1 / F, or 0 for a gap
    filtered: Array  # (T m, width)


@routine
def filter_block(system: System, first: int, varies: bool, least_noise: float, tape: Tape, block: Block) -> int:
    """Filter the series from `first` on. Return the first step at which none has diffuse responses.

    A value whose noise is less than `least_noise` of its variance is unsafe.
    """
    steps, n, _ = tape.y.shape
    _, _, m, d = system.diffuse.shape
    state, sums, width = block.state, block.sums, m + 1 + d
    gather(state, 0, system.initial_cov, first, 0)
    gather(state, m, system.initial_mean, first, 0)
    gather(state, m + 1, system.diffuse, first, 0)
    for i in range(n):
        put(block.extremes, i, 0, np.inf)
    quiet_from, next_fold = steps if d else 0, first_attempt(d)
    count, product, squares, unsafe = 0.0, 1.0, 0.0, 0.0
    for t in range(steps):
        if t == 0 or varies:
            stage(system, first, t, t == 0, block)
        for i in range(n):
            _note_terms(cell(tape.y, t, i), i, block)
        for i in range(n):
            value, place = cell(tape.y, t, i), t * n + i if len(tape.gains) > 1 else 0
            variance, precision, innovation = _update(value, i, tape.gains, place, block, m, d, width)
            seen, least = value == value, cell(block.extremes, i, 0)
            has_noise = cell(block.design, i, m) * precision > least_noise
            is_safe = has_noise & (variance > _MOST_CANCELLED * cell(block.extremes, i, 1))
            unsafe = where(is_safe, unsafe, where(seen, 1.0, unsafe))
            put(block.extremes, i, 0, where(seen & (variance < least), variance, least))
            count += where(seen, 1.0, 0.0)
            product = multiplied(product, where(seen & is_safe, variance, 1.0), sums)
            if width == m + 1:
                squares += precision * innovation * innovation
            else:
                for k in range(d):
                    put(block.row, 0, k, cell(tape.gains, place, m + 1 + k))
                put(block.row, 0, d, innovation)
                squares += absorb(block.evidence, block.row, precision, 0, d)
        for j in range(m if len(tape.filtered) else 0):
            for c in range(width):
                put(tape.filtered, t * m + j, c, cell(state, j, c))
        transform(block, block.transition, block.transition_cells, True, m, width)
        if t + 1 == next_fold and width > m + 1:
            waiting = where(cell(sums, FOLD_TIME, 0) == 0.0, 1.0, 0.0)
            done = fold(state, block.evidence, block.effects, block.folded, waiting, m, d)
            put(sums, FOLD_TIME, 0, where(done > 0.0, float(next_fold), cell(sums, FOLD_TIME, 0)))
            if not any_nonzero(waiting - done):
                width, quiet_from = m + 1, next_fold
            next_fold *= 2
    put(sums, COUNT, 0, count)
    put(sums, SQUARES, 0, squares)
    put(sums, UNSAFE, 0, unsafe)
    if d:
        require(sums, least_pivot(block.evidence, d) > _DETERMINED)
    take_logarithms(product, sums, 1.0, 1.0)
    return quiet_from


@inline
def _note_terms(value: float, i: int, block: Block) -> None:
    """Keep the largest sum of the terms of z'Pz: rounding errors are of its size."""
    terms = 0.0
    for k in range(cell(block.design_cells, i, 0)):
        j = cell(block.design_cells, i, k + 1)
        terms += cell(block.design, i, j) * cell(block.design, i, j) * cell(block.state, j, j)
    largest = cell(block.extremes, i, 1)
    put(block.extremes, i, 1, where((value == value) & (terms > largest), terms, largest))


@inline
def _update(
    value: float, i: int, gains: Array, place: int, block: Block, m: int, d: int, width: int
) -> tuple[float, float, float]:
    """Condition the state on value i. Return its variance, its precision, which is zero for a gap, and -innovation."""
    state, design, seen = block.state, block.design, value == value
    for c in range(width):
        put(gains, place, c, weigh_listed(design, block.design_cells, i, state, c))
    innovation = where(seen, cell(gains, place, m) - (value - cell(design, i, m + 1)), 0.0)
    variance = cell(design, i, m)
    for k in range(cell(block.design_cells, i, 0)):
        j = cell(block.design_cells, i, k + 1)
        variance += cell(design, i, j) * cell(gains, place, j)
    precision = where(seen, 1.0 / variance, 0.0)
    put(gains, place, m, innovation)
    put(gains, place, m + 1 + d, precision)
    for j in range(m):
        gain = precision * cell(gains, place, j)
        for c in range(j, width):
            put(state, j, c, cell(state, j, c) - gain * cell(gains, place, c))
        for c in range(j):
            put(state, j, c, cell(state, c, j))
    return variance, precision, innovation
