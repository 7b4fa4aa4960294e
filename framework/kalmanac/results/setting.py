"""What maps and files of a field take from the data: names, units, the shape of the region, and where data were."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.plots import maps
from kalmanac.spatial.bases import lattice_points
from kalmanac.spatial.domain import Domain, longitude_axis
from kalmanac.spatial.layout import OFF_LATTICE, is_near, own_lattice
from kalmanac.spatial.pixels import Lattice
from kalmanac.spatial.records import Columns, Records

_DEGREES = {"degrees_east": "\N{DEGREE SIGN}E", "degrees_north": "\N{DEGREE SIGN}N"}


@dataclass(frozen=True, eq=False)
class Setting:
    """`lattice` holds the cells, if the state is the field on them."""

    records: Records
    columns: Columns
    domain: Domain
    lattice: Lattice | None

    @property
    def name(self) -> str:
        """The variable's own name."""
        return str(self._source.get("name") or self.columns.value)

    @property
    def dims(self) -> tuple[str, ...]:
        """The order of the axes in files: for pixels that of the data, if they had one."""
        usual, own = (self.columns.time, *self.columns.coordinates), tuple(self._source.get("dims", ()))
        return own if self.lattice is not None and set(own) == set(usual) else usual

    def attrs(self, name: str) -> dict[str, str]:
        """The units and long name of a variable or coordinate, as far as they are known."""
        attrs, coordinates = dict(self._source.get("attrs", {}).get(name, {})), self.columns.coordinates
        if self.domain.geographic and name in coordinates:
            attrs.setdefault(
                "units", "degrees_east" if name == coordinates[longitude_axis(coordinates)] else "degrees_north"
            )
        return attrs

    def label(self, name: str) -> str:
        """For an axis or a colour bar."""
        attrs = self.attrs(name)
        units = _DEGREES.get(attrs.get("units", ""), attrs.get("units"))
        return attrs.get("long_name", name) + (f" ({units})" if units else "")

    @cached_property
    def plane(self) -> maps.Plane:
        """Longitude is drawn across, whichever coordinate it is."""
        coordinates, scale = self.columns.coordinates, self.domain.scale
        is_turned = len(coordinates) == 2 and bool(longitude_axis(coordinates))
        return maps.Plane(tuple(map(self.label, coordinates)), tuple(scale), is_turned)

    def cells(self) -> np.ndarray:
        """(cells, dimensions) centres. Where the data have them too they are the data's to the last digit, or else
        labelled arrays of the two would not align."""
        assert self.lattice is not None
        axes = []
        for axis, (ends, count) in enumerate(zip(self.domain.bounds, self.lattice.counts, strict=True)):
            given = pd.unique(self.records.sites[:, axis])
            turned = self.domain.turned(given[:, None].repeat(len(self.lattice.counts), axis=1))[:, axis]
            axes.append(_through(np.linspace(ends[0], ends[1], count), given, turned))
        return lattice_points(axes)

    def has_data(self, sites: np.ndarray) -> np.ndarray:
        """Which of some sites (S, dimensions) lie where there were data at any time."""
        reach = 0.0 if self.lattice is None else self.lattice.steps / 2
        return is_near(self.domain.positions(sites), self.domain.positions(self.records.sites), reach)

    def layers(self, records: Records, steps: Sequence[int]) -> list[maps.Layer]:
        """The values of some records at these times, to be drawn."""
        sites = self.domain.turned(records.sites)
        axes = grid_axes(sites, must_be_full=False)
        return [maps.Layer(sites[records.at(step)], records.z[records.at(step)], axes) for step in steps]

    @property
    def _source(self) -> dict[str, Any]:
        return self.records.source if isinstance(self.records.source, dict) else {}


def grid_axes(sites: np.ndarray, must_be_full: bool) -> list[np.ndarray] | None:
    """The coordinates along each axis of a grid that holds the sites; None if there is none."""
    axes = [np.sort(pd.unique(along)) for along in sites.T]
    if math.prod(map(len, axes)) == len(sites) and not pd.DataFrame(sites).duplicated().any():
        return axes
    if must_be_full or (lattice := own_lattice(sites)) is None:
        return None
    pairs = zip(axes, lattice.counts, strict=True)
    return [_through(np.linspace(values[0], values[-1], count), values, values) for values, count in pairs]


def _through(axis: np.ndarray, given: np.ndarray, places: np.ndarray) -> np.ndarray:
    """An even axis with the `given` values in place of its own, if all their `places` are on it."""
    steps = (places - axis[0]) / (axis[1] - axis[0])
    nearest = np.clip(steps.round(), 0, len(axis) - 1).astype(int)
    if len(given) <= len(axis) and np.abs(steps - nearest).max() <= OFF_LATTICE:
        axis[nearest] = given
    return axis
