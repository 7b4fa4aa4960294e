"""Find the constraint that keeps a covariance with shared cells positive semi-definite."""

import numpy as np

from kalmanac.base import ModelError
from kalmanac.models.marss.matrices import Matrix
from kalmanac.parameters.constraints import Cholesky, SharedCovariance
from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac.statespace import check_covariance
from kalmanac_backends import HOST, embed


def constrain(letter: str, matrix: Matrix, positions: np.ndarray, space: ParameterSpace) -> bool:
    """Restrict the parameters at `positions`. Say whether the pattern is one of Holmes's section 5.8.

    Those stay valid at any coordinates and have a closed EM update. Any other pattern is searched as it
    stands, and a point where it is not a covariance has no likelihood.
    """
    entries = matrix.entries()
    if lopsided := set(entries) ^ {(t, j, i, name, factor) for t, i, j, name, factor in entries}:
        _, i, j, _, _ = min(lopsided)
        raise ModelError(f"{letter} must be symmetric, but cells [{i + 1}, {j + 1}] and [{j + 1}, {i + 1}] differ.")
    steps, rows, columns = matrix.cells
    free = np.zeros(matrix.fixed.shape[:2], bool)
    free[steps, rows] = True
    check_covariance(letter, (matrix.fixed * ~free[:, :, None] * ~free[:, None, :])[None])
    if not np.allclose(matrix.fixed, matrix.fixed.mT, 1e-9, 0):
        raise ModelError(f"{letter} must be symmetric, but its fixed cells are not.")
    if not entries:
        return True
    if (rows == columns).all() and _are_variances(matrix, free):
        space.restrict(positions, SQUARE)
        return _is_plain(matrix)
    if not _is_plain(matrix) or matrix.fixed[free].any():
        return False
    pattern = np.full(matrix.fixed.shape, -1)
    pattern[matrix.cells] = matrix.params
    constraints = [_constraint(group) for group in _groups(pattern)]
    for found in constraints:
        if found is not None:
            space.restrict(positions[found[0]], found[1])
    return all(found is not None for found in constraints)


def constrain_diagonal(letter: str, column: Matrix, positions: np.ndarray, space: ParameterSpace) -> bool:
    """The same for a diagonal covariance that is held as a column."""
    free = np.zeros(column.fixed.shape[:2], bool)
    free[column.cells[:2]] = True
    if ((column.fixed[..., 0] < 0) & ~free).any():  # for the usual message
        check_covariance(letter, (embed(HOST, column.fixed[..., 0] * ~free))[None])
    if not column.names or not _are_variances(column, free):
        return not column.names
    space.restrict(positions, SQUARE)
    return _is_plain(column)


def _are_variances(matrix: Matrix, free: np.ndarray) -> bool:
    """Whether the free rows of a diagonal matrix are positive multiples of parameters, with nothing added."""
    return bool(np.all(matrix.coefficients > 0)) and not matrix.fixed[free].any()


def _is_plain(matrix: Matrix) -> bool:
    """Whether each free cell is one bare name."""
    cells = np.ravel_multi_index(matrix.cells, matrix.fixed.shape)
    return bool(np.all(matrix.coefficients == 1)) and len(np.unique(cells)) == len(cells)


def _groups(pattern: np.ndarray) -> list[list[np.ndarray]]:
    """The distinct diagonal blocks of all steps, grouped by the parameters that they share."""
    blocks: dict[bytes, np.ndarray] = {}
    for step in np.unique(pattern, axis=0) if len(pattern) > 1 else pattern:
        linked = step >= 0
        for _ in range(len(step).bit_length()):
            linked = linked | (linked @ linked)
        for members in {row.tobytes(): row for row in linked if row.any()}.values():
            block = step[np.ix_(members, members)]
            blocks[block.tobytes()] = block
    groups: list[tuple[set[int], list[np.ndarray]]] = []
    for block in blocks.values():
        own, members = set(block[block >= 0].tolist()), [block]
        for other in [group for group in groups if group[0] & own]:
            own, members = own | other[0], other[1] + members
        groups = [*(group for group in groups if not group[0] & own), (own, members)]
    return [members for _, members in groups]


def _constraint(blocks: list[np.ndarray]) -> tuple[np.ndarray, Cholesky | SharedCovariance] | None:
    size = sum(map(len, blocks))
    pattern, first = np.full((size, size), -1), 0
    for block in blocks:
        pattern[first : first + len(block), first : first + len(block)] = block
        first += len(block)
    triangle, own = pattern[np.triu_indices(size)], np.unique(pattern[pattern >= 0])
    if len(own) == len(triangle):
        return triangle, Cholesky(size)
    pattern = np.where(pattern >= 0, np.searchsorted(own, pattern), -1)
    return (own, SharedCovariance(pattern)) if SharedCovariance.suits(pattern) else None
