"""The smoothed state of one step, [P | a] + P [-N P | r], from the filtered one. It is left in `work.smoothed`."""

from typing import NamedTuple

from kalmanac_backends.compiled.effects import substitute
from kalmanac_backends.compiled.forward import CANCELLATION
from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, at, cell, load, put, splice, store
from kalmanac_backends.compiled.rows import add_column_products, multiply, symmetrise, weigh, weigh_into
from kalmanac_backends.compiled.sparse import add_listed_products
from kalmanac_backends.compiled.workspace import MOSTLY_CANCELLED, ROUNDING, Sizes, Work
from kalmanac_backends.system import Array


class Smoothed(NamedTuple):
    """Where the results of one series go. A first axis of length 0 is not wanted; of length 1, is summed."""

    mean: Array  # (T, m)
    cov: Array  # (slots, m, m)
    slots: Array  # (T,), or empty for a slot per step
    lag_cov: Array  # (T - 1, m, m)
    free: Array  # a listing of the rows of state_cov, and one of the columns of transition, whose score is wanted


@inline
def smooth_all(filtered: Array, with_errors: bool, with_cov: bool, work: Work, size: Sizes, width: int) -> None:
    """Every row: its mean and errors, its covariances if `with_cov`, and `with_errors` those of the effects in them."""
    m = size.m
    if width > m + 1:
        for j in range(m):
            substitute(filtered, j, work.effects, work.row, m, size.effects)
    if with_cov:
        multiply(work.product, work.zero, work.state, filtered, m, m, width)
        multiply(work.smoothed, filtered, filtered, work.product, m, width, width)
    else:
        for c in range(m & -LANES, width, LANES):
            for j in range(m):
                store(work.smoothed, j, c, load(filtered, j, c) + weigh(filtered, j, work.state, m, c))
    if with_errors and width > m + 1:
        add_column_products(work.smoothed, work.smoothed, work.smoothed, work.spare, m, m, m + 1, width)


@routine
def smooth_rows(
    filtered: Array, listing: Array, which: int, with_cov: bool, work: Work, size: Sizes, width: int
) -> None:
    """The rows that listing[which] names, each in m^2 operations. Their covariances are given the effects."""
    m, row = size.m, work.row
    for position in range(cell(listing, which, 0)):
        j = cell(listing, which, position + 1)
        if width > m + 1:
            substitute(filtered, j, work.effects, row, m, size.effects)
        weigh_into(row, 0, filtered, j, work.state, m, width)
        if with_cov:
            weigh_into(row, 1, row, 0, filtered, m, m)
        for c in range(0, width, LANES):
            store(work.smoothed, j, c, load(filtered, j, c) + splice(load(row, 1, c), load(row, 0, c), m - c))


@routine
def smooth_by_copies(filtered: Array, with_cov: bool, work: Work, size: Sizes, width: int) -> None:
    """Take what the later step, in `work.earlier`, says of the states that it copies, and compute only the others."""
    m, smoothed, later, copies = size.m, work.smoothed, work.earlier, work.copies
    for j in range(m):
        source = cell(copies, 1, j)
        for c in range(m & -LANES, width, LANES):
            store(smoothed, j, c, load(later, source, c))
        for k in range(j + 1 if with_cov else 0):
            put(smoothed, j, k, cell(later, source, cell(copies, 1, k)))
    smooth_rows(filtered, copies, 0, with_cov, work, size, width)
    if not with_cov:
        return
    if width > m + 1:
        add_listed_products(smoothed, smoothed, smoothed, copies, 0, work.spare, m, m + 1, width)
    for position in range(cell(copies, 0, 0)):
        j = cell(copies, 0, position + 1)
        for k in range(j + 1, m):
            put(smoothed, k, j, cell(smoothed, j, k))


@inline
def emit_state(t: int, filtered: Array, out: Smoothed, tally: Array, work: Work, m: int) -> None:
    """Copy the smoothed state of step t to `out`. A variance that is only rounding becomes zero."""
    smoothed = work.smoothed
    if len(out.mean):
        mean = at(out.mean, t)
        for i in range(m):
            mean[i] = cell(smoothed, i, m)
    if not len(out.cov):
        return
    cov = at(out.cov, out.slots[t] if len(out.slots) else t)
    for i in range(m):
        if cell(smoothed, i, i) < MOSTLY_CANCELLED * cell(filtered, i, i):
            tally[CANCELLATION] = 1.0
            if abs(cell(smoothed, i, i)) <= ROUNDING * cell(filtered, i, i):
                for j in range(m):
                    put(smoothed, i, j, 0.0)
                    put(smoothed, j, i, 0.0)
    if m <= LANES:  # reading cells of a row that was just mirrored would stall
        for i in range(m):
            for j in range(i + 1):
                value = cell(smoothed, i, j) + cell(cov, i, j) if len(out.slots) else cell(smoothed, i, j)
                put(cov, i, j, value)
                put(cov, j, i, value)
        return
    symmetrise(smoothed, m)
    for i in range(m):
        for j in range(m):
            put(cov, i, j, cell(smoothed, i, j) + cell(cov, i, j) if len(out.slots) else cell(smoothed, i, j))


@inline
def emit_lag_cov(lag_cov: Array, work: Work, m: int, width: int) -> None:
    """Cov(a_{t+1}, a_t) = T P - P_{t+1} N T P, from `first` = T P and `second` = -N T P."""
    multiply(work.product, work.noise, work.first, work.transposed, m, m, m)
    multiply(work.first, work.first, work.product, work.second, m, m, m)
    add_column_products(work.first, work.earlier, work.smoothed, work.spare, m, m, m + 1, width)
    for i in range(m):
        for j in range(m):
            put(lag_cov, i, j, cell(work.first, i, j))
