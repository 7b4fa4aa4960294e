"""Spatial bases. Sites are (S, dimensions), and bounds (dimensions, 2)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kalmanac.base.arrays import frozen
from kalmanac.base.checks import check_count
from kalmanac.base.errors import ModelError
from kalmanac.base.limits import require_memory
from kalmanac.base.registry import Registry

_TILE = 2048


BASES: Registry["Basis"] = Registry("basis")


class Basis(ABC):
    """Functions over space whose weighted sum is a field."""

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_values" in vars(cls):  # release 0.1's name for `values`
            cls.values = vars(cls)["_values"]  # type: ignore[method-assign]
        BASES.add(cls)

    @abstractmethod
    def count(self, dimensions: int) -> int:
        """The number of functions."""

    @abstractmethod
    def detail(self, bounds: np.ndarray) -> np.ndarray:
        """For each axis, the distance over which the sharpest function falls from its peak to zero."""

    @abstractmethod
    def values(self, sites: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the functions that reach these sites, and their values there."""

    def placed(self, bounds: np.ndarray, size: int) -> "Basis":
        """The basis with whatever was left open chosen for these bounds, with about `size` functions."""
        return self

    def tiles(self, sites: np.ndarray, bounds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """(rows, columns, values): the matrix in compact patches, without the functions that are zero there."""
        waiting = [np.arange(len(sites))]
        while waiting:
            rows = waiting.pop()
            if len(rows) > _TILE:
                along = sites[rows, np.ptp(sites[rows], axis=0).argmax()]
                waiting += np.array_split(rows[along.argpartition(len(rows) // 2)], [len(rows) // 2])
            elif len(rows):
                yield rows, *self.values(sites[rows], bounds)

    def matrix(self, sites: Any, bounds: Any) -> np.ndarray:
        """(S, functions) values."""
        sites, bounds = np.asarray(sites, float), np.asarray(bounds, float)
        out = np.zeros((len(sites), self.count(len(bounds))))
        for rows, columns, values in self.tiles(sites.reshape(len(sites), -1), bounds):
            out[rows[:, None], columns] = values
        return out


@dataclass(frozen=True, eq=False)
class Constant(Basis):
    """One function that is 1 everywhere."""

    kind = "constant"

    def count(self, dimensions: int) -> int:
        return 1

    def detail(self, bounds: np.ndarray) -> np.ndarray:
        return np.ptp(bounds, axis=1)

    def values(self, sites: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(1), np.ones((len(sites), 1))


@dataclass(frozen=True, eq=False)
class Cosine(Basis):
    """The products cos(j pi u1) cos(k pi u2) for j, k below `per_axis`, with u scaled to [0, 1] over the bounds."""

    kind = "cosine"

    per_axis: int = 10

    def __post_init__(self) -> None:
        check_count("per_axis", self.per_axis)

    def count(self, dimensions: int) -> int:
        return int(self.per_axis**dimensions)

    def detail(self, bounds: np.ndarray) -> np.ndarray:
        return np.ptp(bounds, axis=1) / max(self.per_axis - 1, 1)

    def values(self, sites: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.ones((len(sites), 1))
        for u in ((sites - bounds[:, 0]) / np.ptp(bounds, axis=1)).T:
            waves = np.cos(np.pi * u[:, None, None] * np.arange(self.per_axis))
            values = (values[:, :, None] * waves).reshape(len(u), -1)
        return np.arange(values.shape[1]), values


@dataclass(frozen=True, eq=False, repr=False)
class _Radial(Basis):
    centres: Any = None
    radii: Any = None
    size: int | None = None
    resolutions: int | None = None

    _REACH: ClassVar[float]  # in radii
    _RADIUS: ClassVar[float]  # in spacings of a lattice
    _DETAIL: ClassVar[float]  # in radii

    def __post_init__(self) -> None:
        for name in ("size", "resolutions"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.centres is None and self.radii is None:
            return
        try:
            centres = np.array(self.centres, float).reshape(len(self.centres), -1)
            radii = np.array(self.radii, float) + np.zeros(len(centres))
        except (TypeError, ValueError):
            raise ModelError("A basis needs its centres as (functions, dimensions), and a radius for each.") from None
        if radii.ndim > 1 or not (np.isfinite(centres).all() and np.isfinite(radii).all() and (radii > 0).all()):
            raise ModelError("The centres of a basis must be finite, and its radii positive, one for each.")
        object.__setattr__(self, "centres", frozen(centres))
        object.__setattr__(self, "radii", frozen(radii))

    @abstractmethod
    def _profile(self, squares: np.ndarray) -> np.ndarray:
        """The value at a squared distance, in radii."""

    def count(self, dimensions: int) -> int:
        return len(self.centres)

    def detail(self, bounds: np.ndarray) -> np.ndarray:
        return np.full(len(bounds), self._DETAIL * self.radii.min())

    def placed(self, bounds: np.ndarray, size: int) -> Basis:
        """Lattices over the bounds, each three times as fine as the one before."""
        if self.centres is not None:
            if self.centres.shape[1] != len(bounds):
                raise ModelError(
                    f"The basis has centres in {self.centres.shape[1]} dimensions, the data {len(bounds)}."
                )
            return self
        size, extent = self.size or size, np.ptp(bounds, axis=1)
        require_memory(80.0 * size**2, f"A basis of {size:,} functions", "Use a smaller size.")
        levels = self.resolutions or (2 if size >= 4 * 3 ** len(bounds) else 1)
        shares = 3.0 ** (len(bounds) * np.arange(levels))
        centres, radii = [], []
        for wanted in size * shares / shares.sum():
            first = np.arange(2, max(3, wanted / 2 + 1))
            shapes = np.column_stack([first, wanted / first]) if len(bounds) > 1 else np.array([[wanted]])
            shapes = np.maximum(shapes, 2)
            counts = shapes[(extent / (shapes - 1)).max(axis=1).argmin()].round().astype(int)  # the most even spacing
            centres.append(even_points(bounds, counts))
            radii.append(np.full(counts.prod(), self._RADIUS * (extent / (counts - 1)).max()))
        return type(self)(np.concatenate(centres), np.concatenate(radii))

    def values(self, sites: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.clip(self.centres, sites.min(axis=0), sites.max(axis=0))
        columns = np.flatnonzero(np.linalg.norm(self.centres - nearest, axis=1) < self._REACH * self.radii)
        squares = sum(
            (along[:, None] - centre) ** 2 for along, centre in zip(sites.T, self.centres[columns].T, strict=True)
        )
        return columns, self._profile(squares / self.radii[columns] ** 2)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={getattr(self, name)}" for name in ("size", "resolutions") if getattr(self, name))
        return f"{type(self).__name__}({options if self.centres is None else f'<{len(self.centres)} functions>'})"


class Bisquare(_Radial):
    """(1 - d^2 / radius^2)^2 within `radii` of `centres`, and 0 beyond.

    Without centres, about `size` functions are placed on `resolutions` lattices over the bounds; both then
    default to what suits the data.
    """

    kind = "bisquare"
    _REACH, _RADIUS, _DETAIL = 1.0, 1.75, 1.0

    def _profile(self, squares: np.ndarray) -> np.ndarray:
        return np.maximum(1 - squares, 0.0) ** 2


class Gaussian(_Radial):
    """exp(-d^2 / (2 radius^2)) around `centres`. Without them it is placed as `Bisquare` is."""

    kind = "gaussian"
    _REACH, _RADIUS, _DETAIL = 8.6, 0.65, 2.7

    def _profile(self, squares: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * squares)


def even_points(bounds: np.ndarray, counts: Any) -> np.ndarray:
    """A lattice over the bounds, ends included, with so many points on each axis."""
    return lattice_points([np.linspace(ends[0], ends[1], int(n)) for ends, n in zip(bounds, counts, strict=True)])


def lattice_points(axes: list[np.ndarray]) -> np.ndarray:
    """Every combination of the points of the axes, the last varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
