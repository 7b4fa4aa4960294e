"""The field at some sites and times."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base.atomic import atomic_path
from kalmanac.data.labels import Labels
from kalmanac.statespace.forecast import Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Field(Forecast):
    """Tables with a row per time and a column per site.

    `mean` is x'beta plus the `process`. `signal_se` is its standard error, with the parameters taken as
    known. `se` is the same from `Fit.predict`, and includes the observation noise from `Fit.forecast`.
    """

    def __init__(
        self,
        times: pd.Index,
        sites: pd.DataFrame,
        trend: np.ndarray,
        process: np.ndarray,
        var: np.ndarray,
        noise: np.ndarray | float,
        name: str,
    ) -> None:
        labels, mean = Labels(tuple(map(str, range(len(sites)))), times), (trend + process)[None]
        super().__init__(mean, (var + noise)[None], (mean, var[None]), labels, (mean[:, :0], labels))
        self._sites, self._process, self._name, self._times = sites.reset_index(drop=True), process, name, times

    @property
    def sites(self) -> pd.DataFrame:
        """The coordinates of each column."""
        return self._sites.copy()

    @property
    def process(self) -> Any:
        """The part of `mean` that moves: phi(s)' alpha_t."""
        return self._labels.like_y(self._process[None])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A long table with a row per time and site."""
        steps, count = self._process.shape
        lower, upper = self._bounds(level)
        values = {"mean": self._mean, "se": self._se, "lower": lower, "upper": upper, "process": self._process}
        columns = {self._times.name: self._times.repeat(count)} | {k: np.tile(v, steps) for k, v in self._sites.items()}
        return pd.DataFrame(columns | {name: array.ravel() for name, array in values.items()})

    def to_xarray(self, level: float = 0.95) -> Any:
        """An `xarray.Dataset` over time and the coordinates or, unless the sites form a grid, over time and site."""
        table, time, coordinates = self.to_frame(level), self._times.name, list(self._sites)
        if isinstance(self._times, pd.PeriodIndex):
            table[time] = table[time].dt.to_timestamp()
        if self._is_grid:
            return table.set_index([time, *coordinates]).to_xarray()
        table = table.drop(columns=coordinates).assign(site=np.tile(self._sites.index, len(self._times)))
        return (
            table.set_index([time, "site"]).to_xarray().assign_coords({k: ("site", v) for k, v in self._sites.items()})
        )

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray` as a NetCDF file."""
        dataset, time = self.to_xarray(), self._times.name
        if getattr(self._times, "tz", None) is not None:
            dataset = dataset.assign_coords({time: self._times.tz_convert(None)})
        with atomic_path(path) as draft:
            dataset.to_netcdf(draft, engine="h5netcdf")

    def plot(self, level: float = 0.95, *, what: str = "mean") -> "Figure":
        """Maps by time of the "mean", its "se" or the "process"; along one dimension, curves with a band."""
        from kalmanac.plots import maps

        return maps.by_time(self, what, level)

    def animate(self, path: str | os.PathLike[str], *, what: str = "mean", seconds_per_step: float = 0.4) -> None:
        """Write the maps as an animated GIF."""
        from kalmanac.plots import maps

        with atomic_path(path) as draft:
            maps.animate(self, what, draft, seconds_per_step)

    @property
    def _is_grid(self) -> bool:
        return bool(self._sites.nunique().prod() == len(self._sites) and not self._sites.duplicated().any())
