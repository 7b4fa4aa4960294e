"""The region that a field covers, and the way from a user's coordinates to distances in it."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kalmanac.base import DataError, ModelError, warn

_KM_PER_DEGREE = 6371.0 * np.pi / 180
_LARGEST_STRETCH = 1.25


def is_longitude(name: str) -> bool:
    """Whether a column's name says so."""
    return bool(re.search(r"(^|[^a-z])(lon|long|lng)($|[^a-z])|longitude", name.lower()))


def is_latitude(name: str) -> bool:
    """Whether a column's name says so."""
    return bool(re.search(r"(^|[^a-z])lat($|[^a-z])|latitude", name.lower()))


def longitude_axis(coordinates: tuple[str, ...]) -> int:
    """Which of two coordinates is the longitude: the first, unless their names say otherwise."""
    return int(is_longitude(coordinates[1]) or is_latitude(coordinates[0]))


def side_by_side(sites: np.ndarray, coordinates: tuple[str, ...]) -> np.ndarray:
    """Sites in degrees, with the longitudes moved by whole turns so that they lie together, as across the date line."""
    axis = longitude_axis(coordinates)
    if (outside := np.abs(sites[:, 1 - axis]) > 90).any() or np.abs(sites[:, axis]).max() > 720:
        row = outside.argmax() if outside.any() else np.abs(sites[:, axis]).argmax()
        raise DataError(
            f"With geographic=True, {coordinates[axis]} is the longitude and {coordinates[1 - axis]} the latitude, in "
            f"degrees; a site is at {sites[row].tolist()}. Name them in that order with coordinates=[...]."
        )
    distinct = np.unique(sites[:, axis])
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if gaps[-1] >= 0.5 * gaps.max():
        return sites
    return sites + np.outer(sites[:, axis] <= distinct[gaps.argmax()], 360.0 * (np.arange(2) == axis))


@dataclass(frozen=True, eq=False)
class Domain:
    """Bases and kernels see positions: the coordinates themselves or, if those are degrees, kilometres.

    Degrees are projected equirectangularly at the middle latitude, which keeps a regular grid regular.
    """

    bounds: np.ndarray  # (dimensions, 2) in the user's coordinates
    coordinates: tuple[str, ...]
    geographic: bool = False
    rim: np.ndarray | float = 0.0  # how far the outer cells reach beyond the bounds, as a share of the extent

    def __post_init__(self) -> None:
        if len(self.coordinates) != len(self.bounds):
            raise ModelError(
                f"bounds has {len(self.bounds)} axes, but the sites have the coordinates {list(self.coordinates)}."
            )
        if self.geographic and len(self.bounds) != 2:
            raise ModelError("geographic=True needs two coordinates, a longitude and a latitude.")

    @cached_property
    def scale(self) -> np.ndarray:
        """The distance that a unit of each coordinate stands for."""
        scale = np.full(len(self.bounds), _KM_PER_DEGREE if self.geographic else 1.0)
        if self.geographic:
            scale[self._longitude] *= np.cos(np.radians(self.bounds[1 - self._longitude].mean()))
        return scale

    @cached_property
    def extent(self) -> np.ndarray:
        """The bounds as positions."""
        return np.asarray(self.bounds * self.scale[:, None])

    def turned(self, sites: np.ndarray) -> np.ndarray:
        """Sites (S, dimensions), with each longitude in the turn of the globe that the bounds are in."""
        if not self.geographic:
            return sites
        turns = np.round((sites - self.bounds.mean(axis=1)) / 360) * (np.arange(2) == self._longitude)
        return np.asarray(sites - 360 * turns)

    def positions(self, sites: np.ndarray) -> np.ndarray:
        """Of sites (S, dimensions)."""
        return self.turned(sites) * self.scale if self.geographic else sites

    def require_inside(self, sites: np.ndarray, margin: float) -> None:
        """Refuse sites further outside than a `margin` of the domain's size."""
        sites, slack = self.turned(sites), np.maximum(margin, self.rim) * np.ptp(self.bounds, axis=1)
        if (outside := (sites < self.bounds[:, 0] - slack) | (sites > self.bounds[:, 1] + slack)).any():
            row, axis = np.argwhere(outside)[0]
            raise DataError(
                f"A site has {self.coordinates[axis]} = {sites[row, axis]:g}, outside the model's bounds "
                f"{self.bounds[axis].tolist()}. Fit with wider bounds."
            )

    def warn_of_distortion(self) -> None:
        """If the domain spans so many latitudes that one scale serves them badly."""
        if not self.geographic:
            return
        latitudes = np.radians(self.bounds[1 - self._longitude])
        if (stretch := np.cos(latitudes.mean()) / np.cos(np.abs(latitudes).max())) > _LARGEST_STRETCH:
            warn(
                f"The domain spans so many latitudes that east-west distances nearest the pole are taken as "
                f"{min(stretch, 99):.1f} times their length. Project the coordinates yourself if that matters."
            )

    @property
    def _longitude(self) -> int:
        return longitude_axis(self.coordinates)
