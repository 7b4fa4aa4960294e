"""Matrices that are mostly zero, such as the shifts of a seasonal. Their structure is found from their values.

A *listing* has a row for each row of its matrix: how many cells are not zero, and then their columns.
"""

from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, any_nonzero, cell, load, put, splice, store, transpose_block
from kalmanac_backends.compiled.rows import add_row, symmetrise
from kalmanac_backends.system import Array

SPARSE_STATES = 12
"""With fewer states than this, a dense product is quicker than looking at a listing."""

SPARSE_SHARE = 0.2
"""The largest share of cells other than zero at which a listing pays."""


@routine
def list_nonzero(listing: Array, matrix: Array, rows: int, m: int) -> int:
    """Fill the listing of a matrix; return how many cells it names. It also serves series side by side."""
    cells = 0
    for i in range(rows):
        count = 0
        for j in range(m):
            if any_nonzero(cell(matrix, i, j)):
                count += 1
                put(listing, i, count, j)
        put(listing, i, 0, count)
        cells += count
    return cells


@inline
def is_sparse_row(listing: Array, i: int, m: int) -> bool:
    """Whether row i was listed, and is worth taking from its listing."""
    return m >= SPARSE_STATES and cell(listing, i, 0) <= SPARSE_SHARE * m


@inline
def combine(out: Array, o: int, weights: Array, listing: Array, i: int, matrix: Array, width: int) -> None:
    """out[o] = weights[i] @ matrix."""
    count = cell(listing, i, 0)
    j = cell(listing, i, 1) if count else 0
    weight = cell(weights, i, j)
    for c in range(0, width, LANES):
        store(out, o, c, weight * load(matrix, j, c))
    for k in range(2, count + 1):
        j = cell(listing, i, k)
        add_row(out, o, out, cell(weights, i, j), matrix, j, width)


@routine
def sandwich(
    state: Array, added: Array, matrix: Array, listing: Array, product: Array, turned: Array, m: int, width: int
) -> None:
    """[P | a] becomes added + [M P M' | M a], by way of product = M [P | a].

    `product` and `turned` have rows to fill their last block.
    """
    for i in range(m):
        combine(product, i, matrix, listing, i, state, width)
    for i in range(0, m, LANES):
        for c in range(0, m, LANES):
            transpose_block(turned, product, i, c)
    for i in range(m):
        j = cell(listing, i, 1) if cell(listing, i, 0) else 0
        add_row(state, i, added, cell(matrix, i, j), turned, j, i + 1)
        for k in range(2, cell(listing, i, 0) + 1):
            j = cell(listing, i, k)
            add_row(state, i, state, cell(matrix, i, j), turned, j, i + 1)
        for c in range(m & -LANES, width, LANES):
            store(state, i, c, splice(load(state, i, c), load(added, i, c) + load(product, i, c), m - c))
    symmetrise(state, m)


@routine
def find_copies(copies: Array, transition: Array, listing: Array, noise: Array, m: int) -> int:
    """Find the states that the next step only copies, as it does all lags but the oldest.

    Row 0 of `copies` becomes a listing of the others, whose number is returned. copies[1, j] becomes the position of
    state j one step later, or 0 for those others. `noise` is [state_cov | state_intercept].
    """
    for j in range(m):
        put(copies, 1, j, -1)
    for i in range(m):
        is_plain = cell(listing, i, 0) == 1 and cell(noise, i, i) == 0.0 and cell(noise, i, m) == 0.0
        if is_plain and cell(transition, i, cell(listing, i, 1)) == 1.0:
            put(copies, 1, cell(listing, i, 1), i)
    count = 0
    for j in range(m):
        if cell(copies, 1, j) < 0:
            count += 1
            put(copies, 0, count, j)
            put(copies, 1, j, 0)
    put(copies, 0, 0, count)
    return count


@routine
def add_listed_products(
    out: Array, a: Array, b: Array, listing: Array, which: int, spare: Array, m: int, lo: int, hi: int
) -> None:
    """`add_column_products` for the rows that listing[which] names."""
    for j in range(m):
        for k in range(lo, hi):
            put(spare, k - lo, j, cell(b, j, k))
    for position in range(cell(listing, which, 0)):
        i = cell(listing, which, position + 1)
        for k in range(lo, hi):
            for c in range(0, m, LANES):
                before = load(out, i, c)
                store(out, i, c, splice(before + cell(a, i, k) * load(spare, k - lo, c), before, m - c))
