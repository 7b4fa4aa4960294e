"""The field at some sites and times."""

import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, atomic_path
from kalmanac.data import Labels, show
from kalmanac.plots import maps
from kalmanac.plots.canvas import plain
from kalmanac.statespace import Forecast, Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_TITLES = {"mean": "Mean of {}", "se": "Standard error of {}", "process": "{} less its covariates' part"}


class Field(Forecast):
    """Tables with a row per time and a column per site.

    `mean` is x'beta plus the `process`. `signal_se` is its standard error, with the parameters taken as
    known. `se` is the same from `Fit.predict`, and includes the observation noise from `Fit.forecast`.
    """

    def __init__(
        self, prediction: Prediction, process: np.ndarray, times: pd.Index, sites: pd.DataFrame, name: str
    ) -> None:
        """The prediction is (1, T, S), and the process (T, S)."""
        labels = Labels(tuple(map(str, range(len(sites)))), times)
        super().__init__(prediction, labels, prediction.y.mean[:, :0], labels)
        self._sites, self._process, self._name, self._times = sites.reset_index(drop=True), process, name, times

    @property
    def sites(self) -> pd.DataFrame:
        """The coordinates of each column."""
        return self._sites.copy()

    @property
    def process(self) -> pd.DataFrame:
        """The part of `mean` that moves: phi(s)' alpha_t."""
        return self._labels.like_y(self._process[None])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A long table with a row per time and site.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The time, the coordinates, `mean`, `se`, `lower`, `upper` and `process`.
        """
        steps, count = self._process.shape
        (mean, var), (lower, upper) = self._prediction.y, self._prediction.interval(level)
        values = {"mean": mean, "se": np.sqrt(var), "lower": lower, "upper": upper, "process": self._process}
        columns = {self._times.name: self._times.repeat(count)} | {k: np.tile(v, steps) for k, v in self._sites.items()}
        return pd.DataFrame(columns | {name: array.ravel() for name, array in values.items()})

    def to_xarray(self, level: float = 0.95) -> "Dataset":
        """`to_frame` as labelled arrays.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        xarray.Dataset
            Over time and the coordinates or, unless the sites form a grid, over time and site.
        """
        table, time, coordinates = self.to_frame(level), self._times.name, list(self._sites)
        if isinstance(self._times, pd.PeriodIndex):
            table[time] = table[time].dt.to_timestamp()
        if self._is_grid:
            return table.set_index([time, *coordinates]).to_xarray()
        table = table.drop(columns=coordinates).assign(site=np.tile(self._sites.index, len(self._times)))
        by_site = {name: ("site", values) for name, values in self._sites.items()}
        return table.set_index([time, "site"]).to_xarray().assign_coords(by_site)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray` as a NetCDF file.

        Parameters
        ----------
        path : path-like
            It is replaced atomically.
        """
        dataset, time = self.to_xarray(), self._times.name
        if getattr(self._times, "tz", None) is not None:
            dataset = dataset.assign_coords({time: self._times.tz_convert(None)})
        with atomic_path(path) as draft:
            dataset.to_netcdf(draft, engine="h5netcdf")

    def plot(self, level: float = 0.95, *, what: str = "mean") -> "Figure":
        """Draw maps by time or, along one dimension, curves with a band.

        Parameters
        ----------
        level : float
            The probability of the band.
        what : {"mean", "se", "process"}
            What to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return maps.by_time(self._frames(what, level))

    def animate(self, path: str | os.PathLike[str], *, what: str = "mean", seconds_per_step: float = 0.4) -> None:
        """Write the maps as an animated GIF.

        Parameters
        ----------
        path : path-like
        what : {"mean", "se", "process"}
            What to draw.
        seconds_per_step : float
            How long each time is shown.
        """
        with atomic_path(path) as draft:
            maps.animate(self._frames(what, 0.95), draft, seconds_per_step)

    def _frames(self, what: str, level: float) -> maps.Frames:
        if what not in _TITLES:
            raise ModelError(f"A field can show its {', '.join(_TITLES)}; not {what!r}.")
        (mean,), (var,) = self._prediction.y
        what = "process" if what == "mean" and np.isnan(mean).all() else what
        values = {"mean": mean, "se": np.sqrt(var), "process": self._process}[what]
        half_widths = np.zeros_like(values) if what == "se" else self._prediction.interval(level)[1][0] - mean
        prefix = f"{self._times.name} " if self._times.dtype.kind in "iuf" else ""
        title, times = _TITLES[what].format(plain(self._name)), [prefix + show(time) for time in self._times]
        values = np.where(np.isfinite(values), values, np.nan)
        return maps.Frames(title, times, self._sites.to_numpy(), values, half_widths, self._is_grid)

    @property
    def _is_grid(self) -> bool:
        return bool(self._sites.nunique().prod() == len(self._sites) and not self._sites.duplicated().any())
