"""Small dense algebra as sums of whole rows.

A matrix is padded to whole lanes, and `width` is how many of its columns are in use. Most matrices
are [square part | extra columns], such as a covariance beside its means, so that one sweep serves both.
"""

from kalmanac_backends.compiled.jit import inline
from kalmanac_backends.compiled.lanes import LANES, cell, load, put, splice, spread, store, total
from kalmanac_backends.system import Array


@inline
def clear(out: Array, rows: int, width: int) -> None:
    """out = 0."""
    for i in range(rows):
        for c in range(0, width, LANES):
            store(out, i, c, spread(0.0))


@inline
def copy(out: Array, source: Array, rows: int, width: int) -> None:
    """out = source."""
    for i in range(rows):
        for c in range(0, width, LANES):
            store(out, i, c, load(source, i, c))


@inline
def dot(a: Array, i: int, b: Array, k: int, count: int) -> float:
    """a[i, :count] @ b[k, :count], where a[i] is zero beyond `count`."""
    if count <= 2:
        result = cell(a, i, 0) * cell(b, k, 0)
        return result + cell(a, i, 1) * cell(b, k, 1) if count == 2 else result
    partial = load(a, i, 0) * load(b, k, 0)
    for c in range(LANES, count, LANES):
        partial = partial + load(a, i, c) * load(b, k, c)
    return total(partial)


@inline
def weigh(weights: Array, i: int, matrix: Array, rows: int, c: int) -> Array:
    """The lanes at column c of weights[i, :rows] @ matrix."""
    even = cell(weights, i, 0) * load(matrix, 0, c)
    if rows == 1:
        return even
    odd = cell(weights, i, 1) * load(matrix, 1, c)
    for j in range(2, rows - 1, 2):
        even = even + cell(weights, i, j) * load(matrix, j, c)
        odd = odd + cell(weights, i, j + 1) * load(matrix, j + 1, c)
    if rows % 2:
        even = even + cell(weights, i, rows - 1) * load(matrix, rows - 1, c)
    return even + odd


@inline
def add_outer(out: Array, a: Array, i: int, factor: float, b: Array, k: int, rows: int, width: int) -> None:
    """out += factor * outer(a[i, :rows], b[k])."""
    for c in range(0, width, LANES):
        row = factor * load(b, k, c)
        for j in range(rows):
            store(out, j, c, load(out, j, c) + cell(a, i, j) * row)


@inline
def multiply(out: Array, start: Array, left: Array, right: Array, m: int, split: int, width: int) -> None:
    """out = start + [left[:, :m] @ right[:, :split] | left[:, split:]], for m rows.

    With split = width this is a plain product. With split = m the extra columns of `left` pass through.
    """
    blocked = m - m % 4
    for c in range(0, split, LANES):
        for i in range(0, blocked, 4):  # four sums at once hide the latency of each
            s0 = s1 = s2 = s3 = spread(0.0)
            for j in range(m):
                row = load(right, j, c)
                s0 = s0 + cell(left, i, j) * row
                s1 = s1 + cell(left, i + 1, j) * row
                s2 = s2 + cell(left, i + 2, j) * row
                s3 = s3 + cell(left, i + 3, j) * row
            _finish(out, start, left, i, c, s0, split)
            _finish(out, start, left, i + 1, c, s1, split)
            _finish(out, start, left, i + 2, c, s2, split)
            _finish(out, start, left, i + 3, c, s3, split)
        for i in range(blocked, m):
            _finish(out, start, left, i, c, weigh(left, i, right, m, c), split)
    for c in range((split + LANES - 1) & -LANES, width, LANES):
        for i in range(m):
            store(out, i, c, load(start, i, c) + load(left, i, c))


@inline
def _finish(out: Array, start: Array, left: Array, i: int, c: int, product: Array, split: int) -> None:
    store(out, i, c, load(start, i, c) + splice(product, load(left, i, c), split - c))


@inline
def add_column_products(out: Array, a: Array, b: Array, spare: Array, rows: int, m: int, lo: int, hi: int) -> None:
    """out[:rows, :m] += a[:rows, lo:hi] @ b[:m, lo:hi].T; `spare` takes the transpose."""
    for k in range(lo, hi):
        for j in range(m):
            put(spare, k - lo, j, cell(b, j, k))
    for c in range(0, m, LANES):
        for i in range(rows):
            before = result = load(out, i, c)
            for k in range(lo, hi):
                result = result + cell(a, i, k) * load(spare, k - lo, c)
            store(out, i, c, splice(result, before, m - c))


@inline
def symmetrise(matrix: Array, m: int) -> None:
    """Mirror the square part. No update damps an antisymmetric error, so it must not be left to grow."""
    for i in range(1, m):
        for j in range(i):
            put(matrix, j, i, cell(matrix, i, j))
