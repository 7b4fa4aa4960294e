"""The basis on the integration grid, and the projection of a function on that grid back onto it."""

import itertools
import math

import numpy as np

from kalmanac.base import ModelError, require_memory, warn
from kalmanac.spatial.bases import Basis, lattice_points
from kalmanac.spatial.quadrature import Axis
from kalmanac_backends import HOST, Backend, get_device

_POINTS_PER_DETAIL = 7


def default_grid(basis: Basis, bounds: np.ndarray) -> tuple[int, ...]:
    """Points per axis that resolve the sharpest basis function."""
    needed = np.ceil(_POINTS_PER_DETAIL * np.ptp(bounds, axis=1) / basis.detail(bounds) - 1e-6) + 1
    return tuple(np.maximum(needed, 41 if len(bounds) > 1 else 201).astype(int).tolist())


def grid_bytes(shape: tuple[int, ...], functions: int) -> float:
    """The memory that a grid needs, work arrays included."""
    return 48.0 * math.prod(shape) * functions + 32.0 * max(shape) ** 2


class Grid:
    """`values` and `projection` are on the host until `move_to`. A line is a plane whose second axis has one point."""

    def __init__(self, basis: Basis, bounds: np.ndarray, shape: tuple[int, ...], rule: str) -> None:
        m, size = basis.count(len(bounds)), " x ".join(map(str, shape))
        what = f"A grid of {size} for {m:,} basis functions"
        require_memory(grid_bytes(shape, m), what, "Use a smaller grid or basis.")
        self.axes = [Axis(lower, upper, count, rule) for (lower, upper), count in zip(bounds, shape, strict=True)]
        self.basis, self.shape, self.bounds, self.rule, self._backend = basis, (*shape, 1)[:2], bounds, rule, Backend()
        self.points = lattice_points([axis.nodes for axis in self.axes])
        self.weights = lattice_points([axis.weights for axis in self.axes]).prod(axis=1)
        values = basis.matrix(self.points, bounds)
        weighted = values * np.sqrt(self.weights)[:, None]
        lower = np.transpose(np.linalg.qr(weighted, mode="r"))
        if len(values) < m or (np.abs(np.diag(lower)) <= 1e-7 * np.linalg.norm(weighted, axis=0)).any():
            raise ModelError(
                f"The basis of {m} functions is too large for its grid of {size}, or some of its functions repeat or "
                "lie outside the bounds: its Gram matrix is singular. Use a finer grid or a smaller basis."
            )
        if any(2 * axis.step > detail for axis, detail in zip(self.axes, basis.detail(bounds), strict=True)):
            warn(f"The grid of {size} is too coarse for the basis; {default_grid(basis, bounds)} would resolve it.")
        inverse = HOST.invert_lower(lower)
        self.inverse_gram = inverse.T @ inverse
        self.mean_square = float((weighted**2).sum() / self.weights.sum())  # of the functions, summed
        self.values = values.reshape(*self.shape, m)
        self.projection = inverse.T @ ((inverse @ weighted.T) * np.sqrt(self.weights))  # (m, points)

    def move_to(self, backend: Backend) -> None:
        """Compute on this back end from now on."""
        self._backend = backend
        self.values, self.projection = self.put(self.values), self.put(self.projection)

    def put(self, array: np.ndarray) -> np.ndarray:
        """Move to the device."""
        return get_device(self._backend.name).put(array, self._backend.dtype)

    def get(self, array: np.ndarray) -> np.ndarray:
        """Move to the host, in float64."""
        return np.asarray(get_device(self._backend.name).get(array), float)

    def zeros(self) -> np.ndarray:
        """Zeros on the device, shaped as `values`."""
        return get_device(self._backend.name).xp.zeros_like(self.values)

    def tiles(self, side: int) -> list[tuple[slice, slice]]:
        """Rectangles of about side^2 points that cover the grid."""
        first = side if self.shape[1] > 1 else side * side
        corners = itertools.product(range(0, self.shape[0], first), range(0, self.shape[1], side))
        return [(slice(i, i + first), slice(j, j + side)) for i, j in corners]
