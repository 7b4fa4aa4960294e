"""Conjugate gradients and Lanczos quadrature, for a batch of stacks (T, batch, across, along) on a device."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from kalmanac_backends import Array, Device

MOST_ITERATIONS = 2000

Operator = Callable[[Array], Array]
"""A symmetric, positive definite map. It leaves its argument as it is."""


def dot(first: Array, second: Array) -> Array:
    """(1, batch, 1, 1) products of stacks."""
    totals = (first[..., None, :] @ second[..., None]).sum(axis=(0, 2, 3, 4), dtype=np.float64)
    return totals.astype(first.dtype).reshape(1, -1, 1, 1)


class Solution(NamedTuple):
    """Where an iteration ended."""

    x: Array
    iterations: int
    converged: bool


def conjugate_gradients(
    device: Device,
    matrix: Operator,
    preconditioner: Operator,
    residual: Array,
    cost: np.ndarray,
    tol: float,
    limit: int,
) -> tuple[Solution, np.ndarray]:
    """Solve for a `residual`, which lowers a quadratic from its `cost` (batch,); and say by how much.

    It stops when the last quarter of the steps lowered it by less than a share `tol`, which also estimates what is
    left (Hestenes and Stiefel 1952). Each step waits for the device once. The residual is overwritten.
    """
    tiny, x = float(np.finfo(residual.dtype).tiny), device.xp.zeros_like(residual)
    direction = preconditioner(residual)
    size, lowered = dot(residual, direction), [np.zeros(len(cost))]
    for iteration in range(1, limit + 1):
        image = matrix(direction)
        length = size / (dot(direction, image) + tiny)
        x += length * direction
        image *= length
        residual -= image
        lowered.append(lowered[-1] + device.get(length * size).ravel())
        if not np.isfinite(lowered[-1]).all():
            break
        lately = lowered[-1] - lowered[iteration - max(3, iteration // 4)] if iteration >= 3 else np.inf
        if np.all(lately <= tol * np.abs(cost - lowered[-1])):
            return Solution(x, iteration, True), lowered[-1]
        preconditioned, before = preconditioner(residual), size
        size = dot(residual, preconditioned)
        direction *= size / (before + tiny)
        direction += preconditioned
    return Solution(x, iteration, False), lowered[-1]


def log_quadrature(device: Device, matrix: Operator, probes: Array, tol: float) -> Solution:
    """(batch,) probe' log(matrix) probe, to within about `tol` (Golub and Meurant 2010).

    For probes of independent signs its mean is the logarithm of the determinant.
    """
    xp, tiny = device.xp, float(np.finfo(probes.dtype).tiny)
    squares = dot(probes, probes)
    current, previous, coupling = probes / xp.sqrt(squares), 0.0, 0.0
    sizes, steps, estimate, checked = device.get(squares).ravel(), [], np.inf, 4
    for iteration in range(1, MOST_ITERATIONS + 1):
        image = matrix(current) - coupling * previous
        diagonal = dot(current, image)
        image -= diagonal * current
        coupling = xp.sqrt(dot(image, image))
        previous, current = current, image / (coupling + tiny)
        steps.append(device.get(xp.concatenate([diagonal, coupling], axis=0)).reshape(2, -1))
        if iteration == checked:
            if not np.isfinite(steps).all():
                break
            estimate, before = sizes * [_mean_log(*each) for each in np.transpose(steps)], estimate
            if abs(np.mean(estimate - before)) <= tol:
                return Solution(estimate, iteration, True)
            checked += max(2, iteration // 3)
    return Solution(estimate + np.zeros(len(sizes)), iteration, False)


def _mean_log(diagonal: np.ndarray, coupling: np.ndarray) -> float:
    """Gauss's rule of one tridiagonal matrix. A coupling that vanishes ends it: the rule is exact by then."""
    exhausted = np.flatnonzero(coupling <= 1e-7 * np.abs(diagonal))
    size = exhausted[0] + 1 if len(exhausted) else len(diagonal)
    nodes, vectors = eigh_tridiagonal(np.asarray(diagonal[:size], float), np.asarray(coupling[: size - 1], float))
    return float(vectors[0] ** 2 @ np.log(np.maximum(nodes, 1e-300)))
