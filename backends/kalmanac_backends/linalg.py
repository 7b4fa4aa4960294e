"""Factorisations of stacks of matrices, on any device. None of them depends on the units of a row."""

from typing import Any

import numpy as np

from kalmanac_backends.devices import Device
from kalmanac_backends.system import Array

_SMALL = 16


def rounding(dtype: Any) -> float:
    """A difference this small beside its terms is what rounding leaves of zero."""
    return float(np.finfo(dtype).eps) * (256 if np.dtype(dtype) == np.float64 else 8)


def diagonal(matrix: Array) -> Array:
    """The diagonals of a stack."""
    return matrix.diagonal(axis1=-2, axis2=-1)


def embed(device: Device, values: Array) -> Array:
    """Diagonal matrices with these diagonals."""
    return values[..., None] * identity(device, values.shape[-1], values)


def identity(device: Device, size: int, like: Array) -> Array:
    """An identity matrix of the dtype of `like`."""
    return device.xp.eye(size, dtype=like.dtype)


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return 0.5 * (matrix + matrix.mT)


def join(device: Device, blocks: list[Array], axis: int) -> Array:
    """Concatenate matrices along one of their two axes, broadcasting the axes before them."""
    lead = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return device.xp.concatenate([device.xp.broadcast_to(b, lead + b.shape[-2:]) for b in blocks], axis=axis)


def reciprocal(device: Device, values: Array) -> Array:
    """1 / values, and 0 where they are 0."""
    return (values != 0) / device.xp.where(values != 0, values, 1)


def cholesky(device: Device, matrix: Array) -> tuple[Array, Array]:
    """Lower factors, and which matrices are positive definite. The others get the identity."""
    xp, variances = device.xp, diagonal(matrix)
    lower = device.cholesky(matrix)
    valid = is_factor(device, variances, (lower * lower).sum(axis=-1), diagonal(lower))
    if device.may_hold(~valid):
        lower = xp.where(valid[..., None, None], lower, identity(device, matrix.shape[-1], matrix))
    return lower, valid


def is_factor(device: Device, variances: Array, rebuilt: Array, pivots: Array) -> Array:
    """Whether L is the Cholesky factor of a matrix, from the diagonals of that matrix, of L L' and of L."""
    tolerance = rounding(variances.dtype)
    agrees = device.xp.abs(rebuilt - variances) <= tolerance**0.5 * variances
    return (agrees & (pivots > 0) & (pivots * pivots > tolerance * variances)).all(axis=-1)


def ldl(device: Device, matrix: Array, floor: Array | None = None) -> tuple[Array, Array]:
    """L and the diagonal D of L D L', for singular and indefinite matrices too.

    A pivot below its `floor`, by default the rounding of the diagonal, becomes exactly 0.
    """
    xp, size = device.xp, matrix.shape[-1]
    if floor is None:
        floor = rounding(matrix.dtype) * xp.abs(diagonal(matrix))
    lower = xp.zeros_like(matrix) + identity(device, size, matrix)
    pivots = xp.zeros(matrix.shape[:-1], dtype=matrix.dtype)
    for j in range(size):
        known = (lower[..., j:, :j] @ (lower[..., j, :j] * pivots[..., :j])[..., None])[..., 0]
        column = matrix[..., j:, j] - known
        pivot = column[..., 0] * (xp.abs(column[..., 0]) > floor[..., j])
        pivots[..., j] = pivot
        lower[..., j + 1 :, j] = column[..., 1:] * reciprocal(device, pivot)[..., None]
    return lower, pivots


def root(device: Device, cov: Array) -> Array:
    """A lower triangle L with L L' = cov, which may be singular."""
    lower, valid = cholesky(device, cov)
    if not device.may_hold(~valid, worth_waiting=cov.shape[-1] > _SMALL):  # `ldl` takes ten launches for each row
        return lower
    lower, pivots = ldl(device, cov)
    return lower * device.xp.sqrt(device.xp.maximum(pivots, 0))[..., None, :]
