"""The memory of a block of series, and the way of arrays into and out of it. Each has a last axis of series."""

from typing import NamedTuple

import numpy as np

from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import SERIES, any_nonzero, at, cell, put, where
from kalmanac_backends.compiled.sparse import list_nonzero
from kalmanac_backends.system import Array, System

COUNT, LOGDET, PRODUCT, SQUARES, UNSAFE, FOLD_TIME = range(6)
"""The rows of `Block.sums`, in its first column. FOLD_TIME is the first step after the fold, or 0."""


class Block(NamedTuple):
    """Scratch matrices. The columns of a state are [covariance (m) | mean | diffuse responses (d)]."""

    state: Array  # [P | a] going forward, [-N | r] going back
    product: Array
    transition: Array
    transposed: Array
    noise: Array  # [state_cov | state_intercept]
    folded: Array  # see `fold`
    smoothed: Array
    first: Array
    second: Array
    transition_score: Array
    noise_score: Array  # [state_cov | state_intercept]
    evidence: Array  # (d rows)
    effects: Array  # (d rows)
    design: Array  # (n rows) [design | obs_cov | obs_intercept]
    design_score: Array  # (n rows) likewise
    extremes: Array  # (n rows) the least innovation variance, and the largest sum of its terms
    sums: Array
    row: Array  # two single rows
    transition_cells: Array  # listings, of the cells that are not zero in some series
    transposed_cells: Array
    design_cells: Array


def block_shapes(n: int, m: int, d: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of the numbers and the integers that `carve` divides."""
    return (11 * m + 2 * d + 3 * n + 8, m + 2 + d, SERIES), (2 * m + n, m + 1)


@inline
def carve(numbers: Array, integers: Array, n: int, m: int, d: int) -> Block:
    """Divide two arrays into the scratch matrices."""
    values = 11 * m + 2 * d
    return Block(
        numbers, numbers[m:], numbers[2 * m :], numbers[3 * m :], numbers[4 * m :], numbers[5 * m :],
        numbers[6 * m :], numbers[7 * m :], numbers[8 * m :], numbers[9 * m :], numbers[10 * m :],
        numbers[11 * m :], numbers[11 * m + d :], numbers[values:], numbers[values + n :], numbers[values + 2 * n :],
        numbers[values + 3 * n :], numbers[values + 3 * n + 6 :], integers, integers[m:], integers[2 * m :],
    )  # fmt: skip


@routine
def clear(out: Array, rows: int, columns: int) -> None:
    """out = 0."""
    for i in range(rows):
        for j in range(columns):
            put(out, i, j, 0.0)


@routine
def gather(out: Array, column: int, array: Array, first: int, t: int) -> None:
    """Step t of the series from `first` on, of an array (B, S, rows, columns), goes to out[:, column:].

    Lanes past the last series repeat it.
    """
    _, _, rows, columns = array.shape
    if len(array) == 1:
        for i in range(rows):
            for j in range(columns):
                put(out, i, column + j, cell(at(array[0], t), i, j))
        return
    for lane in range(SERIES):
        matrix = at(at(array, min(first + lane, len(array) - 1)), t)
        for j in range(columns):
            for i in range(rows):
                out[np.uintp(i), np.uintp(column + j), np.uintp(lane)] = cell(matrix, i, j)


@routine
def scatter(array: Array, first: int, t: int, source: Array, column: int, factor: float) -> None:
    """The reverse of `gather`, with a factor."""
    _, _, rows, columns = array.shape
    for lane in range(min(SERIES, len(array) - first)):
        matrix = at(at(array, first + lane), t)
        for i in range(rows):
            for j in range(columns):
                put(matrix, i, j, factor * source[np.uintp(i), np.uintp(column + j), np.uintp(lane)])


@routine
def stage(system: System, first: int, t: int, everything: bool, block: Block) -> None:
    """Gather the equations of step t: all of them, or what varies in time."""
    _, _, n, m = system.design.shape
    if everything or system.transition.shape[1] > 1:
        gather(block.transition, 0, system.transition, first, t)
        for i in range(m):
            for j in range(m):
                put(block.transposed, j, i, cell(block.transition, i, j))
        list_nonzero(block.transition_cells, block.transition, m, m)
        list_nonzero(block.transposed_cells, block.transposed, m, m)
    if everything or system.design.shape[1] > 1:
        gather(block.design, 0, system.design, first, t)
        list_nonzero(block.design_cells, block.design, n, m)
    for out, column, array in (
        (block.noise, 0, system.state_cov),
        (block.noise, m, system.state_intercept),
        (block.design, m, system.obs_cov),
        (block.design, m + 1, system.obs_intercept),
    ):
        if everything or array.shape[1] > 1:
            gather(out, column, array, first, t)


@inline
def multiplied(product: float, factor: float, sums: Array) -> float:
    """Positive factors wait in a product to join LOGDET, since a logarithm costs as much as a whole step."""
    product = product * factor
    if any_nonzero(where((product < 1e-100) | (product > 1e100), 1.0, 0.0)):
        take_logarithms(product, sums, 1e-100, 1e100)
        return cell(sums, PRODUCT, 0)
    return product


@inline
def take_logarithms(product: float, sums: Array, least: float, most: float) -> None:
    """Move to LOGDET the products that lie outside this range. PRODUCT is left with the others."""
    put(sums, PRODUCT, 0, product)
    for lane in range(SERIES):
        if not least <= sums[PRODUCT, 0, lane] <= most:
            sums[LOGDET, 0, lane] += np.log(sums[PRODUCT, 0, lane])
            sums[PRODUCT, 0, lane] = 1.0


@inline
def require(sums: Array, condition: bool) -> None:
    """Mark as unsafe the series in which a condition fails."""
    put(sums, UNSAFE, 0, where(condition, cell(sums, UNSAFE, 0), 1.0))


@inline
def weigh_listed(weights: Array, listing: Array, i: int, matrix: Array, c: int) -> float:
    """weights[i] @ matrix[:, c]."""
    total = 0.0
    for k in range(cell(listing, i, 0)):
        j = cell(listing, i, k + 1)
        total += cell(weights, i, j) * cell(matrix, j, c)
    return total


@inline
def transform(block: Block, matrix: Array, listing: Array, with_noise: bool, m: int, width: int) -> None:
    """The state [P | a] becomes [M P M' | M a], plus any noise. M [P | a] is left in `block.product`."""
    state, product = block.state, block.product
    for i in range(m):
        if cell(listing, i, 0) == 1:
            j = cell(listing, i, 1)
            weight = cell(matrix, i, j)
            for c in range(width):
                put(product, i, c, weight * cell(state, j, c))
        else:
            for c in range(width):
                put(product, i, c, weigh_listed(matrix, listing, i, state, c))
    for i in range(m):
        for c in range(i, m):
            total = cell(block.noise, c, i) if with_noise else 0.0
            for k in range(cell(listing, i, 0)):
                j = cell(listing, i, k + 1)
                total += cell(matrix, i, j) * cell(product, c, j)
            put(state, i, c, total)
            put(state, c, i, total)
        put(state, i, m, cell(product, i, m) + cell(block.noise, i, m) if with_noise else cell(product, i, m))
        for c in range(m + 1, width):
            put(state, i, c, cell(product, i, c))
