"""Small dense algebra as sums of whole rows.

A matrix is padded to whole lanes, and `width` is how many of its columns are in use. Most matrices
are [square part | extra columns], such as a covariance beside its means, so that one sweep serves both.
"""

from kalmanac_backends.compiled.jit import inline, routine
from kalmanac_backends.compiled.lanes import LANES, cell, load, put, splice, spread, store, total, transpose_block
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
    if count == 1:
        return cell(a, i, 0) * cell(b, k, 0)
    if count <= 4:  # sooner done than a sum across lanes
        first = cell(a, i, 0) * cell(b, k, 0) + cell(a, i, 1) * cell(b, k, 1)
        return first if count == 2 else first + (cell(a, i, 2) * cell(b, k, 2) + cell(a, i, 3) * cell(b, k, 3))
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
    if rows > 4 * LANES:  # too large for the nearest cache, so in the order of memory
        for j in range(rows):
            weight = factor * cell(a, i, j)
            for c in range(0, width, LANES):
                store(out, j, c, load(out, j, c) + weight * load(b, k, c))
        return
    for c in range(0, width, LANES):
        row = factor * load(b, k, c)
        for j in range(rows):
            store(out, j, c, load(out, j, c) + cell(a, i, j) * row)


@inline
def multiply(out: Array, start: Array, left: Array, right: Array, m: int, split: int, width: int) -> None:
    """out = start + [left[:, :m] @ right[:, :split] | left[:, split:]], for m rows.

    With split = width this is a plain product. With split = m the extra columns of `left` pass through.
    """
    blocked, paired = m - m % 4, (split + LANES - 1) & -(2 * LANES)
    if paired:
        _multiply_pairs(out, start, left, right, m, split, paired)
    for c in range(paired, split, LANES):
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


@routine
def _multiply_pairs(out: Array, start: Array, left: Array, right: Array, m: int, split: int, paired: int) -> None:
    """`multiply` for the first `paired` columns, two lanes at once, so that each load serves more sums."""
    for c in range(0, paired, 2 * LANES):
        for i in range(0, m, 4):
            i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = spread(0.0)
            for j in range(m):
                near, far = load(right, j, c), load(right, j, c + LANES)
                s0, t0 = s0 + cell(left, i, j) * near, t0 + cell(left, i, j) * far
                s1, t1 = s1 + cell(left, i1, j) * near, t1 + cell(left, i1, j) * far
                s2, t2 = s2 + cell(left, i2, j) * near, t2 + cell(left, i2, j) * far
                s3, t3 = s3 + cell(left, i3, j) * near, t3 + cell(left, i3, j) * far
            for row in range(i, i3 + 1):
                _finish(out, start, left, row, c, s0, split)
                _finish(out, start, left, row, c + LANES, t0, split)
                s0, s1, s2, t0, t1, t2 = s1, s2, s3, t1, t2, t3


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
    if m <= 4:  # a row that is loaded soon after one of its cells was stored would stall
        for j in range(m - 1):
            row = mirrored = load(matrix, j, 0)
            for i in range(j + 1, m):
                mirrored = splice(mirrored, spread(cell(matrix, i, j)), i)
            store(matrix, j, 0, splice(mirrored, row, m))
        return
    blocked = m & -LANES
    for i in range(LANES, blocked, LANES):
        for c in range(0, i, LANES):
            transpose_block(matrix, matrix, i, c)
    for i in range(1, m):
        for j in range(i & -LANES if i < blocked else 0, i):
            put(matrix, j, i, cell(matrix, i, j))


@routine
def weigh_into(out: Array, o: int, weights: Array, i: int, matrix: Array, rows: int, width: int) -> None:
    """out[o] = weights[i, :rows] @ matrix, for a large matrix: it is read in the order of memory."""
    for c in range(0, width, LANES):
        store(out, o, c, spread(0.0))
    for j in range(0, rows - 3, 4):
        w0, w1 = cell(weights, i, j), cell(weights, i, j + 1)
        w2, w3 = cell(weights, i, j + 2), cell(weights, i, j + 3)
        for c in range(0, width, LANES):
            four = w0 * load(matrix, j, c) + w1 * load(matrix, j + 1, c)
            four += w2 * load(matrix, j + 2, c) + w3 * load(matrix, j + 3, c)
            store(out, o, c, load(out, o, c) + four)
    for j in range(rows - rows % 4, rows):
        add_row(out, o, out, cell(weights, i, j), matrix, j, width)


@inline
def add_row(out: Array, i: int, start: Array, weight: float, matrix: Array, j: int, width: int) -> None:
    """out[i] = start[i] + weight * matrix[j]."""
    for c in range(0, width, LANES):
        store(out, i, c, load(start, i, c) + weight * load(matrix, j, c))


@routine
def copy_cells(out: Array, source: Array) -> None:
    """out = source, for matrices that are not padded."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            put(out, i, j, cell(source, i, j))


@routine
def move(out: Array, total: Array, factor: float, rows: int, columns: int) -> None:
    """Add factor * total to out, and start the total afresh."""
    for i in range(rows):
        for j in range(columns):
            put(out, i, j, cell(out, i, j) + factor * cell(total, i, j))
            put(total, i, j, 0.0)


@routine
def transpose(matrix: Array, size: int) -> None:
    """In place."""
    for i in range(size):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
