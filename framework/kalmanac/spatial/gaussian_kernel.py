"""The parameters of the Gaussian kernel, and its shape at any site."""

import numpy as np

from kalmanac.parameters.constraints import Logarithmic
from kalmanac.parameters.space import SQUARE, ParameterSpace
from kalmanac.spatial.bases import Basis, Constant


class _MassAndSpread(Logarithmic):
    """Amplitude and width, searched as the logarithm of the kernel's mass and the square root of its width.

    The data fix the mass far better than either. And a kernel that only shifts the field, the limit of
    zero width, becomes an ordinary boundary instead of an endless ridge.
    """

    scalable = False
    _NARROWEST = 1e-6

    def __init__(self, dimensions: int, detail: float) -> None:
        self._power, self._unit = dimensions / 2, (0.2 * detail) ** 2

    def constrain(self, x: np.ndarray) -> np.ndarray:
        width = self._unit * (self._NARROWEST + x[:, 1] ** 2)
        return np.column_stack([np.exp(x[:, 0]) / (np.pi * width) ** self._power, width])

    def release(self, values: np.ndarray) -> np.ndarray:
        mass, excess = values[:, 0] * (np.pi * values[:, 1]) ** self._power, values[:, 1] / self._unit - self._NARROWEST
        return np.column_stack([np.log(mass), np.sqrt(np.maximum(excess, 0.0))])

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        amplitude, width = self.constrain(x).T
        by_mass = amplitude * gradient[:, 0]
        return np.column_stack([by_mass, 2 * self._unit * x[:, 1] * (gradient[:, 1] - self._power * by_mass / width)])

    def bends(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.zeros(len(x)), SQUARE.bends(x[:, 1])])

    def perturb(self, x: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.column_stack([x[:, 0] + 0.2 * normals[:, 0], x[:, 1] * np.exp(0.5 * normals[:, 1])])

    def snap(self, x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        return np.column_stack([x[:, 0], SQUARE.snap(x[:, 1], curvature[:, 1])])

    def on_boundary(self, values: np.ndarray) -> np.ndarray:
        return (values[:, [1, 1]] <= self._unit * self._NARROWEST * (1 + 1e-9)).astype(bool)


class GaussianKernel:
    """kernel(s, r) = amplitude(s) exp(-|r - s - offset(s)|^2 / width(s)), which separates by axis.

    A varying amplitude or width is its parameter times the exponential of a centred expansion.
    """

    def __init__(self, bases: dict[str, Basis | None], points: np.ndarray, bounds: np.ndarray, detail: float) -> None:
        """`points` are those of a grid, and `detail` the size of the field's finest features."""
        self.space = space = ParameterSpace()
        self.detail, self._bounds = detail, bounds
        self._bases = {name: basis or Constant() for name, basis in bases.items()}
        on_grid = {name: basis.matrix(points, bounds) for name, basis in self._bases.items()}
        self._means = {name: values.mean(axis=0) for name, values in on_grid.items()}
        self._kept = {name: np.flatnonzero(np.ptp(values, axis=0) > 0) for name, values in on_grid.items()}
        self.levels = {name: int(space.add(name)[0]) for name in ("amplitude", "width")}
        space.restrict(np.array(list(self.levels.values())), _MassAndSpread(len(bounds), self.detail))
        count = on_grid["offset"].shape[1]
        members = range(1, count + 1) if count > 1 else None
        self.offsets = [space.add(f"offset_{letter}", members) for letter in "xy"[: len(bounds)]]
        self._fields = {name: space.add(f"{name}_field", (self._kept[name] + 1).tolist()) for name in self.levels}
        self.on_grid = self._expansions(points)

    def uniform_offset(self) -> np.ndarray:
        """The coefficients of the offset basis that come nearest to 1 everywhere."""
        values = self.on_grid["offset"]
        return np.linalg.lstsq(values, np.ones(len(values)), rcond=1e-3)[0]

    def shape_at(self, params: np.ndarray, sites: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The amplitude (S,), width (S,) and offset (S, dimensions) at some sites, by default the grid's."""
        expansions = self.on_grid if sites is None else self._expansions(sites)
        factors = {name: np.exp(expansions[name] @ params[self._fields[name]]) for name in self.levels}
        sizes = (params[level] * factors[name] for name, level in self.levels.items())
        return *sizes, expansions["offset"] @ params[np.array(self.offsets)].T

    def kernel(self, params: np.ndarray, sites: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(sites, points) values."""
        amplitude, width, offset = self.shape_at(params, sites)
        return amplitude[:, None] * np.exp(-((points - (sites + offset)[:, None]) ** 2).sum(axis=-1) / width[:, None])

    def movement(self, params: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, float]:
        """How far the field moves to each site in one step, and how far the kernel of the domain's middle reaches."""
        _, width, offset = self.shape_at(params, self._bounds.mean(axis=1)[None])
        return -self.shape_at(params, sites)[2], np.abs(offset).max() + 3 * np.sqrt(width[0])

    def _expansions(self, sites: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: basis.matrix(sites, self._bounds) for name, basis in self._bases.items()}
        return values | {name: (values[name] - self._means[name])[:, self._kept[name]] for name in self.levels}
