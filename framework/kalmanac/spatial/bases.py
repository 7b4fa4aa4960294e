"""Spatial bases. Sites are (S, dimensions), and bounds (dimensions, 2)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from kalmanac.base import ModelError, Registry, check_count, frozen, require_memory

_TILE = 2048


_MOST_RESOLUTIONS = 100

BASES: Registry["Basis"] = Registry("basis")


class Basis(ABC):
    """Functions over space whose weighted sum is a field.

    To write one, subclass this as a frozen dataclass of its options, with `count`, `detail` and `values`.

    Attributes
    ----------
    kind : str
        Its name in configs and saved fits. Declaring it registers the class.
    """

    kind: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_values" in vars(cls):  # release 0.1's name for `values`
            cls.values = vars(cls)["_values"]  # type: ignore[method-assign]
        BASES.add(cls)

    @abstractmethod
    def count(self, dimensions: int) -> int:
        """The number of functions.

        Parameters
        ----------
        dimensions : int
            Of space: 1 or 2.

        Returns
        -------
        int
        """

    @abstractmethod
    def detail(self, bounds: np.ndarray) -> np.ndarray:
        """The distance over which the sharpest function falls from its peak to zero.

        Parameters
        ----------
        bounds : numpy.ndarray
            (dimensions, 2) the domain.

        Returns
        -------
        numpy.ndarray
            A distance for each axis. It sets the integration grid.
        """

    @abstractmethod
    def values(self, sites: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functions at some neighbouring sites.

        Parameters
        ----------
        sites : numpy.ndarray
            (S, dimensions) positions.
        bounds : numpy.ndarray
            (dimensions, 2) the domain.

        Returns
        -------
        functions : numpy.ndarray
            The positions of those that are not zero at all of these sites; listing more does no harm.
        values : numpy.ndarray
            (S, len(functions)).
        """

    def placed(self, bounds: np.ndarray, size: int) -> "Basis":
        """The basis with whatever was left open chosen for a domain.

        Parameters
        ----------
        bounds : numpy.ndarray
            (dimensions, 2) the domain.
        size : int
            About how many functions, unless the basis says.

        Returns
        -------
        Basis
        """
        return self

    def tiles(self, sites: np.ndarray, bounds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`matrix` in compact patches, without the functions that are zero there.

        Parameters
        ----------
        sites : numpy.ndarray
            (S, dimensions) positions.
        bounds : numpy.ndarray
            (dimensions, 2) the domain.

        Returns
        -------
        iterator
            Of (rows, functions, values).
        """
        waiting = [np.arange(len(sites))]
        while waiting:
            rows = waiting.pop()
            if len(rows) > _TILE:
                along = sites[rows, np.ptp(sites[rows], axis=0).argmax()]
                waiting += np.array_split(rows[along.argpartition(len(rows) // 2)], [len(rows) // 2])
            elif len(rows):
                yield rows, *self.values(sites[rows], bounds)

    def matrix(self, sites: Any, bounds: Any) -> np.ndarray:
        """Every function at every site.

        Parameters
        ----------
        sites : numpy.ndarray
            (S, dimensions) positions.
        bounds : numpy.ndarray
            (dimensions, 2) the domain.

        Returns
        -------
        numpy.ndarray
            (S, functions).
        """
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
    """The products cos(j pi u1) cos(k pi u2) for j, k below `per_axis`, with u scaled to [0, 1] over the bounds.

    Parameters
    ----------
    per_axis : int
        The number of functions along each axis.
    """

    kind = "cosine"

    per_axis: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "per_axis", check_count("per_axis", self.per_axis))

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
                object.__setattr__(self, name, check_count(name, getattr(self, name)))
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
        """Lattices over the bounds, each three times as fine as the one before.

        Parameters
        ----------
        bounds : numpy.ndarray
            (dimensions, 2) the domain.
        size : int
            About how many functions, unless the basis says.

        Returns
        -------
        Basis
        """
        if self.centres is not None:
            if self.centres.shape[1] != len(bounds):
                raise ModelError(
                    f"The basis has centres in {self.centres.shape[1]} dimensions, the data {len(bounds)}."
                )
            return self
        size, extent = self.size or size, np.ptp(bounds, axis=1)
        require_memory(80.0 * size**2, f"A basis of {size:,} functions", "Use a smaller size.")
        levels = self.resolutions or (2 if size >= 4 * 3 ** len(bounds) else 1)
        if levels > _MOST_RESOLUTIONS:
            raise ModelError(f"resolutions may be at most {_MOST_RESOLUTIONS}; it is {levels:,}.")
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
        by_axis = zip(sites.T, self.centres[columns].T, strict=True)
        squares = sum((along[:, None] - centre) ** 2 for along, centre in by_axis)
        return columns, self._profile(squares / self.radii[columns] ** 2)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={getattr(self, name)}" for name in ("size", "resolutions") if getattr(self, name))
        return f"{type(self).__name__}({options if self.centres is None else f'<{len(self.centres)} functions>'})"


class Bisquare(_Radial):
    """(1 - d^2 / radius^2)^2 at a distance d from each centre, and 0 beyond its radius.

    Parameters
    ----------
    centres, radii : array_like, optional
        (functions, dimensions) positions, and a radius for each or for all.
    size, resolutions : int, optional
        Without centres, about `size` functions are placed on `resolutions` lattices over the bounds. Both
        default to what suits the data.
    """

    kind = "bisquare"
    _REACH, _RADIUS, _DETAIL = 1.0, 1.75, 1.0

    def _profile(self, squares: np.ndarray) -> np.ndarray:
        return np.maximum(1 - squares, 0.0) ** 2


class Gaussian(_Radial):
    """exp(-d^2 / (2 radius^2)) at a distance d from each centre.

    Parameters
    ----------
    centres, radii : array_like, optional
        (functions, dimensions) positions, and a radius for each or for all.
    size, resolutions : int, optional
        Without centres, about `size` functions are placed on `resolutions` lattices over the bounds. Both
        default to what suits the data.
    """

    kind = "gaussian"
    _REACH, _RADIUS, _DETAIL = 8.6, 0.65, 2.7

    def _profile(self, squares: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * squares)


def stretched(basis: Any, scale: np.ndarray) -> Any:
    """A basis with any centres of its own multiplied by a factor for each axis."""
    if not isinstance(basis, _Radial) or basis.centres is None or basis.centres.shape[1] != len(scale):
        return basis
    return replace(basis, centres=basis.centres * scale)


def even_points(bounds: np.ndarray, counts: Any) -> np.ndarray:
    """A lattice over the bounds, ends included, with so many points on each axis."""
    return lattice_points([np.linspace(ends[0], ends[1], int(n)) for ends, n in zip(bounds, counts, strict=True)])


def lattice_points(axes: list[np.ndarray]) -> np.ndarray:
    """Every combination of the points of the axes, the last varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
