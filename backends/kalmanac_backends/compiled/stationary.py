"""The stationary covariance of small systems. Each takes the doublings that it needs, and not the most in its batch."""

from collections.abc import Callable

import numpy as np

from kalmanac_backends.compiled.jit import EntryPoint, reads, routine, writes
from kalmanac_backends.compiled.lanes import at, cell, put
from kalmanac_backends.compiled.rows import copy_cells
from kalmanac_backends.system import Array

MOST_STATES = 8
"""Beyond this, BLAS is quicker."""

DOUBLINGS = 64
_EPS = float(np.finfo(np.float64).eps)


def sum_series(transition: Array, noise: Array) -> tuple[Array, Array]:
    """Q + T Q T' + ... for stacks (B or 1, m, m), and the last part that was added to it."""
    shape = (max(len(transition), len(noise)), *noise.shape[1:])
    cov, added = np.empty(shape), np.empty(shape)
    _kernel(np.ascontiguousarray(transition), np.ascontiguousarray(noise), cov, added, np.empty((2, *shape[1:])))
    return cov, added


@routine
def _multiply(out: Array, left: Array, right: Array, transposed: bool) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for k in range(len(out)):
                total += cell(left, i, k) * (cell(right, j, k) if transposed else cell(right, k, j))
            put(out, i, j, total)


def _define(digest: int) -> Callable[..., int]:
    def sum_batch(transition: Array, noise: Array, covs: Array, lasts: Array, work: Array) -> int:
        for s in range(len(covs)):
            cov, added, power, spare = covs[s], lasts[s], work[0], work[1]
            copy_cells(cov, at(noise, s))
            copy_cells(power, at(transition, s))
            for _ in range(DOUBLINGS):
                _multiply(spare, power, cov, False)
                _multiply(added, spare, power, True)
                _multiply(spare, power, power, False)
                power, spare, matters = spare, power, False
                for i in range(len(cov)):
                    for j in range(len(cov)):
                        put(cov, i, j, cell(cov, i, j) + cell(added, i, j))
                        matters |= abs(cell(added, i, j)) > _EPS**2 * abs(cell(cov, i, j))
                if not matters:
                    break
        return digest

    return sum_batch


_kernel = EntryPoint(_define, reads(3), reads(3), *[writes(3)] * 3)
